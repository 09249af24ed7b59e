"""The tables through which a generated kernel finds its numbers.

Every coefficient and parameter is a *stream*: for each line of the grid, a run of entries in one
flat `pool`. ``at[line, stream]`` says where that run begins. Lines that are alike share a run, so
the pool of a stencil is small, and a weight for each pixel needs no other code than a single one.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, DType, Shape
from .._backends.space import Space
from .._model.linear.coefficients import constant, content_key, index_along, spread
from .._model.linear.taps import strides_of
from .arguments import Sizes
from .generator import G_PARAMETERS, KernelSpec, Scheme, Taps
from .grid import Grid, Tap, count_taps
from .slabs import Slab, Slabs

#: Runs and rows begin at a multiple of this many entries, which is a cache line or two.
_ALIGNMENT = 16


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def aligned_zeros(size: int, dtype: DType) -> Array:
    """Return zeros that start on a cache line, so that no vector load reads from two."""
    block = np.zeros(size + _ALIGNMENT, dtype)
    start = -block.ctypes.data // dtype.itemsize % _ALIGNMENT
    return block[start : start + size]


class _Stream(NamedTuple):
    #: The index of its array in the pool.
    array: int
    #: The offset of its tap, as whole lines and as entries within a line.
    lines: int = 0
    entries: int = 0
    #: The channel that a tap reads, or the row that a tap of the adjoint reads.
    source: int = 0
    adjoint: bool = False
    steady: bool = True


def _filled(streams: list[_Stream], taps: Taps, zero: _Stream) -> list[_Stream]:
    """Put the steady taps first, and fill each kind up with zeros."""
    steady, varying = ([s for s in streams if s.steady == kind] for kind in (True, False))
    return (
        steady
        + [zero] * (taps.steady - len(steady))
        + varying
        + [zero] * (taps.varying - len(varying))
    )


class _Pooled(NamedTuple):
    values: Array
    start: int
    #: Whether its first axis is that of this process with its ghosts, and not of the whole grid.
    local: bool
    #: The entries in each run. A tap that is steady along a line needs only one.
    run: int


class SlabTables(NamedTuple):
    at: Array
    y_at: Array
    source: Array
    sizes: Sizes


class Tables:
    def __init__(
        self, grid: Grid, slabs: Slabs, space: Space, has_taus: bool, exports: bool, scheme: Scheme
    ) -> None:
        self._grid = grid
        self._slabs = slabs
        self._space = space
        self._outer = grid.outer_axes
        self.line = math.prod(grid.dims[self._outer :])
        rows = grid.rows
        offsets = [self._flat(tap.offset) for row in rows for tap in row.taps]
        lines, entries = zip((0, 0), *offsets, strict=True)
        self._ahead = max(lines)
        self._lag = max(lines) - min(lines)
        self.pad = _aligned(max(map(abs, entries)))
        self.row_pad = _aligned(max(map(abs, lines)) * self.line) + self.pad
        self._wrap = (1 << self._lag.bit_length()) - 1
        self._ring_line = _aligned(self.line) + self.pad
        #: The entries that one iteration's ring of lines of ``x`` takes.
        self.ring = len(grid.channels) * (self._wrap + 1) * self._ring_line
        self._pooled: list[_Pooled] = []
        self._known: dict[object, int] = {}
        self._size = self.pad
        self._pools = dict[DType, Array]()
        self._zero = _Stream(self._add(constant(0.0, len(grid.dims))))

        adjoint_taps: list[list[_Stream]] = [[] for _ in grid.channels]
        self._streams: list[_Stream] = []
        forward = self._forward_streams(adjoint_taps)
        most = Taps.covering(count_taps([s.steady for s in own]) for own in adjoint_taps)
        for channel, own in enumerate(adjoint_taps):
            self._streams += _filled(own, most, self._zero._replace(adjoint=True))
            self._streams += [
                self._parameter(grid.g[k][channel]) for k in G_PARAMETERS if k in grid.g
            ]
        self._primal_streams = len(self._streams)
        self._streams += forward

        specs = [group.spec for group in grid.groups]
        distinct = tuple(dict.fromkeys(specs))
        parts = 1 + (grid.channels[-1].imaginary and "threshold" in grid.g)
        self.spec = KernelSpec(
            distinct,
            most,
            tuple(k in grid.g for k in G_PARAMETERS),
            parts,
            has_taus,
            exports,
            scheme,
        )
        self.first_groups = np.array([*map(specs.index, distinct), len(specs)])
        self.first_rows = np.cumsum([0, *(len(group.rows) for group in grid.groups)])
        self.lines_on = np.array([stream.lines for stream in self._streams])

    def _flat(self, offset: Shape) -> tuple[int, int]:
        dims = self._grid.dims
        k = self._outer
        lines = sum(a * b for a, b in zip(offset[:k], strides_of(dims[:k]), strict=True))
        return lines, sum(a * b for a, b in zip(offset[k:], strides_of(dims[k:]), strict=True))

    def _add(self, values: Array, local: bool = False, steady: bool = False) -> int:
        key = (content_key(values), local, steady)
        run = 1 if steady else self.line
        if key not in self._known:
            self._known[key] = len(self._pooled)
            self._pooled.append(_Pooled(values, self._size, local, run))
            runs = math.prod(values.shape[: self._outer])
            self._size += _aligned(runs * run) + self.pad
        return self._known[key]

    def _parameter(self, values: Array) -> _Stream:
        space = self._space
        if not space.alone:
            least, most = (values.item(),) * 2 if values.size == 1 else (-math.inf, math.inf)
            if space.min(least) != space.max(most):
                whole = np.broadcast_to(values, self._grid.dims)
                return _Stream(self._add(self._slabs.with_ghosts(whole[None])[0], local=True))
        return _Stream(self._add(values))

    def _forward_streams(self, adjoint_taps: list[list[_Stream]]) -> list[_Stream]:
        """Return the streams of the groups, and add each tap to its channel's `adjoint_taps`."""
        streams = list[_Stream]()
        index = 0
        for group in self._grid.groups:
            streams += map(self._parameter, group.parameters)
            spec = group.spec
            for r, row in enumerate(group.rows):
                own = list(map(self._tap, row.taps))
                for stream in own:
                    adjoint_taps[stream.source].append(stream._replace(source=index, adjoint=True))
                streams += _filled(own, spec.taps[0 if spec.looped else r], self._zero)
                if spec.has_offset:
                    streams.append(
                        self._zero if row.offset is None else self._parameter(row.offset)
                    )
                index += 1
        return streams

    def _tap(self, tap: Tap) -> _Stream:
        array = self._add(tap.values, steady=tap.steady)
        return _Stream(array, *self._flat(tap.offset), tap.channel, False, tap.steady)

    def pool(self, dtype: DType) -> Array:
        if dtype not in self._pools:
            pool = aligned_zeros(self._size, dtype)
            inner = self._grid.dims[self._outer :]
            for values, start, _, run in self._pooled:
                shape = values.shape if run == 1 else values.shape[: self._outer] + inner
                with np.errstate(over="ignore"):
                    pool[start : start + math.prod(shape)].reshape(shape)[:] = spread(values, shape)
            self._pools[dtype] = pool
        return self._pools[dtype]

    def _runs(self, pooled: _Pooled, planes: Array) -> Array:
        """Return where the run of each line of these planes begins."""
        grid = self._grid
        shape = pooled.values.shape
        if pooled.local:
            runs = planes + self._slabs.below
        else:
            runs = index_along(shape[0], grid.all_planes)[
                (planes + grid.planes.start) % grid.all_planes
            ]
        for stored, length in zip(shape[1 : self._outer], grid.dims[1:], strict=False):
            runs = np.add.outer(runs * stored, index_along(stored, length)).ravel()
        starts: Array = pooled.start + runs * pooled.run
        return starts

    def of(self, slab: Slab, y_planes: int) -> SlabTables:
        """Return the tables of `slab`. The input, with its ghosts, has `y_planes` planes."""
        grid = self._grid
        planes = np.array(slab.held)
        per_plane = math.prod(grid.dims[1 : self._outer])
        lines = planes.size * per_plane
        # A stride that is no multiple of a page keeps the rows from evicting each other.
        row_stride = _aligned(lines * self.line) + 2 * self.row_pad
        row_stride += (5 * _ALIGNMENT - row_stride) % (64 * _ALIGNMENT)
        ring_stride = self.ring // len(grid.channels)
        runs = [self._runs(pooled, planes) for pooled in self._pooled]
        at = np.empty((lines, len(self._streams)), np.int64)
        source = []
        for k, (array, across, along, index, adjoint, _) in enumerate(self._streams):
            if adjoint:
                # The adjoint takes the coefficient of the point that it reads, if that is held.
                at[:, k] = self._pooled[self._zero.array].start
                first = max(across, 0)
                last = lines + min(across, 0)
                at[first : max(last, first), k] = (
                    runs[array][first - across : max(last, first) - across] - along
                )
                source.append(index * row_stride + self.row_pad - across * self.line - along)
            else:
                at[:, k] = runs[array]
                source.append(index * ring_stride + along)
        y_lines = np.add.outer(
            (planes + self._slabs.below) % y_planes * per_plane, np.arange(per_plane)
        )
        owned = [(end - slab.held.start) * per_plane for end in (slab.owned.start, slab.owned.stop)]
        sizes = Sizes(
            length=self.line,
            lines=lines,
            channels=len(grid.channels),
            primal_streams=self._primal_streams,
            ahead=self._ahead,
            lag=self._lag,
            owned_from=owned[0],
            owned_to=owned[1],
            y_stride=y_planes * per_plane * self.line,
            row_stride=row_stride,
            row_pad=self.row_pad,
            ring_line=self._ring_line,
            wrap=self._wrap,
            ring_stride=ring_stride,
            ring_pad=self.pad,
        )
        return SlabTables(at, y_lines.ravel() * self.line, np.array(source), sizes)

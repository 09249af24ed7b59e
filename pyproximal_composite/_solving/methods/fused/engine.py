"""The operands of the generated kernels, and the calls to them. Importing this imports Numba."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...._backends import generated, threads
from ...._backends.arrays import Array, DType, Values
from ...._backends.space import Space
from ...._backends.workspace import Workspace
from ...._model.linear.taps import strides_of
from ...step import momentum
from .generator import Form, Kind, certificate_source, sweep_source
from .grid import Grid, RowGroup
from .slabs import Slab, Slabs
from .tables import Tables

_DOUBLE = np.dtype(np.float64)
_kernels: dict[tuple[object, ...], generated.Compiled] = {}


class GapTerms(NamedTuple):
    value: float
    rest: float
    squared_dual: float
    squared_displacement: float


def _read_only(array: Array) -> Array:
    # Numba would compile the kernel again for input that happens to be read-only.
    view = array.reshape(-1)
    view.flags.writeable = False
    return view


class Engine:
    """The slabs and the tables of one grid.

    A solve calls `begin`, then `sweep` and `certify` as often as it likes, and last `store`.

    Attributes
    ----------
    dtype : numpy.dtype
        The precision of the iterations.
    norm : float
        About the norm of the scaled operator.
    """

    def __init__(
        self,
        grid: Grid,
        space: Space,
        workspace: Workspace,
        has_taus: bool = False,
        exports: bool = False,
    ) -> None:
        self.grid, self._space, self.workspace = grid, space, workspace
        self.threads = threads.thread_count()
        self._slabs = slabs = Slabs(grid, space, self.threads, 1 if exports else None)
        self.depth, self._rows = slabs.depth, grid.rows
        self._tables = Tables(grid, slabs, space, has_taus, exports)
        self._y_planes = (
            slabs.slabs[-1].held.stop + slabs.below if not space.alone else grid.dims[0]
        )
        self._of = {slab.owned: self._tables.of(slab, self._y_planes) for slab in slabs.slabs}
        self.norm = math.sqrt(1 / min(group.step for group in grid.groups))
        strides = tuple(s * (n > 1) for s, n in zip(strides_of(grid.dims), grid.dims, strict=True))
        #: Whether the user's vector already is a real channel after another.
        self._planar = all(
            s == ((k * grid.size, strides), False) for k, s in enumerate(grid.channels)
        )

    def begin(self, y: Array, tau: Values, dtype: DType, duals: dict[int, Array]) -> None:
        """Get ready to iterate in the precision `dtype`, from the `duals` of any of the blocks."""
        self._like = y[:0].copy()
        self._tau = tau if isinstance(tau, float) else self._space.max(float(tau.max()))
        self._y = self._channels(y)
        self._taus = None if isinstance(tau, float) else self._channels(tau, weights=True)
        if self._taus is not None:
            self._taus = self._taus / self._tau
        self.largest_weight = self._tau * max(group.unit for group in self.grid.groups)
        self._flat: dict[range, list[Array]] = {slab.owned: [] for slab in self._slabs.slabs}
        warm = bool(duals)
        for slab in self._slabs.slabs:
            slab.state.clear()
            self._allocate(slab, 0, dtype)
        # The last call's dual goes before the rest is allocated, to keep the peak memory down.
        if warm:
            threads.each(lambda slab: self._load(slab, duals), self._slabs.slabs)
            duals.clear()
            self._slabs.exchange()
        for slab in self._slabs.slabs:
            self._allocate(slab, 1, dtype)
            if warm:
                slab.state[1][:] = slab.state[0]
        self._x = np.empty(self._y.shape, self._y.dtype)
        self._operands: dict[DType, tuple[Array, Array]] = {}
        self.use(dtype)

    def _allocate(self, slab: Slab, index: int, dtype: DType) -> None:
        """Give `slab` its dual or its point in this precision, with the values that it has."""
        stride, pad = self._of[slab.owned].row_stride, self._tables.row_pad
        rows = self.workspace.zeros((index, slab.owned), (len(self._rows), stride), dtype)
        shape = (len(slab.held), *self.grid.dims[1:])
        planes = rows[:, pad : pad + math.prod(shape)].reshape(-1, *shape)
        if index < len(slab.state):
            planes[:] = slab.state[index]
        slab.state[index : index + 1] = [planes]
        self._flat[slab.owned][index : index + 1] = [rows.reshape(-1)]

    def _channels(self, flat: Array, weights: bool = False) -> Array:
        """Return real channels of planes, with ghosts. A complex pair shares its `weights`."""
        grid = self.grid
        if self._planar:
            planes = np.ascontiguousarray(flat).reshape(-1, *grid.dims)
        else:
            slots = (s._replace(imaginary=s.imaginary and not weights) for s in grid.channels)
            planes = np.empty((len(grid.channels), *grid.dims), flat.real.dtype)
            for channel, slot in zip(planes, slots, strict=True):
                channel[:] = slot.view(flat, grid.dims)
        return self._slabs.with_ghosts(planes)

    def x(self) -> Array:
        """Return the ``x`` that the last kernel handed out. The next may overwrite it."""
        grid, below = self.grid, self._slabs.below
        planes = self._x[:, below : below + grid.dims[0]]
        if self._planar:
            return planes.ravel()
        flat = np.empty(planes.size // (1 + (self._like.dtype.kind == "c")), self._like.dtype)
        for channel, slot in zip(planes, grid.channels, strict=True):
            slot.view(flat, grid.dims)[:] = channel
        return flat

    def replace_input(self, y: Array) -> None:
        self._y = self._channels(y)
        y = self._converted("y", self._y, self.dtype)
        taus = self._operands.get(self.dtype, (y, y))[1]
        self._operands = (
            {self.dtype: (y, y if self._taus is None else taus)} if self._operands else {}
        )

    def _converted(self, name: str, values: Array, dtype: DType) -> Array:
        with np.errstate(over="ignore"):
            return _read_only(self.workspace.converted(name, values, dtype))

    def use(self, dtype: DType) -> None:
        """Iterate in the precision `dtype`."""
        self.dtype, self._buffers = dtype, {}
        for slab in self._slabs.slabs:
            for index in range(2 * (slab.state[0].dtype != dtype)):
                self._allocate(slab, index, dtype)
            self._buffers[slab.owned] = self._new_buffers(slab, self.depth, dtype)

    def _new_buffers(self, slab: Slab, depth: int, dtype: DType) -> tuple[Array, Array]:
        tables, zeros = self._tables, self.workspace.zeros
        rows = 2 * len(self._rows) + 1
        rings = zeros(
            ("rings", depth, slab.owned),
            (max(depth, 1) * tables.ring + 2 * tables.ring_pad,),
            dtype,
        )
        return rings, zeros(("scratch", depth, slab.owned), (rows * tables.line,), dtype)

    def _numbers(self, dtype: DType) -> Array:
        # Weights beyond these limits act as the limits do, but would give NaN.
        most = float(np.finfo(dtype).max) / 4
        rows = [
            (g.step, min(self._tau * g.unit, most), min(g.damping, most)) for g in self.grid.groups
        ]
        return np.array(rows, dtype)

    def _run(
        self, write: Callable[[Form], str], dtype: DType, rows: Sequence[tuple[float, ...]]
    ) -> list[float]:
        """Call a kernel that computes in `dtype` on all slabs, and add up what it returns."""
        tables, certifying = self._tables, write is certificate_source
        # The certificate reads the input in the precision in which it came.
        given = self._y.dtype if certifying else dtype
        if given not in self._operands:
            y = self._converted("y", self._y, given)
            self._operands[given] = (
                y,
                y if self._taus is None else self._converted("taus", self._taus, given),
            )
        schedule = np.array([(0, 1, np.finfo(dtype).tiny, self._tau, *row) for row in rows], dtype)
        shared = (
            tables.lines_on,
            tables.first_groups,
            tables.first_rows,
            self._numbers(dtype),
            schedule,
        )
        each = []
        for slab in self._slabs.slabs:
            own = self._of[slab.owned]
            buffers = self._new_buffers(slab, 0, dtype) if certifying else self._buffers[slab.owned]
            vectors = *self._operands[given], self._x.reshape(-1), *self._flat[slab.owned], *buffers
            each.append(
                (*vectors, tables.pool(dtype), own.at, own.y_at, own.source, *shared, own.sizes)
            )
        key = write, tables.form, given, self._x.dtype, self.dtype
        if key not in _kernels:
            _kernels[key] = generated.compile_kernel(write(tables.form), each[0])
        sums = threads.each(lambda arguments: _kernels[key](*arguments), each)
        return [float(total) for total in self._space.sums(np.add.reduce(sums))]

    def sweep(self, factors: list[float], steps: int, measure: bool = True) -> tuple[float, float]:
        """Iterate once for each step factor, `steps` after a restart. Return the last's sums."""
        last = (steps + len(factors)) * measure
        rows = [(factor, momentum(k), k == last) for k, factor in enumerate(factors, steps + 1)]
        agreement, move = self._run(sweep_source, self.dtype, rows)
        self._slabs.exchange()
        return agreement, move

    def certify(self, shrink: float) -> GapTerms:
        """Return the terms of the gap for `shrink` times the dual, and hand out its `x`."""
        return GapTerms(*self._run(certificate_source, _DOUBLE, [(shrink,)]))

    def _own_rows(
        self, slab: Slab, duals: dict[int, Array]
    ) -> Iterator[tuple[RowGroup, Array, Array]]:
        """Yield each row's group, its owned planes in `slab`, and the same in `duals`."""
        planes = iter(slab.planes(slab.state[0], slab.owned.start, slab.owned.stop))
        for group in self.grid.groups:
            for row, ours in zip(group.rows, planes, strict=False):
                if group.block in duals:
                    theirs = row.slot.view(duals[group.block], self.grid.dims)
                    yield group, ours, theirs[slab.owned.start : slab.owned.stop]

    def _load(self, slab: Slab, duals: dict[int, Array]) -> None:
        for group, ours, theirs in self._own_rows(slab, duals):
            bounded = group.kind in (Kind.NORM, Kind.HUBER)
            most = min(
                self._tau * group.unit if bounded else math.inf,
                float(np.finfo(ours.dtype).max) ** 0.4,
            )
            with np.errstate(over="ignore"):
                np.multiply(theirs, self._tau * group.scale, out=ours)
            np.clip(ours, -most, most, out=ours)

    def store(self, duals: dict[int, Array], shrink: float = 1.0) -> None:
        """Write `shrink` times the dual into `duals`, in the user's units and layout."""

        def store(slab: Slab) -> None:
            for group, ours, theirs in self._own_rows(slab, duals):
                np.multiply(
                    ours, shrink / (self._tau * group.scale), out=theirs, dtype=theirs.dtype
                )

        threads.each(store, self._slabs.slabs)

    def release(self, keep_dual: bool = False) -> None:
        """Let go of this solve's arrays."""
        for slab in self._slabs.slabs:
            del slab.state[keep_dual:], self._flat[slab.owned][keep_dual:]
        self._y = self._x = self._like
        self._taus, self._operands = None, {}

"""The operands of the generated kernels, and the calls to them. Importing this imports Numba."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._backends import generated, threads
from .._backends.arrays import Array, DType, inner
from .._backends.cache import Compiled
from .._backends.space import Space
from .._model.functions.parts import PenaltyKind
from .arguments import (
    Arguments,
    Constants,
    DiagonalStep,
    GapRequest,
    MomentumStep,
    Numbers,
    SpectralStep,
)
from .generator import KernelSpec, Scheme
from .grid import Grid, RowGroup, Slot
from .kernels import certificate_source, spectral_source, sweep_source
from .slabs import Slab, Slabs
from .tables import Tables, aligned_zeros

_DOUBLE = np.dtype(np.float64)
_kernels: dict[tuple[object, ...], Compiled] = {}


class GapTerms(NamedTuple):
    value: float
    rest: float
    squared_dual: float
    squared_displacement: float
    #: The squared distance from the dual's ``x`` to the point at which the gap was taken.
    squared_distance: float


def _read_only(array: Array) -> Array:
    # Numba would compile the kernel again for input that happens to be read-only.
    view = array.reshape(-1)
    view.flags.writeable = False
    return view


def _converted(values: Array, dtype: DType) -> Array:
    with np.errstate(over="ignore"):
        return _read_only(values.astype(dtype, copy=False))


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
        self, grid: Grid, space: Space, has_taus: bool, exports: bool, scheme: Scheme
    ) -> None:
        self.grid = grid
        self._space = space
        self.threads = threads.thread_count()
        self._slabs = slabs = Slabs(
            grid, space, self.threads, 1 if exports or scheme is Scheme.SPECTRAL else None
        )
        self.depth = slabs.depth
        self._rows = grid.rows
        self._tables = Tables(grid, slabs, space, has_taus, exports, scheme)
        self._height = scheme.dual_arrays(len(grid.rows), len(grid.channels))
        self._y_planes = (
            slabs.slabs[-1].held.stop + slabs.below if not space.alone else grid.dims[0]
        )
        self._of = {slab.owned: self._tables.of(slab, self._y_planes) for slab in slabs.slabs}
        self.norm = grid.norm

    def begin(
        self, y: Array, tau: float, metric: Array | None, dtype: DType, duals: dict[int, Array]
    ) -> None:
        """Get ready to iterate in the precision `dtype`, from the `duals` of any of the blocks.

        `metric` has a factor for each entry, beside the largest step `tau`.
        """
        self._like = y[:0].copy()
        self._tau = tau
        self._y = self._channels(y)
        self._taus = None if metric is None else self._channels(metric, weights=True)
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
        # The diagonal scheme keeps x among the rows of its state.
        shape = self._y.shape if self._tables.spec.scheme is not Scheme.DIAGONAL else 0
        self._x = np.zeros(shape, self._y.dtype)
        self._given = _read_only(np.empty(0, np.float32))
        self._operands: dict[DType, tuple[Array, Array]] = {}
        self.use(dtype)

    def _allocate(self, slab: Slab, index: int, dtype: DType) -> None:
        """Give `slab` its dual or its point in this precision, with the values that it has."""
        stride = self._of[slab.owned].sizes.row_stride
        pad = self._tables.row_pad
        rows = aligned_zeros(self._height * stride, dtype).reshape(-1, stride)
        shape = (len(slab.held), *self.grid.dims[1:])
        planes = rows[:, pad : pad + math.prod(shape)].reshape(-1, *shape)
        if index < len(slab.state):
            planes[:] = slab.state[index]
        slab.state[index : index + 1] = [planes]
        self._flat[slab.owned][index : index + 1] = [rows.reshape(-1)]

    def _channels(self, flat: Array, weights: bool = False) -> Array:
        return self._slabs.with_ghosts(self.grid.planes_of(flat, weights))

    def x(self) -> Array:
        """Return the ``x`` that the last kernel handed out. The next may overwrite it."""
        below = self._slabs.below
        return self.grid.vector_of(self._x[:, below : below + self.grid.dims[0]], self._like.dtype)

    def set_primal(self, index: int, flat: Array) -> None:
        """Put a vector into the further rows of the dual (0) or of the point (1)."""
        planes = self._channels(flat)
        for slab in self._slabs.slabs:
            held = np.add(slab.held, self._slabs.below)
            slab.state[index][len(self._rows) :] = planes.take(held, axis=1, mode="wrap")

    def primal(self, index: int, plus: Array | None = None) -> Array:
        """Return a copy of those rows, with these channels added."""
        owned = [
            slab.planes(slab.state[index][len(self._rows) :], slab.owned.start, slab.owned.stop)
            for slab in self._slabs.slabs
        ]
        planes = np.concatenate(owned, axis=1)
        if plus is not None:
            planes += plus
        return self.grid.vector_of(planes, self._like.dtype)

    def lead(self) -> float:
        """Return the distance from the dual to the point of the next step."""
        total = 0.0
        for slab in self._slabs.slabs:
            owned = (slab.planes(rows, slab.owned.start, slab.owned.stop) for rows in slab.state)
            for dual, point in islice(zip(*owned, strict=True), len(self._rows)):
                change = (point - dual).ravel()
                total += inner(change, change)
        return math.sqrt(total)

    def replace_input(self, y: Array) -> None:
        self._y = self._channels(y)
        self._operands = {}

    def use(self, dtype: DType) -> None:
        """Iterate in the precision `dtype`."""
        self.dtype = dtype
        self._buffers = {}
        for slab in self._slabs.slabs:
            for index in range(2 * (slab.state[0].dtype != dtype)):
                self._allocate(slab, index, dtype)
            self._buffers[slab.owned] = self._new_buffers(slab, self.depth, dtype)

    def _new_buffers(self, slab: Slab, depth: int, dtype: DType) -> tuple[Array, Array]:
        tables = self._tables
        # Each row has a line for its trial value, its last point and a looped sum of taps.
        rows = 3 * len(self._rows) + 3
        rings = aligned_zeros(max(depth, 1) * tables.ring + 2 * tables.pad, dtype)
        return rings, aligned_zeros(rows * tables.line, dtype)

    def _numbers(self, dtype: DType) -> Array:
        # Weights beyond these limits act as the limits do, but would give NaN.
        most = float(np.finfo(dtype).max) / 4
        rows = [
            (g.step, min(self._tau * g.unit, most), min(g.damping, most)) for g in self.grid.groups
        ]
        return np.array(rows, dtype)

    def _run(
        self, write: Callable[[KernelSpec], str], dtype: DType, rows: Sequence[Numbers]
    ) -> list[float]:
        """Call a kernel that computes in `dtype` on all slabs, and add up what it returns."""
        tables = self._tables
        certifying = write is certificate_source
        # The certificate reads the input in the precision in which it came.
        given = self._y.dtype if certifying else dtype
        if given not in self._operands:
            y = _converted(self._y, given)
            self._operands[given] = y, y if self._taus is None else _converted(self._taus, given)
        y, taus = self._operands[given]
        constants = Constants(0, 1, float(np.finfo(dtype).tiny), self._tau)
        schedule = np.array([(*constants, *row) for row in rows], dtype)
        numbers = self._numbers(dtype)
        each = []
        for slab in self._slabs.slabs:
            own = self._of[slab.owned]
            dual, point = self._flat[slab.owned]
            buffers = self._new_buffers(slab, 0, dtype) if certifying else self._buffers[slab.owned]
            arguments = Arguments(
                y=y,
                taus=taus,
                given=self._given,
                out=self._x.reshape(-1),
                dual=dual,
                point=point,
                rings=buffers[0],
                scratch=buffers[1],
                pool=tables.pool(dtype),
                at=own.at,
                y_at=own.y_at,
                source=own.source,
                lines_on=tables.lines_on,
                first_groups=tables.first_groups,
                first_rows=tables.first_rows,
                numbers=numbers,
                schedule=schedule,
                sizes=tuple(own.sizes),
            )
            each.append(arguments)
        key = write, tables.spec, given, self._given.dtype, self._x.dtype, self.dtype
        if key not in _kernels:
            _kernels[key] = generated.compile_kernel(write(tables.spec), each[0])
        sums = threads.each(lambda arguments: _kernels[key](*arguments), each)
        return [float(total) for total in self._space.sums(np.add.reduce(sums))]

    def sweep(self, iterations: Sequence[MomentumStep | DiagonalStep]) -> tuple[float, float]:
        """Run up to `depth` iterations, each given by its numbers. Return the kernel's sums."""
        agreement, move = self._run(sweep_source, self.dtype, iterations)
        self._slabs.exchange()
        return agreement, move

    def spectral_step(self, change: Array, numbers: SpectralStep) -> Array:
        """Move ``x`` by minus these channels, take the dual step, and return the next residual.

        No ghost that is read goes out of date, since each slab gets the whole change.
        """
        self._given = _read_only(change)
        if self._x.dtype != change.dtype or np.may_share_memory(self._x, change):
            self._x = np.empty_like(change)
        self._run(spectral_source, self.dtype, [numbers])
        return self._x

    def certify(self, shrink: float, averaged: bool) -> GapTerms:
        """Return the terms of the gap for `shrink` times the dual, at its `x` or at the mean."""
        if averaged:
            self._slabs.refresh(self._x)
        return GapTerms(
            *self._run(certificate_source, _DOUBLE, [GapRequest(shrink, averaged, wants_gap=True)])
        )

    def hand_out(self, shrink: float) -> Array:
        """Return the ``x`` of `shrink` times the dual. That overwrites the mean."""
        self._run(certificate_source, _DOUBLE, [GapRequest(shrink, at_mean=False, wants_gap=False)])
        return self.x()

    def _own_rows(
        self, slab: Slab, duals: dict[int, Array]
    ) -> Iterator[tuple[RowGroup, Slot, Array]]:
        """Yield the group and the slot of each row of `duals`, and its owned planes in `slab`."""
        planes = iter(slab.planes(slab.state[0], slab.owned.start, slab.owned.stop))
        for group in self.grid.groups:
            for row, ours in zip(group.rows, planes, strict=False):
                if group.block in duals:
                    yield group, row.slot, ours

    def _load(self, slab: Slab, duals: dict[int, Array]) -> None:
        for group, slot, ours in self._own_rows(slab, duals):
            theirs = slot.read(duals[group.block], self.grid.dims)
            bounded = group.kind in (PenaltyKind.NORM, PenaltyKind.HUBER)
            most = min(
                self._tau * group.unit if bounded else math.inf,
                float(np.finfo(ours.dtype).max) ** 0.4,
            )
            with np.errstate(over="ignore"):
                np.multiply(
                    theirs[slab.owned.start : slab.owned.stop], self._tau * group.scale, out=ours
                )
            np.clip(ours, -most, most, out=ours)

    def store(self, duals: dict[int, Array], shrink: float = 1.0) -> None:
        """Write `shrink` times the dual into `duals`, in the user's units and layout."""

        def store(slab: Slab) -> None:
            for group, slot, ours in self._own_rows(slab, duals):
                factor = shrink / (self._tau * group.scale)
                slot.write(ours, factor, duals[group.block], self.grid.dims, slab.owned.start)

        threads.each(store, self._slabs.slabs)

    def release(self, keep_dual: bool = False) -> None:
        """Let go of this solve's arrays."""
        for slab in self._slabs.slabs:
            del slab.state[keep_dual:], self._flat[slab.owned][keep_dual:]
        self._y = self._x = self._given = self._like
        self._taus = None
        self._operands = {}

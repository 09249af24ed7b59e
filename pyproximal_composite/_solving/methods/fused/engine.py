"""The operands of the fused kernel, and the calls to it. Importing this imports Numba.

Everything is in units where the largest coefficient of the stencil and the largest weight
are 1. The dual is then ``p = v / max(weight)``, and ``x = y - reach * C' p``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._backends import threads
from ...._backends.arrays import Array, DType, Values, complex_dtype, is_complex
from ...._backends.space import Space
from ...._backends.workspace import Workspace
from ...step import momentum
from . import kernel
from .grid import Grid
from .slabs import Slab, Slabs

_DOUBLE = np.dtype(np.float64)


class GapTerms(NamedTuple):
    value: float
    pairing: float
    squared_dual: float
    squared_displacement: float


def _read_only(array: Array) -> Array:
    # Numba would compile the kernel again for input that happens to be read-only.
    view = array.view()
    view.flags.writeable = False
    return view


class Engine:
    """The slabs and the parameters of one grid, in the kernel's layout of real planes.

    A solve calls `begin`, then `sweep` and `certify` as often as it likes, and last `finish`.

    Attributes
    ----------
    dtype : numpy.dtype
        The precision of the iterations.
    """

    def __init__(self, grid: Grid, space: Space, workspace: Workspace) -> None:
        self._grid, self._space, self._workspace = grid, space, workspace
        differences, largest = grid.stencil.differences, grid.largest_coefficient
        signed = [d.coefficient * (2 * d.forward - 1) for d in differences]
        self._signed = np.array(signed) / largest
        self.norm, self.smoothing = grid.stencil.norm / largest, grid.smoothing / largest
        self.threads = threads.thread_count()
        self._slabs = Slabs(grid, space, self.threads)
        self.depth = self._slabs.depth
        # The certificate uses the plain coefficients, without the step.
        coefficients = np.append(self._signed, 0)[:, None]
        self._masks = {slab.start: slab.masks * coefficients for slab in self._slabs.slabs}
        bounds = [self._rows(bound, grid.channels) for bound in grid.bounds]
        radii = self._rows(grid.weight / grid.unit, grid.rows // grid.group)
        self._parameters = {_DOUBLE: [*(bounds or [np.empty((0, 0))] * 2), radii]}

    def begin(self, y: Array, tau: float, dtype: DType, start: list[Array]) -> None:
        """Get ready to iterate in the precision `dtype`, from the duals in `start` if any."""
        self._complex, self._real_dtype = is_complex(y), y.real.dtype
        self.reach = tau * self._grid.unit * self._grid.largest_coefficient
        self._y = self._slabs.with_ghosts(self._planar(y))
        zeros, warm = self._workspace.zeros, bool(start)
        for slab in self._slabs.slabs:
            slab.state = [zeros((0, slab.start), slab.shape, dtype)]
        # The last call's dual goes before the rest is allocated, to keep the peak memory down.
        if warm:
            self._load(start.pop() if len(start) == 1 else np.concatenate(start))
        for slab in self._slabs.slabs:
            slab.state.append(zeros((1, slab.start), slab.shape, dtype))
            if warm:
                slab.state[1][:] = slab.state[0]
        self._x = np.empty(self._y.shape, self._real_dtype)
        self.use(dtype)

    def _planar(self, flat: Array) -> Array:
        """Return a row for each real channel of each block."""
        rows = np.ascontiguousarray(flat).reshape(-1, self._grid.size)
        if not self._complex:
            return np.ascontiguousarray(rows.real)
        return np.stack([rows.real, rows.imag], axis=1).reshape(-1, self._grid.size)

    def _flat(self, rows: Array) -> Array:
        if not self._complex:
            return rows.ravel()
        joined = np.empty((len(rows) // 2, rows.shape[1]), complex_dtype(rows.dtype))
        joined.real, joined.imag = rows[0::2], rows[1::2]
        return joined.ravel()

    def _rows(self, value: Values, rows: int) -> Array:
        """Spread a parameter over the grid, or over one line if it is the same everywhere."""
        least, most = (value, value) if isinstance(value, float) else (-math.inf, math.inf)
        if self._space.min(least) == self._space.max(most):
            return np.full((rows, self._slabs.line), value)
        whole = np.broadcast_to(np.ravel(value), rows * self._grid.size).reshape(rows, -1)
        return self._slabs.with_ghosts(np.ascontiguousarray(whole, float))

    def use(self, dtype: DType) -> None:
        """Iterate in the precision `dtype`."""
        self.dtype, self._step = dtype, 1 / (self.norm**2 * self.reach)
        zeros, converted = self._workspace.zeros, self._workspace.converted
        with np.errstate(over="ignore"):
            self._data = self._operands(converted("y", self._y, dtype), dtype)
        self._buffers = {}
        for slab in self._slabs.slabs:
            for index, old in enumerate(slab.state):
                slab.state[index] = converted((index, slab.start), old, dtype)
            masks = zeros(("masks", slab.start), slab.masks.shape, dtype)
            masks[:] = self._step * self._masks[slab.start]
            rings = zeros(("rings", slab.start), (self.depth, *slab.ring), dtype)
            scratch = zeros(("scratch", slab.start), (2, self._grid.rows, self._slabs.line), dtype)
            self._buffers[slab.start] = masks, rings, scratch

    def _operands(self, y: Array, dtype: DType) -> tuple[Array, Array, Array, Array]:
        if dtype not in self._parameters:
            each = enumerate(self._parameters[_DOUBLE])
            self._parameters[dtype] = [self._workspace.converted(*pair, dtype) for pair in each]
        lower, upper, radii = map(_read_only, self._parameters[dtype])
        return _read_only(y), lower, upper, radii

    def _load(self, v: Array) -> None:
        """Start from the dual `v`."""
        rows, slabs = self._planar(v), self._slabs

        def load(slab: Slab) -> None:
            owned = slabs.owned(slab)
            with np.errstate(over="ignore"):
                np.multiply(rows[:, slabs.span(slab)], 1 / self._grid.unit, out=owned[0])
            np.clip(owned[0], -1, 1, out=owned[0])
            slabs.clear_unpaired(slab)

        threads.each(load, slabs.slabs)
        slabs.exchange()

    def sweep(self, factors: list[float], steps: int) -> tuple[float, float]:
        """Iterate once for each step factor, `steps` after a restart. Return the kernel's sums."""
        tiny, damping = np.finfo(self.dtype).tiny, self.smoothing * self._step
        rows = [
            (s, momentum(k), 1 / (1 + s * damping), tiny) for k, s in enumerate(factors, steps + 1)
        ]
        schedule = np.array(rows, self.dtype)
        pulls = (self.reach * self._signed).astype(self.dtype)

        def run(slab: Slab) -> tuple[float, float]:
            masks, rings, scratch = self._buffers[slab.start]
            tables = slab.geometry, slab.unpaired, pulls, masks
            (dual, point), data = slab.state, self._data
            return kernel.sweep(data, dual, point, tables, schedule, rings, scratch, slab.position)

        agreement, move = self._total(threads.each(run, self._slabs.slabs))
        self._slabs.exchange()
        return float(agreement), float(move)

    def _total(self, parts: Sequence[Sequence[float]]) -> Array:
        return self._space.sums(np.add.reduce(parts))

    def certify(self, scale: float) -> tuple[Array, GapTerms]:
        """Return ``x`` and the terms of the gap for `scale` times the dual. ``x`` is reused."""
        data, zeros = self._operands(self._y, _DOUBLE), self._workspace.zeros
        pulls = scale * self.reach * self._signed

        def run(slab: Slab) -> tuple[float, ...]:
            ring = zeros(("ring", slab.start), slab.ring, _DOUBLE)
            squares = np.zeros(self._slabs.line)
            tables = slab.geometry, slab.unpaired, pulls, self._masks[slab.start]
            dual, at = slab.state[0], slab.position
            return kernel.certify(data, dual, tables, self.smoothing, ring, squares, self._x, at)

        sums = self._total(threads.each(run, self._slabs.slabs))
        terms = GapTerms(*(sums * [1, scale, scale**2, 1]).tolist())
        start = self._slabs.slabs[0].before * self._slabs.plane
        return self._flat(self._x[:, start : start + self._grid.size]), terms

    def finish(self, scale: float) -> Array:
        """Return `scale` times the dual in the user's units, and let go of this solve's arrays."""
        slabs, factor = self._slabs, scale * self._grid.unit
        for slab in slabs.slabs:
            del slab.state[1]
        rows = np.empty((self._grid.rows, self._grid.size), self._real_dtype)

        def unload(slab: Slab) -> None:
            dual = slabs.owned(slab)[0]
            np.multiply(dual, factor, out=rows[:, slabs.span(slab)], dtype=rows.dtype)

        threads.each(unload, slabs.slabs)
        for slab in slabs.slabs:
            slab.state.clear()
        del self._y, self._x, self._data
        return self._flat(rows)

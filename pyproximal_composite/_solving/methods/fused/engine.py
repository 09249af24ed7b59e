"""The operands of the fused kernel, and the calls to it. Importing this imports Numba.

Everything is in units where the largest coefficient of the stencil and the largest weight
are 1. The dual is then ``p = v / max(weight)``, and ``x = y - reach * C' p``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyproximal_composite._backends import threads
from pyproximal_composite._backends.arrays import complex_dtype, is_complex
from pyproximal_composite._model.functions.sets import Interval
from pyproximal_composite._model.problem import Problem

from ..accelerated import momentum
from . import kernel as stencil
from .grid import Grid
from .slabs import Slab, Slabs, aligned, aligned_zeros

_DOUBLE = np.dtype(np.float64)


class GapTerms(NamedTuple):
    value: float
    pairing: float
    squared_dual: float
    squared_displacement: float


def _read_only(array: np.ndarray) -> np.ndarray:
    # Numba would compile the kernel again for input that happens to be read-only.
    view = array.view()
    view.flags.writeable = False
    return view


class Engine:
    """The slabs of one solve, with the data in the kernel's planar layout.

    Attributes
    ----------
    dtype : numpy.dtype
        Precision of the iterations.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        unit: float,
        dtype: np.dtype,
        start: list[np.ndarray],
    ) -> None:
        self._grid, self._space, self._unit = grid, problem.space, unit
        self._complex, self._real_dtype = is_complex(problem.y), problem.y.real.dtype
        differences, largest = grid.stencil.differences, grid.largest_coefficient
        self._signed = (
            np.array([d.coefficient * (2 * d.forward - 1) for d in differences]) / largest
        )
        self.reach = problem.tau * unit * largest
        self.norm = grid.stencil.norm / largest
        self.smoothing = grid.smoothing / largest

        self._slabs = Slabs(grid, problem.space, threads.thread_count(), dtype)
        self._y = self._slabs.with_ghosts(self._planar(problem.y))
        self._bounds = [np.empty((0, 0))] * 2
        if isinstance(problem.g, Interval):
            self._bounds = [
                self._rows(b, grid.channels) for b in (problem.g.lower, problem.g.upper)
            ]
        self._radii = self._rows(grid.weight / unit, grid.rows // grid.group)
        # The last call's dual goes before the rest is allocated, to keep the peak memory down.
        if warm := bool(start):
            self._load(start.pop() if len(start) == 1 else np.concatenate(start))
        for slab in self._slabs.slabs:
            slab.state.append(aligned_zeros(slab.state[0].shape, dtype))
            if warm:
                slab.state[1][:] = slab.state[0]
        self._x = np.empty(self._y.shape, self._real_dtype)
        self.use(dtype)

    def _planar(self, flat: np.ndarray) -> np.ndarray:
        """A row for each real channel of each block."""
        rows = np.ascontiguousarray(flat).reshape(-1, self._grid.size)
        if not self._complex:
            return np.ascontiguousarray(rows.real)
        return np.stack([rows.real, rows.imag], axis=1).reshape(-1, self._grid.size)

    def _flat(self, rows: np.ndarray) -> np.ndarray:
        if not self._complex:
            return rows.ravel()
        joined = np.empty((len(rows) // 2, rows.shape[1]), complex_dtype(rows.dtype))
        joined.real, joined.imag = rows[0::2], rows[1::2]
        return joined.ravel()

    def _rows(self, value: Any, rows: int) -> np.ndarray:
        scalar, space = isinstance(value, float), self._space
        if space.max(value if scalar else math.inf) == -space.max(-value if scalar else math.inf):
            return np.full((rows, self._slabs.line), value)
        whole = np.broadcast_to(np.ravel(value), rows * self._grid.size).reshape(rows, -1)
        return self._slabs.with_ghosts(np.ascontiguousarray(whole, float))

    @property
    def depth(self) -> int:
        return self._slabs.depth

    def use(self, dtype: np.dtype) -> None:
        """Iterate in the precision `dtype`."""
        self.dtype = dtype
        with np.errstate(over="ignore"):
            self._data = self._operands(dtype, dtype)
        self._sweep_buffers = {}
        self._step = 1 / (self.norm**2 * self.reach)
        coefficients = np.append(self._step * self._signed, 0)[:, None]
        for slab in self._slabs.slabs:
            for index, old in enumerate(slab.state):
                slab.state[index] = aligned(old, dtype)
            masks = aligned_zeros(slab.masks.shape, dtype)
            masks[:] = slab.masks * coefficients
            rings = aligned_zeros((self.depth, *slab.ring), dtype)
            scratch = aligned_zeros((2, self._grid.rows, self._slabs.line), dtype)
            self._sweep_buffers[slab.start] = masks, rings, scratch

    def _operands(self, y_dtype: np.dtype, dtype: np.dtype) -> list[np.ndarray]:
        parameters = (aligned(a, dtype) for a in (*self._bounds, self._radii))
        return [_read_only(a) for a in (aligned(self._y, y_dtype), *parameters)]

    def _load(self, v: np.ndarray) -> None:
        """Start from the dual `v`."""
        rows, slabs = self._planar(v), self._slabs

        def load(slab: Slab) -> None:
            owned = slabs.owned(slab)
            with np.errstate(over="ignore"):
                np.multiply(rows[:, slabs.span(slab)], 1 / self._unit, out=owned[0])
            np.clip(owned[0], -1, 1, out=owned[0])
            slabs.clear_unpaired(slab)

        threads.each(load, slabs.slabs)
        slabs.exchange()

    def sweep(self, factors: list[float], steps: int) -> tuple[float, float]:
        """An iteration for each step factor, `steps` after a restart. Returns the kernel's sums."""
        tiny, damping = np.finfo(self.dtype).tiny, self.smoothing * self._step
        rows = [
            (s, momentum(k), 1 / (1 + s * damping), tiny) for k, s in enumerate(factors, steps + 1)
        ]
        schedule = np.array(rows, self.dtype)
        pulls = (self.reach * self._signed).astype(self.dtype)

        def run(slab: Slab) -> tuple[float, float]:
            masks, rings, scratch = self._sweep_buffers[slab.start]
            return stencil.sweep(
                *self._data,
                *slab.state,
                slab.geometry,
                slab.unpaired,
                pulls,
                masks,
                schedule,
                rings,
                scratch,
                *slab.position,
            )

        agreement, move = self._space.sum(np.sum(threads.each(run, self._slabs.slabs), axis=0))
        self._slabs.exchange()
        return float(agreement), float(move)

    def certify(self, scale: float) -> tuple[np.ndarray, GapTerms]:
        """``x`` and the terms of the gap for `scale` times the dual. ``x`` is reused."""
        data = self._operands(self._y.dtype, _DOUBLE)
        coefficients = np.append(self._signed, 0)[:, None]

        def run(slab: Slab) -> tuple[float, ...]:
            return stencil.certify(
                *data,
                slab.state[0],
                slab.geometry,
                slab.unpaired,
                scale * self.reach * self._signed,
                slab.masks * coefficients,
                self.smoothing,
                aligned_zeros(slab.ring, _DOUBLE),
                aligned_zeros((self._slabs.line,), _DOUBLE),
                self._x,
                *slab.position,
            )

        sums = self._space.sum(np.sum(threads.each(run, self._slabs.slabs), axis=0))
        terms = GapTerms(*(sums * [1, scale, scale**2, 1]).tolist())
        start = self._slabs.slabs[0].before * self._slabs.plane
        return self._flat(self._x[:, start : start + self._grid.size]), terms

    def unload(self, scale: float) -> np.ndarray:
        """`scale` times the dual, in the user's units. The slabs are given up on the way."""
        slabs = self._slabs
        for slab in slabs.slabs:
            del slab.state[1]
        rows = np.empty((self._grid.rows, self._grid.size), self._real_dtype)

        def unload(slab: Slab) -> None:
            dual = slabs.owned(slab)[0]
            np.multiply(dual, scale * self._unit, out=rows[:, slabs.span(slab)], dtype=rows.dtype)

        threads.each(unload, slabs.slabs)
        return self._flat(rows)

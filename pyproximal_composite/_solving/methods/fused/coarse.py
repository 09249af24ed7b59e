"""A starting dual from the same problem on a coarser grid. Importing this imports Numba.

A heavy weight makes wide flat regions, but one iteration only links neighbouring samples.
On a grid of half the size an iteration reaches twice as far, for a quarter of the work or less.
"""

import math
from dataclasses import replace

import numpy as np

from ...._backends.arrays import Array, DType, Shape
from ...._backends.space import SERIAL
from ...._backends.workspace import Workspace
from ...._model.linear.nodes import Difference, Stencil
from .engine import Engine
from .grid import Grid
from .schedule import batches

_SMALLEST_GRID, _SHORTEST_AXIS = 2**13, 16
#: A weight counts as heavy from this many times the typical difference of the data.
_HEAVY = 1.5
_STEPS_PER_HEAVINESS, _MOST_STEPS = 30, 400


def _halve(values: Array, axis: int) -> Array:
    values = values.swapaxes(axis, 0)
    pairs = values[0::2].copy()
    pairs[: len(values) // 2] += values[1::2]
    pairs[: len(values) // 2] /= 2
    return pairs.swapaxes(axis, 0)


def _refine(dual: Array, difference: Difference, axes: set[int], dims: Shape) -> Array:
    """Interpolate the dual of a difference along its own axis, and repeat it along the others."""
    for axis in axes:
        dual = np.repeat(dual, 2, axis + 1)
        if axis == difference.axis:
            along = dual.swapaxes(axis + 1, 0)[:: 1 if difference.forward else -1]
            along[2::2] += along[1:-1:2]
            along[0::2] /= 2
    return dual[(slice(None), *map(slice, dims))]


def _solve_coarser(y: Array, tau: float, grid: Grid, dtype: DType, steps: int) -> list[Array]:
    dims, differences = grid.stencil
    axes = {d.axis for d in differences}
    if grid.size < _SMALLEST_GRID or min(dims[axis] for axis in axes) < _SHORTEST_AXIS:
        return []
    y = y.reshape(-1, *dims)
    for axis in axes:
        y = _halve(y, axis + 1)
    halved = (
        d._replace(coefficient=d.coefficient / 2, length=y.shape[d.axis + 1]) for d in differences
    )
    coarse = replace(grid, stencil=Stencil(y.shape[1:], tuple(halved)), bounds=())
    engine = Engine(coarse, SERIAL, Workspace(0))
    engine.begin(y.ravel(), tau, dtype, _solve_coarser(y, tau, coarse, dtype, steps))
    done = 0
    for factors, _ in batches(steps, engine.depth, bold=True):
        engine.sweep(factors, done)
        done += len(factors)
    duals = engine.finish(1.0).reshape(len(differences), *y.shape)
    refined = np.empty((len(differences), len(y), *dims), duals.dtype)
    for index, difference in enumerate(differences):
        refined[index] = _refine(duals[index], difference, axes, dims)
    return [refined.ravel()]


def coarse_start(y: Array, tau: float, grid: Grid, dtype: DType, cap: int | None) -> list[Array]:
    """Return a list with the starting dual, or an empty one if a coarser grid would not pay."""
    dims, differences = grid.stencil
    axes = {d.axis for d in differences}
    if grid.distributed or not isinstance(grid.weight, float) or len(axes) < 2:
        return []
    stride = math.prod(dims[differences[-1].axis + 1 :])
    sample = np.s_[:: y.size // 4093 + 1]
    changes = np.abs(y[stride:][sample] - y[:-stride][sample])
    typical = math.sqrt(np.mean(changes.astype(float) ** 2)) if changes.size else 0.0
    reach = tau * grid.weight * grid.largest_coefficient
    if not 0 < _HEAVY * typical < reach:
        return []
    steps = int(min(_STEPS_PER_HEAVINESS * reach / typical, _MOST_STEPS, cap or _MOST_STEPS))
    return _solve_coarser(y, tau, grid, dtype, steps)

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
from ...._model.linear.coefficients import SHORT
from ...._model.linear.taps import Place, strides_of
from ...._model.problem import Problem
from .engine import Engine
from .generator import Kind
from .grid import Grid, Row, Slot
from .schedule import batches

_SMALLEST_GRID = 2**13
#: A weight counts as heavy from this many times the typical difference of the data.
_HEAVY = 1.5
_STEPS_PER_HEAVINESS, _MOST_STEPS = 30, 400


def _direction(row: Row) -> tuple[int, int] | None:
    """Return the axis and the side of a row that is a one-sided difference, or None."""
    if len(row.taps) != 2 or row.offset is not None:
        return None
    own, other = sorted(row.taps, key=lambda tap: any(tap.offset))
    opposite = own.values.size <= SHORT and np.array_equal(own.values, -other.values)
    if (
        not opposite
        or own.channel != other.channel
        or any(own.offset)
        or sum(map(abs, other.offset)) != 1
    ):
        return None
    return int(np.flatnonzero(other.offset)[0]), sum(other.offset)


def _halve(values: Array, axis: int) -> Array:
    values = values.swapaxes(axis, 0)
    pairs = values[0::2].copy()
    pairs[: len(values) // 2] += values[1::2]
    pairs[: len(values) // 2] /= 2
    return pairs.swapaxes(axis, 0)


def _refine(dual: Array, direction: tuple[int, int], axes: set[int], dims: Shape) -> Array:
    """Interpolate the dual of a difference along its own axis, and repeat it along the others."""
    for axis in axes:
        dual = np.repeat(dual, 2, axis)
        if axis == direction[0]:
            along = dual.swapaxes(axis, 0)[:: direction[1]]
            along[2::2] += along[1:-1:2]
            along[0::2] /= 2
    return dual[tuple(map(slice, dims))]


def _coarser(grid: Grid, dims: Shape) -> Grid:
    """Return `grid` on `dims`, with all its rows in one block and its differences halved."""
    size, strides = (
        math.prod(dims),
        tuple(s * (n > 1) for s, n in zip(strides_of(dims), dims, strict=True)),
    )
    slots = (Slot(Place(k * size, strides), False) for k in range(len(grid.rows)))
    groups = [
        group._replace(
            rows=[row._replace(slot=next(slots)) for row in group.rows],
            block=0,
            scale=group.scale / 2,
            unit=group.unit / 2,
        )
        for group in grid.groups
    ]
    channels = [Slot(Place(k * size, strides), False) for k in range(len(grid.channels))]
    return replace(
        grid, dims=dims, planes=range(dims[0]), all_planes=dims[0], channels=channels, groups=groups
    )


def _solve_coarser(y: Array, tau: float, grid: Grid, dtype: DType, steps: int) -> list[Array]:
    """Return a start for each row of `grid`, or none. `y` holds its channels."""
    directions = [direction for row in grid.rows if (direction := _direction(row))]
    axes = {axis for axis, _ in directions}
    if grid.size < _SMALLEST_GRID or min(grid.dims[axis] for axis in axes) < 2 * SHORT:
        return []
    for axis in axes:
        y = _halve(y, axis + 1)
    coarse = _coarser(grid, y.shape[1:])
    engine, start = (
        Engine(coarse, SERIAL, Workspace(0)),
        _solve_coarser(y, tau, coarse, dtype, steps),
    )
    engine.begin(y.ravel(), tau, dtype, {0: np.ravel(start)} if start else {})
    done = 0
    for factors, _ in batches(steps, engine.depth, bold=True):
        engine.sweep(factors, done)
        done += len(factors)
    duals = np.empty((len(directions), *coarse.dims), dtype)
    engine.store({0: duals.reshape(-1)})
    return [
        _refine(dual, own, axes, grid.dims) for dual, own in zip(duals, directions, strict=True)
    ]


def _is_plain(grid: Grid, problem: Problem) -> bool:
    """Say whether the problem is total variation with one weight, and perhaps with bounds."""
    norms = all(
        g.kind in (Kind.NORM, Kind.HUBER) and g.parameters[0].size == 1 for g in grid.groups
    )
    whole = len({group.block for group in grid.groups}) == len(problem.blocks)
    simple = problem.space.alone and isinstance(problem.tau, float)
    return norms and whole and simple and set(grid.g) <= {"lower", "upper"}


def coarse_start(
    engine: Engine, problem: Problem, dtype: DType, cap: int | None
) -> dict[int, Array]:
    """Return a starting dual for each block, or none if a coarser grid would not pay."""
    grid, y, tau = engine.grid, problem.y, problem.largest_tau
    if grid.size < _SMALLEST_GRID or not _is_plain(grid, problem):
        return {}
    directions = list(map(_direction, grid.rows))
    axes = {direction[0] for direction in directions if direction}
    if None in directions or len(axes) < 2:
        return {}
    stride, sample = grid.channels[0].place.strides[max(axes)], np.s_[:: y.size // 4093 + 1]
    changes = np.abs(y[stride:][sample] - y[:-stride][sample])
    typical = math.sqrt(np.mean(changes.astype(float) ** 2))
    largest = max(float(np.abs(row.taps[0].values).max()) for row in grid.rows)
    reach = tau * largest * max(group.unit for group in grid.groups)
    if not 0 < _HEAVY * typical < reach:
        return {}
    steps = int(min(_STEPS_PER_HEAVINESS * reach / typical, _MOST_STEPS, cap or _MOST_STEPS))
    channels = np.stack([slot.view(y, grid.dims) for slot in grid.channels])
    # Bounds that vary have no coarse form. The others stay, which spares compiling a kernel.
    g = grid.g if all(v[0].size == 1 for v in grid.g.values()) else {}
    rows = _solve_coarser(channels, tau, replace(grid, g=g), dtype, steps)
    duals = {k: block.map.zeros() for k, block in enumerate(problem.blocks) if rows}
    owners = ((group.block, row.slot) for group in grid.groups for row in group.rows)
    for values, (block, slot) in zip(rows, owners, strict=False):
        slot.view(duals[block], grid.dims)[:] = values
    return duals

"""The primal-dual active-set method of Hintermueller, Ito and Kunisch (2002).

From a good guess of which duals sit on their bounds it ends, exactly, in a few steps. It may
cycle from a poor one, so its caller checks the outcome.
"""

from collections.abc import Iterator

import numpy as np

from ...._backends.arrays import Array
from .program import Point, Program, length

_REFINEMENTS = 6


def _solve_on_face(program: Program, start: Point, free: Array, unreduced: bool) -> Point:
    """Solve with the other duals held. Of dependent rows' duals it finds those near `start`."""
    system = program.system
    D = np.where(free, program.curvature, np.inf)
    if unreduced:
        solve = system.unreduced(D)
    else:
        if system.kept is None or not np.array_equal(system.kept[0], D):
            system.kept = D, system.reduced(D, 1.0)
        solve = system.kept[1]
    d, p = start
    before = np.inf
    for _ in range(_REFINEMENTS):
        b = np.where(free, program.curvature * p - program.e - program.forward(d), 0.0)
        dx, dp = solve(-(d + program.adjoint(p)), b)
        d, p = d + dx, np.where(free, p + dp, p)
        change = length(dx)
        if change <= 1e-7 * length(d) or change > 0.5 * before:
            break
        before = change
    return Point(d, p)


def active_set(
    program: Program, start: Point, sides: Array, limit: int, unreduced: bool
) -> Iterator[Point | None]:
    """Yield None after each step, and at last the solution if it is found within `limit` steps.

    `sides` is -1 or 1 for a dual on its lower or upper bound, and 0 for a free one.
    """
    low, high = program.low, program.high
    fewest, setbacks = np.inf, 0
    for _ in range(limit):
        held = np.where(sides < 0, low, np.where(sides > 0, high, np.clip(start.p, low, high)))
        start = d, p = _solve_on_face(program, Point(start.d, held), sides == 0, unreduced)
        c = program.e + program.forward(d) - program.curvature * p
        margin = 4 * program.resolution + 1e-14 * np.abs(d).max()
        released = sides * c < -margin
        below, above = p < low - margin, p > high + margin
        changes = int(np.count_nonzero(released | below | above))
        if changes == 0:
            yield Point(d, np.clip(p, low, high))
            return
        yield None
        fewest, setbacks = min(fewest, changes), setbacks + (changes >= fewest)
        if setbacks > limit // 4:
            return
        sides = np.where(released, 0, sides) + above - below

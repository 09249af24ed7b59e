"""The primal-dual active-set method of Hintermueller, Ito and Kunisch (2002).

From a good guess of which duals sit on their bounds it ends, exactly, in a few steps. It may
cycle from a poor one, so its caller checks the outcome.
"""

from collections.abc import Iterator

import numpy as np

from ...._backends.arrays import EPS, Array, Values, inner
from ...evidence.finish import UNMOVED
from ...evidence.infeasibility import is_certificate
from ...evidence.progress import ROUNDING
from ..matrices import length, mixed_signs
from .program import Point, Program
from .systems import Factoring

_REFINEMENTS = 12
#: A certificate of infeasibility leaves out the rows whose duals are this small beside the largest.
_NEGLIGIBLE = 1e-7
_RAY_STEPS = 4
_DRIFT_STEPS = 3
#: Dependent rows leave their duals this far outside their bounds, beside the smaller duals.
_STRAY = 1e-4
_SOLVE_ROUNDINGS = 4
#: A row that is within this many times the largest violation of its bound may belong on it.
_IN_DOUBT = 4


def _solve_on_face(
    program: Program,
    start: Point,
    free: Array,
    by: Factoring,
    homogeneous: bool = False,
    centre: Values = 0.0,
    slopes: Array | None = None,
) -> Point:
    """Solve with the other duals held. Of dependent rows' duals it finds those near `start`.

    `centre` moves the input of the prox, and `slopes` may be those of an earlier factor.
    """
    e = 0.0 if homogeneous else program.e
    adjoint_term = program.adjoint if homogeneous else program.adjoint_term
    d, p = start
    if slopes is None:
        slopes = program.curvature if homogeneous else program.slopes(p)
    solve = program.system.factored(np.where(free, slopes, np.inf), by)
    before = np.inf
    for _ in range(_REFINEMENTS):
        smooth = program.curvature * p if homogeneous else program.smooth(p)
        b = np.where(free, smooth - e - program.forward(d), 0.0)
        dx, dp = solve(centre - (d + adjoint_term(p)), b)
        d = d + dx
        p = np.where(free, p + dp, p)
        change = length(dx)
        # The changes shrink by a steady factor, so the next one can be foreseen.
        if change > 0.5 * before or change * min(change / before or 1, 1) <= EPS * length(d):
            break
        before = change
    return Point(d, p)


def _sensitivity(program: Program, point: Point, free: Array, by: Factoring) -> float:
    """Return how far the rounding of the `free` rows can move `point`."""
    solve = program.system.factored(np.where(free, program.slopes(point.p), np.inf), by)
    signs = mixed_signs(free.size)
    return length(solve(0 * point.d, free * signs * program.c_rounding(point.d))[0])


def active_set(
    program: Program, start: Point, sides: Array, limit: int, by: Factoring
) -> Iterator[tuple[Point, float | None]]:
    """Yield up to `limit` points, each with its sensitivity if its sides are right, or None.

    `sides` is -1 or 1 for a dual on its lower or upper bound, and 0 for a free one.
    """
    low = program.low
    high = program.high
    fewest = np.inf
    setbacks = 0
    for _ in range(limit):
        sides[program.logs] = 0
        held = np.where(sides < 0, low, np.where(sides > 0, high, np.clip(start.p, low, high)))
        if not (held[program.logs] < 0).all():
            return
        start = d, p = _solve_on_face(program, Point(start.d, held), sides == 0, by)
        smooth = program.smooth(p)
        c = program.e + program.forward(d) - smooth
        margin = program.row_rounding(d)
        # A logarithm's rows are not linear, so they may need further Newton steps.
        unsettled = not (np.abs(c) <= margin + ROUNDING * EPS * smooth)[program.logs].all()
        released = sides * c < -margin
        below = p < low - margin
        above = p > high + margin
        changes = int(np.count_nonzero(released | below | above)) + unsettled
        point = Point(d, np.clip(p, low, high))
        yield point, None if changes else _sensitivity(program, point, sides == 0, by)
        fewest, setbacks = min(fewest, changes), setbacks + (changes >= fewest)
        if changes == 0 or setbacks > limit // 4:
            return
        sides = np.where(released, 0, sides) + above - below


def drift_on_face(program: Program, point: Point, sides: Array, by: Factoring) -> float:
    """Return how far `point` is from the minimiser on its face, without the quadratic term.

    That takes proximal point steps with one factor. It is infinite unless they shrink fast.
    """
    free = sides == 0
    free[program.logs] = True
    slopes = program.slopes(point.p)
    now = Point(point.d, np.where(free, point.p, np.where(sides < 0, program.low, program.high)))
    moves = []
    for _ in range(_DRIFT_STEPS):
        following = _solve_on_face(program, now, free, by, centre=now.d, slopes=slopes)
        moves.append(length(following.d - now.d))
        now = following
    # x may be at a vertex only because of the quadratic term. A dual then leaves its bounds.
    outside = np.abs(now.p - np.clip(now.p, program.low, program.high)).max()
    forces = np.abs(now.p[now.p != 0])
    if forces.size and outside > _STRAY * np.quantile(forces, 0.1):
        return np.inf
    rounding = _SOLVE_ROUNDINGS * EPS * (length(now.d) + length(now.p))
    return sum(moves) if moves[-1] <= max(moves[-2] / 10, rounding) else np.inf


def proves_infeasibility(program: Program, point: Point, by: Factoring) -> bool:
    """Turn duals that have grown large into a certificate of infeasibility, and check it.

    Each step projects them onto the null space of ``A'``, and drops those of the wrong sign.
    """
    ray = np.where(program.hard, point.p, 0.0)
    nothing = np.zeros_like(point.d)
    for _ in range(_RAY_STEPS):
        if not inner(ray, program.e) > 0:
            return False
        free = np.abs(ray) > _NEGLIGIBLE * np.abs(ray).max()
        ray = _solve_on_face(program, Point(nothing, ray * free), free, by, homogeneous=True).p
        ray = np.clip(ray, program.low, program.high)
        violation = inner(ray, program.e) - inner(np.abs(ray), program.resolution)
        x_size = program.problem.y_norm + length(program.e[program.e * ray > 0])
        if is_certificate(violation, length(program.adjoint(ray)), length(ray), x_size):
            return True
    return False


def distance_to_solved(program: Program, by: Factoring) -> float | None:
    """Return how far ``y`` is from an input that is its own answer, if rounding suggests one.

    A tiny violation may be rounding, or a gentle curve on a large offset that the answer has to
    straighten. Putting the rows in doubt on their bounds tells the two apart.
    """
    e = program.e
    pushed = program.first_step[0]
    violation = np.abs(e[pushed]).max(initial=0)
    if (
        program.force is not None
        or program.logs.size
        or not 0 < violation <= UNMOVED * EPS * np.abs(program.problem.y).max()
    ):
        return None
    free = np.abs(e) <= np.maximum(_IN_DOUBT * violation, program.resolution)
    start = Point(np.zeros(program.A.shape[1]), np.zeros_like(e))
    for _ in range(_RAY_STEPS):
        d = _solve_on_face(program, start, free, by).d
        left = np.abs(np.clip(e + program.forward(d), program.low, program.high))
        missed = left > np.maximum(violation, program.resolution)
        if not missed.any():
            return length(d)
        free |= missed
    return np.inf

"""Sparse problems by PIQP's interior-point method, which comes with the ``fast`` extra.

We take its point only as a guess of the active rows, and ignore its status, since its tolerances
are not ours.
"""

from collections.abc import Iterator
from functools import cache
from importlib import import_module

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ...._backends.arrays import Array, Matrix
from ... import costs
from . import piqp_call
from .program import Point, Program
from .tuning import FITTED


@cache
def has_libraries() -> bool:
    try:
        import_module("piqp")
        import_module("qdldl")
    except ImportError:
        return False
    return True


def _penalties(program: Program, rows: Array, scale: float) -> tuple[Matrix, Array, Array, Array]:
    """Return variables that absorb the values of these rows at the cost of their functions.

    Each has a column, a quadratic and a linear cost, and a lower bound. Rows that are constraints
    need none.
    """
    low = program.low[rows]
    high = program.high[rows]
    curvature = program.curvature[rows]
    up, down, bent = map(np.flatnonzero, (high < np.inf, low > -np.inf, curvature > 0))
    counts = [up.size, down.size, bent.size]
    at = np.concatenate([up, down, bent])
    signs = np.repeat([-1.0, 1.0, -1.0], counts)
    columns = sp.csc_array((signs, at, np.arange(at.size + 1)), (rows.size, at.size))
    quadratic = np.append(np.zeros(up.size + down.size), 1 / curvature[bent])
    linear = np.concatenate([high[up], -low[down], np.zeros(bent.size)]) / scale
    return columns, quadratic, linear, np.repeat([0.0, 0.0, -np.inf], counts)


def solve_by_piqp(program: Program, scale: float, tolerance: float) -> Point:
    """Return PIQP's point. `scale` is the unit of ``d`` that it sees."""
    A = sp.csr_array(program.A)
    e = program.e / scale
    low = program.low
    high = program.high
    one_sided = program.hard & ((low == 0) | (high == 0))
    equal = np.flatnonzero(~one_sided)
    unequal = np.flatnonzero(one_sided & (np.abs(e) < FITTED.far))
    # The two bounds of an entry share one of PIQP's rows.
    _, first, shared = np.unique(program.entry[unequal], return_index=True, return_inverse=True)
    is_upper = low[unequal] == 0
    limits = np.array([[-np.inf], [np.inf]]).repeat(first.size, axis=1)
    limits[is_upper * 1, shared] = -e[unequal]

    n = A.shape[1]
    equalities = A[equal].tocsc()
    inequalities = A[unequal[first]].tocsc()
    quadratic = np.ones(n)
    linear = np.zeros(n) if program.force is None else program.force / scale
    least = None
    if not program.hard[equal].all():
        columns, curvatures, slopes, bounds = _penalties(program, equal, scale)
        quadratic = np.append(quadratic, curvatures)
        linear = np.append(linear, slopes)
        least = np.append(np.full(n, -np.inf), bounds)
        equalities = sp.hstack([equalities, columns], format="csc")
        inequalities.resize(first.size, linear.size)
    every = np.arange(linear.size + 1)
    cost = sp.csc_array((quadratic, every[:-1], every))

    long = program.system.quasidefinite.flops > costs.PIQP_INTERRUPTIBLE
    solve = piqp_call.solve_interruptibly if long else piqp_call.solve
    operands = cost, linear, equalities, -e[equal], inequalities, *limits, least
    x, of_equalities, of_inequalities = solve(operands, tolerance)
    p = np.zeros_like(e)
    p[equal] = of_equalities
    p[unequal] = of_inequalities[shared]
    d = scale * x[:n]
    p = np.clip(scale * p, low, high)
    if not np.isfinite(d.sum() + p.sum()):
        raise LinAlgError
    return Point(d, p)


def guesses(program: Program, point: Point) -> Iterator[Array]:
    """Yield guesses of the side of each dual: -1 or 1 if it is on a bound, and else 0.

    Of a row's value and the distance of its dual from a bound, the smaller is taken to vanish. But
    the two can have different scales, as for a small set far away, so we try several weights.
    """
    c = program.e + program.forward(point.d) - program.curvature * point.p
    last = None
    for weight in FITTED.weights:
        pushed = point.p + weight * c
        sides = (pushed >= program.high) * 1 - (pushed <= program.low)
        if last is None or not np.array_equal(sides, last):
            yield (last := sides)

"""Sparse problems by PIQP's interior-point method, which comes with the ``fast`` extra.

We take its point only as a guess of the active rows, and ignore its status, since its tolerances
are not ours.
"""

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ...._backends.arrays import Array, Matrix
from ... import costs
from . import piqp_call
from .program import Point, Program

#: Takes the operands of PIQP's `setup`, and returns what `piqp_call.solve` does.
Solve = Callable[[tuple[object, ...]], tuple[Array, Array, Array]]

#: PIQP does not see bounds that are this many units away, since they would ruin its start. If one
#: matters after all, the active-set steps or the next attempt bring it back.
_FAR = 1e6
_WEIGHTS = (1.0, 1e3, 1e6, 1e-3)


@cache
def has_libraries() -> bool:
    try:
        import_module("piqp")
        import_module("qdldl")
    except ImportError:
        return False
    return True


def _diagonal(entries: Array) -> Matrix:
    every = np.arange(entries.size + 1)
    return sp.csc_array((entries, every[:-1], every))


def _primal(program: Program, scale: float, rows: Array, solve: Solve) -> tuple[Array, Array]:
    """Return ``d`` and the duals of these `rows`, which are all constraints, over `scale`."""
    A = sp.csr_array(program.A)
    e = program.e / scale
    one_sided = _is_one_sided(program)[rows]
    equal = rows[~one_sided]
    unequal = rows[one_sided]
    # The two bounds of an entry share one of PIQP's rows.
    _, first, shared = np.unique(program.entry[unequal], return_index=True, return_inverse=True)
    is_upper = program.low[unequal] == 0
    limits = np.array([[-np.inf], [np.inf]]).repeat(first.size, axis=1)
    limits[is_upper * 1, shared] = -e[unequal]
    n = A.shape[1]
    linear = np.zeros(n) if program.force is None else program.force / scale
    equalities = A[equal].tocsc(), -e[equal]
    inequalities = A[unequal[first]].tocsc(), *limits
    d, of_equalities, of_inequalities = solve(
        (_diagonal(np.ones(n)), linear, *equalities, *inequalities)
    )
    p = np.empty(rows.size)
    p[~one_sided] = of_equalities
    p[one_sided] = of_inequalities[shared]
    return d, p


def _dual(program: Program, scale: float, rows: Array, solve: Solve) -> tuple[Array, Array]:
    """Do the same for any rows. Here a penalty is one bounded variable, and needs no slack."""
    A = sp.csr_array(program.A)[rows]
    n = A.shape[1]
    cost = _diagonal(np.append(np.ones(n), program.curvature[rows]))
    linear = np.append(np.zeros(n), -program.e[rows] / scale)
    balance = sp.hstack([_diagonal(np.ones(n)), A.T], format="csc")
    pull = np.zeros(n) if program.force is None else -program.force / scale
    least = np.append(np.full(n, -np.inf), program.low[rows] / scale)
    most = np.append(np.full(n, np.inf), program.high[rows] / scale)
    both = solve((cost, linear, balance, pull, None, None, None, least, most))[0]
    return both[:n], both[n:]


def _is_one_sided(program: Program) -> Array:
    one_sided: Array = program.hard & ((program.low == 0) | (program.high == 0))
    return one_sided


def solve_by_piqp(program: Program, scale: float, tolerance: float) -> Point:
    """Return PIQP's point. `scale` is the unit of ``d`` that it sees."""
    far = _is_one_sided(program) & (np.abs(program.e) >= _FAR * scale)
    rows = np.flatnonzero(~far)
    long = program.system.quasidefinite.flops > costs.PIQP_INTERRUPTIBLE
    call = piqp_call.solve_interruptibly if long else piqp_call.solve
    pose = _primal if program.hard.all() else _dual
    d, duals = pose(program, scale, rows, lambda operands: call(operands, tolerance))
    p = np.zeros_like(program.e)
    p[rows] = duals
    p = np.clip(scale * p, program.low, program.high)
    if not np.isfinite(d.sum() + p.sum()):
        raise LinAlgError
    return Point(scale * d, p)


def guesses(program: Program, point: Point) -> Iterator[Array]:
    """Yield guesses of the side of each dual: -1 or 1 if it is on a bound, and else 0.

    Of a row's value and the distance of its dual from a bound, the smaller is taken to vanish. But
    the two can have different scales, as for a small set far away, so we try several weights.
    """
    c = program.e + program.forward(point.d) - program.curvature * point.p
    last = None
    for weight in _WEIGHTS:
        pushed = point.p + weight * c
        sides = (pushed >= program.high) * 1 - (pushed <= program.low)
        if last is None or not np.array_equal(sides, last):
            yield (last := sides)

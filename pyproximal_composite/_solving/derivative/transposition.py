"""A problem with the same solution, whose response is the transpose of the given one's.

Functions have a symmetric curvature, and stay. Any other operator becomes the transpose of its
linearisation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ..._backends.arrays import Array, VectorMap, columns_of, is_complex
from ..._model.duals import force_of_g
from ..._model.functions.base import Function
from ..._model.functions.opaque import AffineResolvent, Resolvent
from ..._model.linear.nodes import Stored
from ..._model.linear.shifted_solve import ShiftedSolver
from ..._model.memo import Memo
from ..methods.base import Toolbox
from ..solver import Solution

Solve = Callable[[Array, Any], Array]

#: The derivative of a resolvent is read column by column, up to this many.
_LARGEST = 4000
_NUDGE = 1e-6


def _by_columns(f: Function, z: Array, v: Array) -> Solve:
    """Return the resolvent of the transposed linearisation of `f`, where it takes `z` to `v`."""
    if z.size > _LARGEST or is_complex(z):
        raise ValueError(
            "the adjoint of the Jacobian needs a monotone operator that is a LinearMonotone of a "
            f"matrix, or that is real and has at most {_LARGEST} entries"
        )
    sizes = np.abs(z).max(), np.abs(v).max()
    step = float(sizes[0] / sizes[1]) if min(sizes) > 0 else 1.0
    a = z + step * v
    nudge = _NUDGE * (np.abs(a).max() or 1.0)

    def quotient(unit: Array) -> Array:
        ahead = f.prox(a + nudge * unit, step).copy()
        return np.asarray((ahead - f.prox(a - nudge * unit, step)) / (2 * nudge))

    # The graph of the operator holds the pairs (D u, (u - D u) / step).
    D = columns_of(quotient, z.size).T

    @lru_cache(maxsize=4)
    def inverse(t: float) -> VectorMap:
        return partial(lu_solve, lu_factor(D + t / step * (np.eye(z.size) - D)))

    return lambda a, t: D @ inverse(t)(a)


def _transposed(f: Function, z: Array, v: Array) -> Function:
    if f.convex:
        return f
    if isinstance(f, AffineResolvent):
        solve: Solve = ShiftedSolver(Stored(f.matrix.T.conj()), "A").solve
    else:
        solve = _by_columns(f, z, v)
    linearised = Resolvent(lambda a, t: z + solve(a - z - t * v, t), "the derivative")
    linearised.opaque = False
    linearised.complex_parameters = f.complex_parameters
    return linearised


def transposed(solution: Solution) -> Solution:
    problem = solution.problem
    x = solution.x
    pairs = zip(problem.blocks, solution.iterate.duals, strict=True)
    functions = [_transposed(block.function, block.argument(x).copy(), v) for block, v in pairs]
    g = problem.g and _transposed(problem.g, x, force_of_g(problem, solution.iterate.duals, x))
    form = problem.form.with_functions(g, functions)
    problem = replace(problem, form=form, g=g, blocks=form.blocks)
    return solution._replace(tools=Toolbox(form, Memo()), problem=problem)

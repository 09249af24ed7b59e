"""Evidence of the error of a prox that we cannot see into.

If ``v`` is a subgradient at ``z``, every prox takes ``z + t v`` to ``z``. An iteration that stops
early does not, and the miss shows about how far off it is. A fixed point of such a prox would
otherwise look like an exact answer.
"""

from collections.abc import Sequence

from ..._backends.arrays import Array, Values, epsilon
from ..._backends.space import Space
from ..._model.functions.base import Function
from ..._model.problem import Problem
from .proof import BlockState

#: The steps at which the pair is tried, as parts of the step that gave it.
_STEPS = (0.25, 2.0)
#: The miss only samples the error, so it counts this many times.
_SAFETY = 4
_ROUNDINGS = 32


def _miss(f: Function, z: Array, move: Array, step: Values, space: Space) -> float:
    """Estimate the error of `z` as the prox of ``z + move``, beyond rounding."""
    worst = space.norm(f.nearest(z) - z) if f.leaves_domain else 0.0
    for share in _STEPS:
        pushed = z + share * move
        again = f.prox(pushed, share * step)
        rounding = max(epsilon(z.dtype), epsilon(again.dtype) if again.dtype.kind in "fc" else 0.0)
        miss = space.norm(again - z) - _ROUNDINGS * rounding * space.norm(pushed)
        worst = max(worst, miss / min(share, 1.0))
    return worst


def prox_error(
    problem: Problem, states: Sequence[BlockState], x: Array, g_move: Array | None, g_step: Values
) -> float:
    """Estimate how far inexact proxes may have moved `x`, which is the prox of ``x + g_move``."""
    error = 0.0
    for block, state in zip(problem.blocks, states, strict=True):
        if block.function.opaque:
            miss = _miss(block.function, state.z, state.u, 1 / state.mu, block.map.range)
            error += miss / (block.map.norm or 1.0)
    if problem.g is not None and problem.g.opaque and g_move is not None:
        error += _miss(problem.g, x, g_move, g_step, problem.space)
    return _SAFETY * error

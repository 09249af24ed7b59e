"""Measuring the output of a step: its residual, its rounding, and a bound if there is one."""

import math
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, epsilon, inner
from .._model.formulation import Block
from .._model.problem import Problem
from .evidence import proof
from .evidence.finish import ROUNDING, UNMOVED, condition
from .evidence.infeasibility import VANISHED
from .progress import Progress
from .step import Step, balanced_steps

#: The residual lies on small-norm rows if lifting them into view makes it this many times larger.
_SMALL_ROW = 10
#: A residual that changes by less than this part between two measurements has levelled off.
LEVEL = 0.05
#: One that has levelled off within this many roundings is rounding too, from longer sums.
_STUCK_ROUNDINGS = 16
#: A large dual adds its own rounding, up to this many. One that grows without limit would otherwise
#: come to excuse the very residual that drives it.
_DUAL_ROUNDINGS = 1000


class Measurement(NamedTuple):
    progress: Progress
    #: ``C x + b - z`` for each block.
    residuals: list[Array]
    #: Whether the residual lies mostly on rows far shorter than the rest.
    on_small_rows: bool = False


def scaled_residual_of(block: Block, r: Array) -> Array:
    """Return a residual in the units of ``x``, with its small-norm rows raised."""
    gains = 1.0 if block.map.row_gains is None else block.map.row_gains
    return r * (gains / (block.map.norm or 1.0))


def cold_residual_of(problem: Problem, mus: list[float] | None = None) -> float:
    """Return the scaled residual of a cold start. A NaN raises an error that names its source."""
    step = Step(problem, mus or balanced_steps(problem))
    u = [block.map.zeros() for block in problem.blocks]
    with np.errstate(over="ignore", invalid="ignore"):
        step(u)
        each = zip(problem.blocks, u, strict=True)
        square = sum(block.map.range.norm(scaled_residual_of(block, r)) ** 2 for block, r in each)
    if not math.isfinite(square):
        step.blame()
    return math.sqrt(square)


def measure(
    step: Step,
    u: list[Array],
    slater_point: proof.SlaterPoint | None = None,
    last_residual: float = math.inf,
) -> Measurement:
    """Measure ``x(u)``, where `u` is the output of the `last` step."""
    problem = step.problem
    tau = step.problem.largest_tau
    g = problem.g
    blocks = problem.blocks
    space = problem.space
    adjoint_term = step.adjoint_term(u)
    adjoint_norm = space.norm(adjoint_term)
    adjoint_term = adjoint_term.copy() if slater_point and g else adjoint_term
    x = step.primal(u, adjoint_term).copy()
    displacement = space.norm(problem.y - x)
    precision = max(epsilon(x.dtype), step.precision)
    x_size = problem.y_norm + displacement + (math.sqrt(space.sum(g.magnitude**2)) if g else 0.0)

    # The reach is tau |C| |v|. The sizes are those of the terms of x and c, in the units of x.
    residuals = []
    states = []
    squares = np.zeros(4)
    sizes = x_size
    for k, (block, mu, part, z) in enumerate(zip(blocks, step.mus, u, step.points, strict=True)):
        linear = block.map
        c = step.argument(k, x)
        # An operator may reuse its buffer, and several blocks may share an operator.
        c = c if k == len(blocks) - 1 else c.copy()
        residuals.append(r := c - z)
        local = [inner(r, r), inner(part, part), inner(c, c) + block.function.magnitude**2]
        r2, u2, c2 = linear.range.sums(np.array(local)).tolist()
        plain = raised = r2 / (linear.norm or 1.0) ** 2
        if linear.row_gains is not None:
            raised = linear.range.norm(scaled_residual_of(block, r)) ** 2
        c_size = linear.norm * x_size + math.sqrt(c2)
        v_norm = mu * math.sqrt(u2)
        states.append(
            proof.BlockState(c, z, part, mu, v_norm, ROUNDING * linear.precision * c_size)
        )
        squares += r2, plain, raised, (tau * linear.norm * v_norm) ** 2
        sizes = sizes + tau * linear.norm * mu * c_size
        precision = max(precision, linear.precision)
    residual, plain_residual, scaled_residual, dual_scale = np.sqrt(squares).tolist()
    if not math.isfinite(residual + displacement + dual_scale):
        step.blame()
        return Measurement(Progress.diverged(x), residuals)

    rounding = ROUNDING * precision * (sizes + math.sqrt(len(blocks)) * dual_scale)
    progress = Progress(
        x, displacement, residual, precision=precision, scaled_residual=scaled_residual
    )
    progress.rounding_error = condition(dual_scale, adjoint_norm, precision) * max(
        rounding, scaled_residual
    )
    # A dual that C' takes to zero demands nothing. The quotient would be noise over noise.
    if displacement <= UNMOVED * precision * x_size and adjoint_norm > VANISHED * dual_scale:
        progress.implied_move = tau * step.dot(u, residuals) / adjoint_norm
    level = residual > (1 - LEVEL) * last_residual
    roundings = (_STUCK_ROUNDINGS if level else 1) + min(
        dual_scale / (sizes or 1.0), _DUAL_ROUNDINGS
    )
    progress.at_rounding = scaled_residual <= roundings * precision * sizes

    bounds = [proof.by_spectrum(problem, residual, rounding)]
    if slater_point is not None:
        bounds.append(proof.by_slater_point(problem, states, x, adjoint_term, slater_point))
    elif problem.form.certified:
        bounds.append(proof.by_gap(problem, states))
    bound, floor = map(min, zip(*bounds, strict=True))
    if bound < math.inf:
        progress.bound = bound + rounding
        progress.floor = floor + rounding
    else:
        progress.scaled_residuals = list(map(scaled_residual_of, blocks, residuals))
    return Measurement(progress, residuals, scaled_residual > _SMALL_ROW * plain_residual)

"""The error of the step's output: by the duality gap, or by the residual."""

import math
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, epsilon, inner
from .._model.formulation import Block
from .._model.problem import Problem
from .step import Step
from .stopping import Progress

#: Rounding errors are taken as this many units of precision, times the sizes involved.
_ROUNDING = 4


class Measurement(NamedTuple):
    progress: Progress
    #: ``C x + b - z`` for each block.
    residuals: list[Array]
    #: Whether the residual lies mostly on rows far shorter than the rest.
    faint: bool = False


class _Sums(NamedTuple):
    """Quantities that add up over the blocks."""

    gap: float
    gap_rounding: float
    x_rounding: float
    squared_residual: float
    #: The same over ``norm(C)^2``, which is in the units of ``x``; then with faint rows raised.
    squared_scaled: float
    squared_raised: float
    #: ``(tau norm(C) norm(v))^2``.
    squared_reach: float


def shrinkage(reach: float, pull: float, precision: float) -> float:
    """Return ``|C| |v| / |C'v|``, which stands in for an unknown condition number.

    It is capped, since a dual may also lie in the null space of a well-conditioned ``C'``.
    """
    most = precision ** (-1 / 3)
    return most if reach > most * pull else max(reach / (pull or 1.0), 1.0)


def _block_sums(
    block: Block, mu: float, tau: float, points: tuple[Array, ...], x_size: float, with_gap: bool
) -> _Sums:
    linear, (c, z, r, u) = block.map, points
    local = [inner(r, r), inner(u, u), inner(c, c) + block.function.magnitude**2]
    raised = None if with_gap or linear.row_gains is None else r * linear.row_gains
    local.append(local[0] if raised is None else inner(raised, raised))
    local += block.function.gap(c, z, mu * u) if with_gap else (0.0, 0.0)
    r2, u2, c2, raised2, gap, gap_size = linear.range.sums(np.array(local)).tolist()
    unit, gain = _ROUNDING * linear.precision, (linear.norm or 1.0) ** 2
    c_size, v_norm = linear.norm * x_size + math.sqrt(c2), mu * math.sqrt(u2)
    reach = tau * linear.norm * v_norm
    return _Sums(
        gap,
        unit * (gap_size + v_norm * c_size),
        unit * (reach + tau * linear.norm * mu * c_size),
        r2,
        r2 / gain,
        raised2 / gain,
        reach * reach,
    )


def _condition_number(problem: Problem) -> float | None:
    """Return ``norm(C) / sqrt(c)``, if ``C C' >= c I`` turns the residual into a bound."""
    block, *others = problem.blocks
    applies = not (others or problem.g) and problem.form.kind.uniform_tau and block.function.exact
    return block.map.norm / block.map.smallest if applies and block.map.smallest else None


def measure(step: Step, u: list[Array]) -> Measurement:
    """Find the error at ``x(u)``, where `u` is the output of the `last` step."""
    problem, tau = step.problem, step.problem.largest_tau
    g, blocks, space = problem.g, problem.blocks, problem.space
    x = step.primal(u, measured=True).copy()
    displacement, precision = space.norm(problem.y - x), epsilon(x.dtype)
    x_size = problem.y_norm + displacement + (math.sqrt(space.sum(g.magnitude**2)) if g else 0.0)
    by_gap = (g is None or (g.exact and g.convex)) and all(
        b.map.check_adjoint and b.function.exact and b.function.finite for b in blocks
    )

    residuals, parts = [], []
    for k, (block, mu, part, z) in enumerate(zip(blocks, step.mus, u, step.points, strict=True)):
        c = step.argument(k, x)
        residuals.append(c - z)
        parts.append(_block_sums(block, mu, tau, (c, z, residuals[-1], part), x_size, by_gap))
    sums = _Sums(*map(sum, zip(*parts, strict=True)))
    residual, scaled, raised, reach = map(math.sqrt, sums[3:])
    if not math.isfinite(residual + displacement + reach):
        step.blame()
        return Measurement(Progress.diverged(x), residuals)
    rounding = sums.x_rounding + _ROUNDING * precision * x_size

    bounds = []
    if by_gap := by_gap and math.isfinite(sums.gap):
        gaps = max(sums.gap, 0.0) + sums.gap_rounding, sums.gap_rounding
        bounds.append([math.sqrt(tau * gap) + rounding for gap in gaps])
    if condition := _condition_number(problem):
        bounds.append([condition * (r + rounding) + rounding for r in (scaled, 0.0)])
    if bounds:
        error, floor = map(min, zip(*bounds, strict=True))
    else:
        condition = shrinkage(reach, step.pull_norm, precision)
        error, floor = condition * raised, condition * rounding
    settled = raised <= rounding / _ROUNDING
    progress = Progress(
        x, error, bool(bounds), floor, residual, displacement, settled, None, by_gap
    )
    return Measurement(progress, residuals, raised > 10 * scaled)

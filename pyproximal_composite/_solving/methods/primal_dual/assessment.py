"""Measuring a primal point and a dual that need not belong together."""

import math
from typing import NamedTuple

from ...._backends.arrays import Array, Values, epsilon, inner
from ...._model.problem import Problem
from ...evidence import proof
from ...evidence.filling import Filling
from ...evidence.finish import ROUNDING, condition
from ...measurement import scaled_residual_of
from ...progress import Progress
from ...step import balanced_steps

#: Where there is a gap, the dual step that finds a subgradient pair is this much shorter than an
#: iteration's, so that it hardly disturbs the dual.
_GENTLE = 1e-2
#: The optimality conditions hold to rounding within this many roundings of their terms.
_ROUNDINGS = 16
#: What the missing entries add to the bound is a worst case, so only these parts of it count.
_BOX_SHARE = 0.3
_REPAIR_SHARE = 0.03
_SPREAD_SHARE = 0.2


class Primal(NamedTuple):
    """A point, ``tau`` times a subgradient of ``g`` there, and its arguments ``C x + b``."""

    x: Array
    s: Array | None
    arguments: list[Array]


class Assessment(NamedTuple):
    progress: Progress
    duals: list[Array]
    residuals: list[Array]
    #: Squared errors. A larger dual step reduces the first, and a smaller one the second.
    dual_error: float
    primal_error: float
    #: The bound that would hold if the missing entries were at their optimum.
    partial_bound: float


def primal_of(problem: Problem, x: Array, s: Array | None, step: Values) -> Primal:
    """Return the nearby point at which ``g`` has a subgradient that is near `s`."""
    if problem.g is not None and s is not None:
        pushed = x + step * s
        x = problem.g.prox(pushed, problem.largest_tau * step).astype(x.dtype)
        s = (pushed - x) / step
    return Primal(x, s, [block.argument(x).copy() for block in problem.blocks])


def adjoint_term_of(problem: Problem, duals: list[Array]) -> Array:
    """Return ``max(tau) C'v``."""
    first, *others = (
        problem.largest_tau * block.map.adjoint(v)
        for block, v in zip(problem.blocks, duals, strict=True)
    )
    return sum(others, first)


def _bound(problem: Problem, gap: float, e: Array) -> float:
    """Solve the inequality of `filling` for the error."""
    scaled = e if isinstance(problem.tau, float) else problem.known(e) * problem.tau
    square = problem.space.dot(e, scaled) / (1.0 if scaled is e else problem.largest_tau)
    return math.sqrt(max(gap, 0.0) + square / 4) + math.sqrt(square) / 2


def assess(
    problem: Problem,
    primal: Primal,
    duals: list[Array],
    dual_step_scale: float,
    filling: Filling | None,
) -> Assessment:
    """Measure `primal` against `duals`."""
    x, s, arguments = primal
    space = problem.space
    tau = problem.largest_tau
    has_duality_gap = problem.form.has_duality_gap
    moved = x - problem.y
    displacement = space.norm(problem.known(moved))
    x_size = problem.y_norm + space.norm(x)
    precision = max(epsilon(x.dtype), *(block.map.precision for block in problem.blocks))
    mus = balanced_steps(problem, dual_step_scale * (_GENTLE if has_duality_gap else 1))
    states = []
    residuals = []
    scaled_residuals = []
    duals = list(duals)
    square = 0.0
    dual_scale = 0.0
    settled = True
    for k, (block, mu, c) in enumerate(zip(problem.blocks, mus, arguments, strict=True)):
        linear = block.map
        u = duals[k] / mu + c
        z = block.function.prox(u, 1 / mu).astype(c.dtype)
        u -= z
        duals[k] = mu * u
        residuals.append(c - z)
        scaled_residuals.append(scaled_residual_of(block, residuals[k]))
        v_norm = linear.range.norm(duals[k])
        c_size = linear.norm * x_size + linear.range.norm(c)
        slack = ROUNDING * precision * (c_size + block.function.magnitude)
        states.append(proof.BlockState(c, z, u, mu, v_norm, slack))
        settled &= linear.range.norm(residuals[k]) <= slack
        square += linear.range.dot(scaled_residuals[k], scaled_residuals[k])
        dual_scale += tau * linear.norm * v_norm
    adjoint_term = adjoint_term_of(problem, duals)
    own = problem.weights * moved if s is None else problem.weights * moved + s
    e = own + adjoint_term
    g_gap = (0.0, 0.0)
    if problem.g is not None and problem.form.certified:
        # The dual's own primal point comes with a better subgradient of g.
        pushed = problem.y - adjoint_term / problem.weights
        nearby = problem.g.prox(pushed, problem.tau)
        e = problem.weights * (x - nearby)
        local = problem.g.gap(x, nearby, (pushed - nearby) / problem.tau)
        g_gap = space.sum(tau * local[0]), space.sum(tau * ROUNDING * precision * local[1])
    e_norm = space.norm(e)
    adjoint_norm = space.norm(adjoint_term)
    if not math.isfinite(square + e_norm):
        return Assessment(Progress.diverged(x), duals, residuals, 1.0, 1.0, math.inf)

    each = zip(problem.blocks, residuals, strict=True)
    progress = Progress(x, displacement, math.hypot(*(b.map.range.norm(r) for b, r in each)))
    sizes = x_size + dual_scale + space.norm(own)
    progress.precision = precision
    progress.scaled_residual = math.sqrt(square) + e_norm / (1 + dual_step_scale)
    progress.scaled_residuals = [*scaled_residuals, e / (1 + dual_step_scale)]
    progress.at_rounding = math.sqrt(square) + e_norm <= _ROUNDINGS * precision * sizes
    rounding = ROUNDING * precision * sizes
    progress.rounding_error = condition(dual_scale, adjoint_norm, precision) * _ROUNDINGS * rounding
    if not has_duality_gap:
        errors = square * (dual_scale / (x_size - problem.y_norm or 1.0)), e_norm**2
        return Assessment(progress, duals, residuals, *errors, math.inf)

    gap, gap_rounding = (tau * part for part in proof.gap_at(problem, states, arguments))
    # Once the residuals are rounding, so is their gap, however large a heavy weight makes it.
    noise = max(gap, 0.0) if settled else 0.0
    gap = gap + g_gap[0]
    gap_rounding = gap_rounding + g_gap[1]
    known = problem.known(e)
    partial = _bound(problem, gap + gap_rounding, e) + rounding
    primal_error = space.dot(known, known)
    progress.floor = math.sqrt(gap_rounding + noise) + rounding
    if filling is None:
        progress.bound = partial
        return Assessment(progress, duals, residuals, abs(gap), primal_error, partial)

    loose = e - known
    progress.partial_bound = partial
    if filling.box is not None:
        worst, more = filling.worst_product(loose, x, rounding)
        progress.bound = _bound(problem, gap + gap_rounding + worst + more, e) + rounding
        progress.floor = math.sqrt(gap_rounding + noise + more) + rounding
        primal_error += _BOX_SHARE * abs(worst)
    elif filling.pivots is not None:
        mended = filling.repaired(duals, adjoint_term / tau)
        e = own + adjoint_term_of(problem, mended)
        # What is left on the missing entries must be rounding, and counts as such.
        if space.norm(e - problem.known(e)) <= rounding:
            terms = zip(problem.blocks, arguments, mended, strict=True)
            whole = tau * sum(b.function.value(c) - inner(v, c) for b, c, v in terms)
            progress.bound = _bound(problem, whole + 2 * gap_rounding, e) + rounding
            primal_error += _REPAIR_SHARE * max(whole - gap, 0.0)
    else:
        # The gap answers for all but the missing entries, so only they are left to an estimate.
        progress.scaled_residual = space.norm(loose)
        progress.scaled_residuals = [*(d[:0] for d in scaled_residuals), loose]
        progress.cold_residual = adjoint_norm
        filled = x - problem.known(x)
        count = space.sum(int(problem.form.spec.xp.sum(problem.missing)))
        spread = space.dot(filled, filled) - abs(space.total(filled)) ** 2 / count
        primal_error += _SPREAD_SHARE * progress.scaled_residual * math.sqrt(max(spread, 0.0))
    return Assessment(progress, duals, residuals, abs(gap), primal_error, partial)

"""Measuring a primal point and a dual that need not belong together."""

import math
from functools import partial
from typing import NamedTuple

from ...._backends.arrays import Array, Values, epsilon
from ...._model.problem import Problem
from ...evidence import proof
from ...evidence.filling import Filling, mismatch_of
from ...evidence.inexactness import prox_error
from ...evidence.measurement import Gap, Measurement, Residual
from ...evidence.progress import ROUNDING
from ...step import adjoint_term_of, balanced_steps
from ..residuals import residuals_of, scaled_residual_of
from . import tuning


class Primal(NamedTuple):
    """A point, ``tau`` times a subgradient of ``g`` there, and its arguments ``C x + b``."""

    x: Array
    s: Array | None
    arguments: list[Array]


class Check(NamedTuple):
    measured: Measurement
    duals: list[Array]
    residuals: list[Array]
    #: Squared errors. A larger dual step reduces the first, and a smaller one the second.
    dual_error: float = 1.0
    primal_error: float = 1.0
    #: If the blocks with a dual step are to share it unequally: the error of each one's dual.
    block_errors: tuple[float, ...] = ()


def primal_of(problem: Problem, x: Array, s: Array | None, step: Values) -> Primal:
    """Return the nearby point at which ``g`` has a subgradient that is near `s`."""
    if problem.g is not None and s is not None:
        pushed = x + step * s
        x = problem.g.prox(pushed, problem.largest_tau * step).astype(x.dtype)
        s = (pushed - x) / step
    return Primal(x, s, [block.argument(x).copy() for block in problem.blocks])


def _subgradient_pairs(
    problem: Problem, arguments: list[Array], duals: list[Array], mus: list[float]
) -> tuple[list[Array], list[Array]]:
    """Take one dual step, and return its points and its scaled duals."""
    points = []
    scaled_duals = []
    for block, c, v, mu in zip(problem.blocks, arguments, duals, mus, strict=True):
        u = v / mu + c
        z = block.function.prox(u, 1 / mu).astype(c.dtype)
        u -= z
        points.append(z)
        scaled_duals.append(u)
    return points, scaled_duals


def _spread(problem: Problem, x: Array) -> float:
    """Return the norm of the missing entries of `x`, less their mean."""
    space = problem.space
    filled = x - problem.known(x)
    count = space.sum(int(problem.form.spec.xp.sum(problem.missing)))
    return math.sqrt(max(space.dot(filled, filled) - abs(space.total(filled)) ** 2 / count, 0.0))


def check(
    problem: Problem,
    primal: Primal,
    duals: list[Array],
    dual_step_scale: float,
    filling: Filling | None,
    cold_residual: float,
) -> Check:
    """Measure `primal` against `duals`."""
    x, s, arguments = primal
    space = problem.space
    tau = problem.largest_tau
    has_duality_gap = problem.form.has_duality_gap
    moved = x - problem.y
    displacement = space.norm(problem.known(moved))
    x_norm = space.norm(x)
    x_size = problem.data_norm + x_norm
    mus = balanced_steps(
        problem, dual_step_scale * (tuning.FITTED.gentle if has_duality_gap else 1)
    )
    points, scaled_duals = _subgradient_pairs(problem, arguments, duals, mus)
    found = residuals_of(problem, x_size, arguments, points, scaled_duals, mus)
    duals = [mu * u for mu, u in zip(mus, scaled_duals, strict=True)]
    precision = max(epsilon(x.dtype), found.precision)

    adjoint_term = adjoint_term_of(problem, duals)
    own = problem.weights * moved if s is None else problem.weights * moved + s
    e = own + adjoint_term
    g_gap = g_rounding = 0.0
    if problem.g is not None and problem.form.certified:
        # The dual's own primal point comes with a better subgradient of g.
        pushed = problem.y - adjoint_term / problem.weights
        nearby = problem.g.prox(pushed, problem.tau)
        e = problem.weights * (x - nearby)
        local_gap, local_size = problem.g.gap(x, nearby, (pushed - nearby) / problem.tau)
        g_gap = space.sum(tau * local_gap)
        g_rounding = space.sum(tau * ROUNDING * precision * local_size)
    e_norm = space.norm(e)
    if not math.isfinite(found.scaled + e_norm):
        return Check(Measurement.diverged(x), duals, found.arrays)

    measured = Measurement(
        x,
        displacement,
        found.norm,
        precision,
        scaled_residual=found.scaled + e_norm,
        # Relaxation keeps the iterates moving by several roundings.
        levelled=True,
        term_size=x_size + space.norm(own),
        dual_scale=found.dual_scale,
        adjoint_norm=space.norm(adjoint_term),
    )
    if problem.form.has_opaque_prox:
        inexactness = partial(prox_error, problem, found.states, x, s, tau)
        measured = measured._replace(prox_error=inexactness)
    if not has_duality_gap:
        parts = [*map(scaled_residual_of, problem.blocks, found.arrays), e / (1 + dual_step_scale)]
        norm = found.scaled + e_norm / (1 + dual_step_scale)
        watched = Residual(parts, norm, min(cold_residual, displacement))
        dual_error = found.scaled**2 * found.dual_scale / (x_norm or 1.0)
        return Check(measured._replace(watched=watched), duals, found.arrays, dual_error, e_norm**2)

    value, rounding = proof.gap_at(problem, found.states, arguments)
    gap = Gap(
        tau * value + g_gap,
        tau * rounding + g_rounding,
        precision,
        mismatch=mismatch_of(problem, e),
        # Once the residuals are rounding, so is their gap, however large a heavy weight makes it.
        noise=tau * max(value, 0.0) if found.negligible else 0.0,
    )
    known = problem.known(e)
    primal_error = space.dot(known, known)
    e_rounding = ROUNDING * precision * (measured.term_size + measured.dual_scale)
    if filling is None:
        measured = measured._replace(gaps=[gap])
    elif filling.box is not None:
        whole = filling.gap_in_box(gap, e, x, e_rounding)
        measured = measured._replace(gaps=[whole], partial_gap=gap)
        primal_error += tuning.FITTED.box_share * abs(whole.value - gap.value)
    elif filling.can_repair and (
        repaired := filling.gap_of_repaired(gap, found.states, duals, e, adjoint_term, e_rounding)
    ):
        measured = measured._replace(gaps=[repaired], partial_gap=gap)
        primal_error += tuning.FITTED.repair_share * max(repaired.value - gap.value, 0.0)
    else:
        # The gap answers for all but the missing entries, so only they are left to an estimate.
        loose = e - known
        parts = [*(r[:0].copy() for r in found.arrays), loose]
        watched = Residual(parts, space.norm(loose), measured.adjoint_norm)
        measured = measured._replace(partial_gap=gap, watched=watched)
        primal_error += tuning.FITTED.spread_share * watched.norm * _spread(problem, x)
    return Check(measured, duals, found.arrays, abs(gap.value), primal_error)

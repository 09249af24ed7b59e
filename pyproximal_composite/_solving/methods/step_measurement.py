"""Measuring the output of the fixed-point step."""

import math
from functools import partial

from ..._backends.arrays import Array, epsilon
from ..evidence import proof
from ..evidence.finish import UNMOVED
from ..evidence.inexactness import prox_error
from ..evidence.infeasibility import VANISHED
from ..evidence.measurement import LEVEL, Measurement, Residual
from ..step import Step
from .residuals import Residuals, residuals_of, scaled_residual_of


def measure(
    step: Step,
    u: list[Array],
    slater_point: proof.SlaterPoint | None = None,
    last_residual: float = math.inf,
    cold_residual: float = 0.0,
) -> tuple[Measurement, Residuals]:
    """Measure ``x(u)``, where `u` is the output of the `last` step."""
    problem = step.problem
    g = problem.g
    space = problem.space
    adjoint_term = step.adjoint_term(u)
    adjoint_norm = space.norm(adjoint_term)
    adjoint_term = adjoint_term.copy() if g and (slater_point or g.opaque) else adjoint_term
    x = step.primal(u, adjoint_term).copy()
    displacement = space.norm(problem.y - x)
    x_size = problem.data_norm + displacement + (math.sqrt(space.sum(g.magnitude**2)) if g else 0.0)
    # An operator may reuse its buffer, and several blocks may share an operator.
    arguments = [step.argument(k, x).copy() for k in range(len(u) - 1)]
    arguments.append(step.argument(len(u) - 1, x))
    found = residuals_of(problem, x_size, arguments, step.points, u, step.mus)
    if not math.isfinite(found.norm + displacement + found.dual_scale):
        step.blame()
        return Measurement.diverged(x), found

    precision = max(epsilon(x.dtype), step.precision, found.precision)
    implied_move = 0.0
    # If C' takes the dual to zero, the quotient would be noise over noise.
    if displacement <= UNMOVED * precision * x_size and adjoint_norm > VANISHED * found.dual_scale:
        implied_move = problem.largest_tau * step.dot(u, found.arrays) / adjoint_norm
    candidates = [proof.by_spectrum(problem, found.norm, precision)]
    if slater_point is not None:
        candidates.append(
            proof.by_slater_point(problem, found.states, x, adjoint_term, slater_point, precision)
        )
    elif problem.form.certified:
        candidates.append(proof.by_gap(problem, found.states, precision))
    gaps = [gap for gap in candidates if gap and gap.value < math.inf]
    parts = [] if gaps else list(map(scaled_residual_of, problem.blocks, found.arrays))
    inexactness = None
    if problem.form.has_opaque_prox:
        g_move = problem.y - adjoint_term - x if g and g.opaque else None
        inexactness = partial(prox_error, problem, found.states, x, g_move, problem.tau)
    measured = Measurement(
        x,
        displacement,
        found.norm,
        precision,
        scaled_residual=found.scaled,
        levelled=found.norm > (1 - LEVEL) * last_residual,
        term_size=x_size + found.term_size,
        dual_scale=found.dual_scale,
        adjoint_norm=adjoint_norm,
        gaps=gaps,
        watched=Residual(parts, found.scaled, cold_residual),
        implied_move=implied_move,
        prox_error=inexactness,
    )
    return measured, found

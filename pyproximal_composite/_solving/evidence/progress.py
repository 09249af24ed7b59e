"""The one place where a run's raw sums become a bound, its floor, and a verdict on rounding."""

import math
from typing import NamedTuple

from .measurement import Gap, Measurement

#: A sum is taken to be off by this many units of precision, times the size of its terms.
ROUNDING = 4
#: A residual that has levelled off within this many roundings is rounding too, from longer sums.
_LEVELLED_ROUNDINGS = 16
#: A large dual adds its own rounding, up to this many times the other terms. On an infeasible
#: problem the dual grows without limit, and with no cap any residual would pass.
_DUAL_ROUNDINGS = 1000


class Progress(NamedTuple):
    """What a measurement shows of the error of its point."""

    measured: Measurement
    #: A proved bound on ``norm(x - x*)``, and about the least that rounding lets it be.
    bound: float | None
    floor: float
    #: The bound that would hold if the missing entries were at their optimum, or 0.
    partial_bound: float
    #: Whether the optimality conditions hold to rounding, and the error that this may leave.
    at_rounding: bool
    rounding_error: float
    #: The error of rounding ``x`` to the user's dtype, which the errors above include.
    output_rounding: float
    #: What the tolerance is relative to.
    scale: float

    @property
    def displacement(self) -> float:
        return self.measured.displacement

    @property
    def residual(self) -> float:
        return self.measured.residual

    @property
    def precision(self) -> float:
        return self.measured.precision


def condition(dual_scale: float, adjoint_norm: float, precision: float) -> float:
    """Return ``|C| |v| / |C'v|``, the part of the condition number that the dual has met.

    A dual may also lie in the null space of ``C'``, where it says nothing of the conditioning. So
    the figure is capped, at a third of the digits.
    """
    most = float(precision ** (-1 / 3))
    if dual_scale > most * adjoint_norm:
        return most
    return max(dual_scale / (adjoint_norm or 1.0), 1.0)


def _bound_and_floor(gap: Gap, size: float) -> tuple[float, float]:
    """Solve ``E^2 <= gap + mismatch * E`` for the error, at a point whose terms have this size."""
    x_rounding = ROUNDING * gap.precision * size
    half = gap.mismatch / 2
    error = math.sqrt(max(gap.value, 0.0) + gap.rounding + half * half) + half
    return error + gap.distance + x_rounding, math.sqrt(gap.rounding + gap.noise) + x_rounding


def _rounding(measured: Measurement) -> tuple[bool, float]:
    """Say whether the residual is all rounding, and how far rounding may have moved ``x``."""
    if measured.solve_error is not None:
        return measured.solve_error < math.inf, measured.solve_error
    precision = measured.precision
    terms = measured.term_size
    dual = measured.dual_scale
    residual = measured.scaled_residual
    roundings = _LEVELLED_ROUNDINGS if measured.levelled else 1
    allowed = precision * (roundings * terms + min(dual, _DUAL_ROUNDINGS * terms))
    backward_error = max(ROUNDING * precision * (terms + dual), residual)
    return residual <= allowed, condition(dual, measured.adjoint_norm, precision) * backward_error


def assess(
    measured: Measurement, output_rounding: float = 0.0, scale: float | None = None
) -> Progress:
    size = measured.term_size + measured.dual_scale
    bound = floor = math.inf
    for gap in measured.gaps:
        its_bound, its_floor = _bound_and_floor(gap, size)
        bound = min(bound, its_bound)
        floor = min(floor, its_floor)
    partial_bound = partial_floor = 0.0
    if measured.partial_gap is not None:
        partial_bound, partial_floor = _bound_and_floor(measured.partial_gap, size)
    at_rounding, rounding_error = _rounding(measured)
    proved = bound < math.inf
    return Progress(
        measured,
        bound + output_rounding if proved else None,
        floor if proved else partial_floor,
        partial_bound,
        at_rounding,
        rounding_error + output_rounding,
        output_rounding,
        measured.displacement if scale is None else scale,
    )

"""The raw sums that a run reports. `progress.assess` turns them into bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from ..._backends.arrays import EPS, Array

#: A residual that changes by less than this part between two measurements has levelled off.
LEVEL = 0.05


class Gap(NamedTuple):
    """A duality gap times ``tau``, so that its root is in the units of ``x``."""

    value: float
    #: The rounding error of `value`.
    rounding: float
    #: The relative error of ``x`` in the arithmetic that computed the gap.
    precision: float
    #: The distance from ``x`` to the point at which the gap was taken.
    distance: float = 0.0
    #: The norm of ``x - y + tau C'v``, if ``x`` is not the primal point of the dual.
    mismatch: float = 0.0
    #: The part of `value` that the iteration's own rounding keeps it from removing.
    noise: float = 0.0


class GapSizes(NamedTuple):
    """The sizes of the terms of a gap that is summed over a grid."""

    #: ``tau f(c)``, and the norm of the dual's terms times that of the primal's.
    value: float
    products: float
    entries: int

    def rounding(self) -> float:
        # Adding up each line and then all lines loses about this much.
        return EPS * ((8 + math.sqrt(math.sqrt(self.entries))) * self.value + self.products)

    def noise(self, precision: float) -> float:
        """Return the gap that remains if the iterate is rounded to this `precision`."""
        return precision * (16 * self.value + self.products / 16)


class Residual(NamedTuple):
    """The residual that an estimate watches, in the units of ``x``."""

    #: One array for each block, and possibly one for ``x``.
    parts: Sequence[Array] = ()
    norm: float = math.inf
    #: The norm for a dual of zero.
    cold: float = 0.0


class ExactAnswer(NamedTuple):
    """What a direct method reports. Its `error` is all rounding."""

    x: Array
    duals: list[Array]
    displacement: float
    error: float
    residual: float = 0.0
    proved: bool = True

    def measurement(self) -> "Measurement":
        gaps = [Gap(0.0, 0.0, 0.0, self.error)] if self.proved else []
        sums = self.x, self.displacement, self.residual
        return Measurement(*sums, gaps=gaps, solve_error=self.error, finished=True)


class Measurement(NamedTuple):
    x: Array
    #: See `Problem.displacement`.
    displacement: float
    #: The residual of the optimality conditions, in the units of ``C x``, as `Result` shows it.
    residual: float
    #: The relative rounding error of the iteration.
    precision: float = EPS
    #: That residual in the units of ``x``, and whether it has levelled off.
    scaled_residual: float = math.inf
    levelled: bool = False
    #: The sizes of the primal terms that add up to it, ``tau |C| |v|``, and ``tau |C'v|``.
    term_size: float = 0.0
    dual_scale: float = 0.0
    adjoint_norm: float = 0.0
    #: Each of these proves a bound.
    gaps: Sequence[Gap] = ()
    #: The gap that would prove one if the missing entries were at their optimum.
    partial_gap: Gap | None = None
    watched: Residual = Residual()
    #: The primal step that led to `x`, in any units that stay the same during a run.
    primal_step: float = 1.0
    #: ``<v, residual> / |C'v|``, the least move of `x` that would remove the residual.
    implied_move: float = 0.0
    #: From a method that tests each row against its own rounding, in place of the sums above:
    #: how far rounding may have moved `x`, or infinity if a row fails.
    solve_error: float | None = None
    #: From a method whose own steps estimate the error, though the conditions miss rounding.
    estimate: float | None = None
    #: If a prox is opaque: estimates what its own error adds. That costs further calls to it.
    prox_error: Callable[[], float] | None = None
    #: An error that no move of `x` shows, by what else is known. That may cost further products.
    hidden_error: Callable[[], float] | None = None
    #: Whether the method has reached its own end, with nothing left to improve.
    finished: bool = False
    #: Why it cannot go on, if it has not. A stalled run's point may still be good enough.
    failure: Literal["stalled", "infeasible", "diverged"] | None = None

    @property
    def is_last(self) -> bool:
        return self.finished or self.failure is not None

    @classmethod
    def diverged(cls, x: Array) -> "Measurement":
        return cls(x, math.inf, math.inf, failure="diverged")

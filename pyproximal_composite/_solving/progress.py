"""What a method knows of its current point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._backends.arrays import EPS, Array
from .result import Status


@dataclass
class Progress:
    x: Array
    #: ``norm(y - x)``.
    displacement: float
    #: The residual of the optimality conditions, in the units of ``C x``, as `Result` shows it.
    residual: float
    #: A proved bound on ``norm(x - x*)``, and about the least that rounding lets it be.
    bound: float | None = None
    floor: float = 0.0
    #: Whether the optimality conditions hold to the rounding of the arithmetic in use.
    at_rounding: bool = False
    #: That arithmetic's relative rounding error, and the error in `x` that it may cause.
    precision: float = 0.0
    rounding_error: float = math.inf
    #: Where there is no bound: each block's residual in the units of ``x``, their joint norm, and
    #: that norm for a dual of zero.
    scaled_residuals: Sequence[Array] = ()
    scaled_residual: float = math.inf
    cold_residual: float = 0.0
    #: The bound that would hold if the missing entries were at their optimum.
    partial_bound: float = 0.0
    #: ``<v, residual> / |C'v|``, the least move of `x` that would remove the residual.
    implied_move: float = 0.0
    #: Why the method cannot go on, if it cannot. With "stalled" the rule still judges the point.
    verdict: Status | None = None
    #: The error of rounding `x` to the user's dtype. The driver adds it to the errors above.
    output_rounding: float = 0.0

    @classmethod
    def exact(cls, x: Array, displacement: float, error: float) -> "Progress":
        """Return the outcome of a direct method, whose `error` is proved and is all rounding."""
        return cls(x, displacement, 0.0, error, error, True, EPS, error, verdict="stalled")

    @classmethod
    def diverged(cls, x: Array) -> "Progress":
        return cls(x, math.inf, math.inf, verdict="diverged")

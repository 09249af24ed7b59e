"""What a solve returns, and what it says when it falls short."""

from dataclasses import dataclass, field
from typing import Literal

from .._backends.layout import UserArray
from .options import Options

Status = Literal[
    "converged",
    "fixed_budget",
    "max_iterations",
    "rounding_floor",
    "infeasible",
    "stalled",
    "diverged",
    "interrupted",
]


class ConvergenceWarning(UserWarning):
    """A prox missed its tolerance, or an iteration was given an unsafe parameter."""


@dataclass(frozen=True, eq=False)
class Result:
    """Outcome of one prox, or of one minimisation.

    Attributes
    ----------
    x : numpy.ndarray
        The computed prox or minimiser, with the shape and floating dtype of the input.
    dual : numpy.ndarray
        The dual point ``v`` in ``M(Cx + b)``, flat. The duals of a list of terms follow
        one another in the order of the list.
    converged : bool
        Whether the tolerance was met.
    status : str
        ``"converged"``, ``"fixed_budget"``, ``"max_iterations"``, ``"rounding_floor"``,
        ``"infeasible"``, ``"stalled"``, ``"diverged"`` or ``"interrupted"``.
    niter : int
        Iterations run.
    error_bound : float or None
        A proved bound on ``norm(x - x*)``, converged or not; ``None`` if there is no proof.
    residual : float
        How far ``Cx + b`` is from a point at which ``dual`` lies in ``M``, as the last step saw it.
    method : str
        Name of the method that produced ``x``.
    """

    x: UserArray = field(repr=False)
    dual: UserArray = field(repr=False)
    converged: bool
    status: Status
    niter: int
    error_bound: float | None
    residual: float
    method: str


# The messages contain no numbers, so Python shows each only once for each place of call.
_ADVICE: dict[Status, str] = {
    "max_iterations": "the prox reached its cap on iterations before its tolerance. "
    "Raise niter, or loosen rtol or atol.",
    "rounding_floor": "the prox stopped at the rounding floor, above its tolerance. "
    "The answer is as good as this precision allows. Loosen rtol or atol.",
    "infeasible": "the constraints are infeasible: no x has Cx + b in the domain of f (and x in "
    "that of g). Check the bounds and offsets. Under Poisson, a count on a row of zeros has "
    "this effect, so mask it.",
    "stalled": "the prox stopped improving before its tolerance, so the answer may be far off. "
    "The problem is too ill-conditioned for this precision: subtract a large offset from the "
    "data, or remove constraints that nearly repeat or contradict each other.",
    "diverged": "the iteration diverged. Check that f is convex (or monotone) and that C has the "
    "right adjoint.",
}

ROUGH_PROX = (
    "a prox inside the problem is not accurate enough for the tolerance: its answers for different "
    "steps disagree. Give it more iterations, check that it is the prox of a convex function, or "
    "loosen rtol or atol. If it has only a grad, check that its formulas do not overflow, and that "
    "the answer is inside its domain."
)


_UNBOUNDED = (
    "there is no minimiser: x runs off to infinity. Check the signs of linear terms, or add bounds."
)


def advice(
    status: Status,
    options: Options | None = None,
    single_precision: bool = False,
    has_quadratic: bool = True,
) -> str | None:
    """Return the warning for this status, or None if it needs none."""
    text = _ADVICE.get(status) if has_quadratic or status != "diverged" else _UNBOUNDED
    if text and options:
        text = text.replace(Options.subject, options.subject)
    if options and options.mu is not None and status in ("max_iterations", "diverged"):
        return f"{text} Leave mu unset, or keep tau * mu * norm(C)**2 near 1 and below 2."
    if single_precision and status in ("rounding_floor", "stalled"):
        return f"{text} More digits would help: use float64 for both the data and C."
    return text

"""A formulation together with one input and its step."""

import math
from functools import cached_property
from typing import NamedTuple

from .._backends.arrays import Array, Values, is_complex, namespace
from .._backends.space import Space
from .formulation import Formulation

#: Beyond these norms, squares vanish or overflow.
_SMALLEST_NORM = 1e-140
_LARGEST_NORM = 1e140
_ALL_MISSING = "no entry of y has any weight: tau is not finite, or y is masked, everywhere"
_NOT_FINITE = (
    "the input y is not finite: it holds NaN or inf. To have such entries filled in, set tau to "
    "inf there, or pass a masked array such as numpy.ma.masked_invalid(y)"
)


class Resumption(NamedTuple):
    """What a primal-dual run leaves for the next, beside its duals."""

    method: str
    x: Array
    dual_step_scale: float


def spec_of_step(tau: Values, space: Space) -> tuple[bool, bool, bool]:
    """Return `uniform_tau`, `has_missing` and `uniform_where_known`, for an `InputSpec`."""
    if isinstance(tau, float) and tau == math.inf:
        raise ValueError(_ALL_MISSING)
    if isinstance(tau, float) or space.max(float(tau.max())) < math.inf:
        return isinstance(tau, float), False, False
    least = space.min(float(tau.min()))
    return False, True, not space.any(((tau > least) & (tau < math.inf)).any())


class Problem:
    """Find ``x`` with ``y - x`` in ``tau (g + sum_i C_i' M_i (C_i . + b_i)) x``.

    Parameters
    ----------
    tau : float or array
        The step. An array is a diagonal metric, and `g` is then separable.
    precision : float
        The rounding unit of the array that the user gets, which may be coarser than that of `y`.
    hidden : int
        So many of the last entries are auxiliary, and start at their values in `y`.

    Attributes
    ----------
    missing : array of bool or None
        The entries whose step was infinite. There the attribute `y` holds a first guess, and `tau`
        the largest finite step. No norm counts them.
    """

    def __init__(
        self, form: Formulation, y: Array, tau: Values, precision: float = 0.0, hidden: int = 0
    ) -> None:
        self.form = form
        self.y = y
        self.tau = tau
        self.output_precision = precision
        self.g, self.blocks, self.space = g, _, space = form.g, form.blocks, form.space
        self.missing: Array | None = None
        self.resumption: Resumption | None = None
        if form.spec.has_missing:
            y = self._fill_missing(hidden)
        self.y_norm = space.norm(y)
        tau = self.tau
        self.largest_tau = tau if isinstance(tau, float) else space.max(float(tau.max()))
        if not math.isfinite(self.y_norm) and not space.finite(y):
            raise ValueError(_NOT_FINITE)
        if not self.y_norm < _LARGEST_NORM:
            raise ValueError("the input y is too large: its squares overflow. Rescale the problem")
        vanishing = self.y_norm < _SMALLEST_NORM and space.any(y.any())
        #: The error that could go unseen because its square underflows.
        self.underflow = _SMALLEST_NORM if vanishing else 0.0
        if g is not None and g.real_only and is_complex(y):
            raise ValueError("g is defined for real values only, but y is complex")
        if g is not None and g.complex_parameters and not is_complex(y):
            raise ValueError("g has complex parameters, but y is real; pass a complex y")

    def _fill_missing(self, hidden: int) -> Array:
        """Make `y` and `tau` finite, and return the data with zeros where they are missing."""
        xp = namespace(self.y)
        space = self.space
        self.missing = missing = xp.isinf(self.tau)
        known = xp.where(missing, 0, self.y)
        count = space.sum(int((~missing).sum()))
        if not count:
            raise ValueError(_ALL_MISSING)
        if space.finite(known):
            visible = xp.arange(missing.size) < missing.size - hidden
            guess = space.total(known) / count
            self.y = xp.where(missing & visible, guess, self.y).astype(known.dtype, copy=False)
        self.tau = xp.where(
            missing, space.max(float(xp.where(missing, 0, self.tau).max())), self.tau
        )
        return known

    def known(self, x: Array) -> Array:
        """Return `x` with zeros at the missing entries."""
        return x if self.missing is None else namespace(x).where(self.missing, 0, x)

    @cached_property
    def weights(self) -> Values:
        """The weight of each entry of `y`. It is at least 1, or 0 for a missing entry."""
        return 1.0 if isinstance(self.tau, float) else self.known(self.largest_tau / self.tau)

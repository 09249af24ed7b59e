"""A formulation together with one input and its step."""

import math

from .._backends.arrays import Array, Values, is_complex
from .formulation import Formulation

#: Beyond these norms, squares vanish or overflow.
_SMALLEST_NORM, _LARGEST_NORM = 1e-140, 1e140


class Problem:
    """Find ``x`` with ``y - x`` in ``tau (g + sum_i C_i' M_i (C_i . + b_i)) x``.

    Parameters
    ----------
    tau : float or array
        The step. An array is a diagonal metric, and `g` is then separable.
    precision : float
        The rounding unit of the array that the user gets, which may be coarser than that of `y`.
    """

    def __init__(self, form: Formulation, y: Array, tau: Values, precision: float = 0.0) -> None:
        self.form, self.y, self.tau, self.output_precision = form, y, tau, precision
        self.g, self.blocks, self.space = g, _, space = form.g, form.blocks, form.space
        self.y_norm = space.norm(y)
        self.largest_tau = tau if isinstance(tau, float) else space.max(float(tau.max()))
        if not math.isfinite(self.y_norm) and not space.finite(y):
            raise ValueError("the input y is not finite: it holds NaN or inf")
        if not self.y_norm < _LARGEST_NORM:
            raise ValueError("the input y is too large: its squares overflow. Rescale the problem")
        vanishing = self.y_norm < _SMALLEST_NORM and space.any(y.any())
        #: The error that could go unseen because its square underflows.
        self.underflow = _SMALLEST_NORM if vanishing else 0.0
        if g is not None and g.real_only and is_complex(y):
            raise ValueError("g is defined for real values only, but y is complex")
        if g is not None and g.complex_parameters and not is_complex(y):
            raise ValueError("g has complex parameters, but y is real; pass a complex y")

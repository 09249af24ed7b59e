"""Calling the user's value and gradient, which may fail outside their domain."""

import math
from collections.abc import Callable

import numpy as np

from ...._backends.arrays import EPS, Array, epsilon, is_complex
from ...._backends.transfer import to_numpy

#: A function may report a point outside its domain by raising one of these.
_OUTSIDE = (ValueError, ArithmeticError, AssertionError)


class Oracle:
    """The function `name`, on flat NumPy arrays. Its domain is where both answers are finite.

    Attributes
    ----------
    precision : float
        The rounding of the gradient, as far as that has shown.
    failure : Exception or None
        The last exception that was taken to mean a point outside the domain.
    """

    def __init__(
        self, value: Callable[[Array], float], gradient: Callable[[Array], Array], name: str
    ) -> None:
        self._value = value
        self._gradient = gradient
        self.name = name
        self.precision = EPS
        self.failure: Exception | None = None

    def value(self, z: Array) -> float:
        """Return the value, which is infinite outside the domain."""
        try:
            answer = to_numpy(self._value(z.copy()))
        except _OUTSIDE as failure:
            self.failure = failure
            return math.inf
        if answer.size != 1 or answer.dtype.kind not in "biufc":
            raise TypeError(f"the value of {self.name} must be one number, got {answer!r}")
        # PyProximal's indicators say False outside their sets.
        is_outside = answer.dtype == bool or not np.isfinite(answer).all()
        return math.inf if is_outside else float(answer.real.item())

    def gradient(self, z: Array) -> Array:
        """Return the gradient in double precision. Outside the domain it may be anything."""
        try:
            given = self._gradient(z.copy())
        except _OUTSIDE as failure:
            self.failure = failure
            return np.full_like(z, math.nan)
        # A masked entry has no data, so it does not pull.
        answer = to_numpy(np.ma.filled(given, 0) if np.ma.isMaskedArray(given) else given)
        if answer.dtype.kind not in "iufc":
            raise TypeError(f"the grad of {self.name} must return an array, got {answer!r}")
        if answer.size != z.size:
            raise ValueError(f"the grad of {self.name} returned {answer.size} entries for {z.size}")
        if answer.dtype.kind in "fc":
            self.precision = max(self.precision, epsilon(answer.dtype))
        return answer.astype(np.result_type(answer, z)).ravel()

    def gradient_inside(self, z: Array) -> Array | None:
        """Return the gradient, or None outside the domain."""
        if self.value(z) == math.inf:
            return None
        gradient = self.gradient(z)
        return gradient if np.isfinite(gradient).all() else None

    def overflows(self, z: Array) -> bool:
        """Say whether NumPy runs out of range or of digits there, as in ``log(1 - expit(40))``."""
        faults = []
        with np.errstate(over="call", divide="call", call=lambda *fault: faults.append(fault)):
            self.value(z)
            self.gradient(z)
        return bool(faults)

    def find_precision(self, z: Array) -> None:
        """See whether the gradient rounds its argument to single precision."""
        rounded = z.astype("F" if is_complex(z) else "f")
        gradient = self.gradient(z)
        coarse = epsilon(rounded.dtype)
        is_blind = (self.gradient(rounded.astype(z.dtype)) == gradient).all()
        if is_blind and (self.gradient(z * (1 + 4 * coarse)) != gradient).any():
            self.precision = max(self.precision, coarse)

    def not_convex(self) -> ValueError:
        return ValueError(
            f"{self.name} is not convex: its grad decreases along some line. If it does so only "
            "beyond the domain that you mean, make the value inf there"
        )

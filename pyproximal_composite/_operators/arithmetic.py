"""The signs ``+`` and ``*`` on every function of the package."""

from collections.abc import Callable
from numbers import Number
from typing import Any, ClassVar

from pyproximal import ProxOperator

from .._backends.tensors import uncompiled, value_of
from .._reading.inputs import as_array, number


def _is_function(value: object) -> bool:
    return hasattr(value, "prox") or hasattr(value, "proxdual")


def _is_zero(value: object) -> bool:
    """Say whether it is the number with which Python's ``sum`` begins."""
    return isinstance(value, Number) and value == 0  # type: ignore[comparison-overlap]


class Arithmetic(ProxOperator):  # type: ignore[misc]
    """A function whose multiples and sums are functions of this package again."""

    #: The classes of the results. They are built on this one, so `expressions` sets them.
    _multiple: ClassVar[Callable[..., "Arithmetic"]]
    _with_linear_term: ClassVar[Callable[..., "Arithmetic"]]
    _sum: ClassVar[Callable[..., Any]]

    # NumPy then leaves ``array + P`` and ``array * P`` to the methods below.
    __array_ufunc__ = None

    @uncompiled
    def postcomposition(self, sigma: Any) -> Any:
        """Return the multiple ``sigma * P``, for a number or a tensor that is not negative."""
        return Arithmetic._multiple(self, sigma)

    def affine_addition(self, v: Any) -> Any:
        """Return ``P + v``, which is the function plus the linear term ``<v, x>``."""
        return Arithmetic._with_linear_term(self, v)

    def _summands(self) -> list[object]:
        """Return the functions that it brings into a longer sum."""
        return [self]

    @uncompiled
    def __add__(self, other: Any) -> Any:
        if _is_function(other):
            return Arithmetic._sum([*self._summands(), other])
        if _is_zero(other):
            return self
        if isinstance(other, Number) or hasattr(other, "matvec") or other is None:
            raise TypeError(
                "only a function, or an array as a linear term, can be added to a function, got "
                f"{type(other).__name__}"
            )
        return self.affine_addition(other)

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __sub__(self, other: Any) -> Any:
        if _is_function(other):
            raise ValueError("a function cannot be subtracted, since the result is not convex")
        return self + (other if isinstance(other, Number) else -as_array(other, "the linear term"))

    def __mul__(self, weight: Any) -> Any:
        # PyProximal makes a chain of two functions, in the reflected method.
        return NotImplemented if _is_function(weight) else self.postcomposition(weight)

    def __rmul__(self, weight: Any) -> Any:
        return self.chain(weight) if _is_function(weight) else self.postcomposition(weight)

    @uncompiled
    def __truediv__(self, divisor: Any) -> Any:
        number(value_of(divisor), "the divisor of a function")
        return self * (1 / divisor)

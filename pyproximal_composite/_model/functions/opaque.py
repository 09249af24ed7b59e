"""Functions and operators that are known only by the user's code."""

import math
from collections.abc import Callable

import numpy as np

from ..._backends.arrays import (
    Array,
    Matrix,
    Values,
    VectorMap,
    epsilon,
    inner,
    is_complex,
    namespace,
)
from .base import Function

Prox = Callable[[Array, float], Array]


class Resolvent(Function):
    """A monotone operator given by a resolvent that may overwrite or return its input."""

    convex = False
    exact = False
    finite = False
    opaque = True

    def __init__(self, resolvent: Prox, name: str) -> None:
        self._resolvent = resolvent
        self._name = name

    def prox(self, a: Array, t: Values) -> Array:
        z = self._resolvent(a.copy(), float(t))
        if z is None:
            raise TypeError(f"the prox of {self._name} returned None")
        z = namespace(a).asarray(z).ravel()
        if z.size != a.size:
            raise ValueError(f"the prox of {self._name} returned {z.size} entries for {a.size}")
        if is_complex(z) and not is_complex(a):
            if inner(z.imag, z.imag) > (100 * epsilon(a.dtype)) ** 2 * inner(z, z):
                raise ValueError(
                    f"the prox of {self._name} returned complex values for real input; "
                    "pass a complex y"
                )
            return z.real
        return z


class AffineResolvent(Resolvent):
    """The resolvent of ``c -> matrix c + constant``."""

    opaque = False

    def __init__(self, resolvent: Prox, name: str, matrix: Matrix, constant: Values) -> None:
        super().__init__(resolvent, name)
        self.matrix = matrix
        self.constant = constant
        self.complex_parameters = is_complex(matrix) or is_complex(constant)


class Opaque(Resolvent):
    """A convex function given by its prox and, perhaps, its value.

    Nothing shows that the two agree, so there is a certificate only if `trusted`.
    """

    convex = True

    def __init__(
        self, prox: Prox, evaluate: Callable[[Array], bool | float] | None, name: str, trusted: bool
    ) -> None:
        super().__init__(prox, name)
        self._evaluate = evaluate
        self.exact = trusted
        self.opaque = not trusted
        self.finite = trusted and evaluate is not None

    def _answer(self, c: Array) -> bool | float:
        if self._evaluate is None:
            return 0.0
        answer = self._evaluate(c.copy())
        # Only its answers show that it is an indicator, and they may change from call to call.
        self.indicator = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        self.finite = self.exact and not self.indicator
        return bool(answer) if self.indicator else float(np.real(answer))

    def value(self, c: Array) -> float:
        answer = self._answer(c)
        return 0.0 if isinstance(answer, bool) or answer == math.inf else answer

    def nearest(self, c: Array) -> Array:
        answer = self._answer(c)
        if answer is False or answer == math.inf:
            return self.prox(c, epsilon(c.dtype))
        return c

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        at_c = self._answer(c)
        at_z = self._answer(z)
        if isinstance(at_c, bool) or isinstance(at_z, bool) or math.inf in (at_c, at_z):
            return math.inf, 0.0
        if math.isnan(at_c - at_z):
            raise ValueError(f"the value of {self._name} is not finite: it is NaN")
        return at_c - at_z - inner(v, c - z), abs(at_c) + abs(at_z)


class QuadraticForm(Resolvent):
    """``<c, A c> / 2 + constant`` for a symmetric positive semidefinite ``A``."""

    convex = True
    finite = True
    smooth = True
    opaque = False

    def __init__(self, resolvent: Prox, product: VectorMap, constant: float) -> None:
        super().__init__(resolvent, "Quadratic")
        self._product = product
        self._constant = constant

    def value(self, c: Array) -> float:
        return inner(c, self._product(c)) / 2 + self._constant

    def gradient(self, c: Array) -> Array:
        return self._product(c)


class Projection(Resolvent):
    """The indicator of a set given by the user's projection."""

    convex = True
    indicator = True

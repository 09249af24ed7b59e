"""Indicators of convex sets, with projections that are exact up to rounding."""

import math

import numpy as np

from ..._backends.arrays import Array, Shape, Values, VectorMap, inner, is_complex, namespace
from .base import Function


class Indicator(Function):
    finite = False
    indicator = True


class Interval(Indicator):
    """``lower <= c <= upper``, entry by entry."""

    separable = True

    def __init__(self, lower: Values, upper: Values) -> None:
        self.lower, self.upper = lower, upper
        self.uniform = isinstance(lower, float) and isinstance(upper, float)
        self.symmetric = self.uniform and lower == -upper
        self.real_only = not (self.uniform and lower == upper == 0)

    def prox(self, a: Array, t: Values) -> Array:
        xp = namespace(a)
        return xp.minimum(xp.maximum(a, self.lower), self.upper) if self.real_only else 0 * a


class Ball(Indicator):
    """``|c|_2 <= radius``."""

    symmetric = True

    def __init__(self, radius: float) -> None:
        self._radius = radius

    def prox(self, a: Array, t: Values) -> Array:
        length = math.sqrt(inner(a, a))
        return a if length <= self._radius else a * (self._radius / length)


class HalfSpace(Indicator):
    """``<normal, c> <= level``."""

    real_only = True

    def __init__(self, normal: Array, level: float) -> None:
        self._normal, self._level = normal, level

    def prox(self, a: Array, t: Values) -> Array:
        excess = inner(a, self._normal) - self._level
        if excess <= 0:
            return a
        return a - (excess / inner(self._normal, self._normal)) * self._normal


def _onto_simplices(rows: Array, radius: float) -> Array:
    xp = namespace(rows)
    # We measure from the largest entry, so that a large input does not cancel the threshold.
    rows = rows - rows.max(axis=1, keepdims=True)
    sums = xp.cumsum(xp.sort(rows, axis=1)[:, ::-1], axis=1)
    threshold = ((sums - radius) / xp.arange(1, rows.shape[1] + 1)).max(axis=1, keepdims=True)
    return xp.maximum(rows - threshold, 0)


class Simplices(Indicator):
    """``c.reshape(shape)`` is non-negative and sums to `radius` along `axis`."""

    real_only = True

    def __init__(self, radius: float, shape: Shape, axis: int) -> None:
        self._radius, self._shape, self._axis = radius, shape, axis

    def prox(self, a: Array, t: Values) -> Array:
        rows = a.reshape(self._shape).swapaxes(self._axis, 1)
        return _onto_simplices(rows, self._radius).swapaxes(self._axis, 1).ravel()


class CrossPolytope(Indicator):
    """``|c|_1 <= radius``."""

    symmetric = True

    def __init__(self, radius: float) -> None:
        self._radius = radius

    def prox(self, a: Array, t: Values) -> Array:
        xp = namespace(a)
        moduli = xp.abs(a)
        if moduli.sum() <= self._radius:
            return a
        shrunk = _onto_simplices(moduli[None], self._radius)[0]
        return xp.multiply(a, shrunk / xp.maximum(moduli, float(np.finfo(a.dtype).tiny)))


class Subspace(Indicator):
    """The range of an exact real orthogonal projection, taken over the complex numbers too."""

    def __init__(self, projection: VectorMap) -> None:
        self._projection = projection

    def prox(self, a: Array, t: Values) -> Array:
        if is_complex(a):
            return self._projection(a.real) + 1j * self._projection(a.imag)
        return self._projection(a)

"""Indicators of convex sets, with projections that are exact up to rounding."""

import math
from abc import abstractmethod

import numpy as np

from ..._backends.arrays import Array, Shape, Values, VectorMap, inner, is_complex, namespace, total
from .base import Function, fraction
from .parts import Part, PenaltyKind


class Indicator(Function):
    finite = False
    indicator = True


class Interval(Indicator):
    """``lower <= c <= upper``, entry by entry."""

    separable = True

    def __init__(self, lower: Values, upper: Values) -> None:
        self.lower = lower
        self.upper = upper
        uniform = isinstance(lower, float) and isinstance(upper, float)
        self.symmetric = uniform and lower == -upper
        self.real_only = not (uniform and lower == upper == 0)

    def parts(self, size: int) -> list[Part]:
        return [Part(slice(0, size), PenaltyKind.BOX, lower=self.lower, upper=self.upper)]

    def prox(self, a: Array, t: Values) -> Array:
        xp = namespace(a)
        return xp.minimum(xp.maximum(a, self.lower), self.upper) if self.real_only else 0 * a

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        if not (self.real_only and c.size):
            return float(self.real_only)
        up = fraction(c - inside, self.upper - inside - slack)
        return up and min(up, fraction(inside - c, inside - self.lower - slack))


class NormBall(Indicator):
    """``length(c) <= radius``, for a norm that ignores the signs and the order of the entries."""

    symmetric = True

    def __init__(self, radius: float) -> None:
        self.radius = radius

    @abstractmethod
    def length(self, c: Array) -> float: ...

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        # A norm is convex, so it rises no faster than linearly along the way.
        start = self.length(inside)
        error = slack * self.length(0 * c + 1) / math.sqrt(c.size)
        return fraction(self.length(c) - start, self.radius - start - error)


class Ball(NormBall):
    """``|c|_2 <= radius``."""

    def length(self, c: Array) -> float:
        return math.sqrt(inner(c, c))

    def prox(self, a: Array, t: Values) -> Array:
        length = self.length(a)
        return a if length <= self.radius else a * (self.radius / length)


class HalfSpace(Indicator):
    """``<normal, c> <= level``."""

    real_only = True

    def __init__(self, normal: Array, level: float) -> None:
        self.normal = normal
        self.level = level

    def prox(self, a: Array, t: Values) -> Array:
        excess = inner(a, self.normal) - self.level
        if excess <= 0:
            return a
        return a - (excess / inner(self.normal, self.normal)) * self.normal

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        error = slack * math.sqrt(inner(self.normal, self.normal))
        headroom = self.level - inner(inside, self.normal) - error
        return fraction(inner(c - inside, self.normal), headroom)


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
        self.radius = radius
        self._shape = shape
        self._axis = axis

    def rows(self, c: Array) -> Array:
        return c.reshape(self._shape).swapaxes(self._axis, 1)

    def prox(self, a: Array, t: Values) -> Array:
        return _onto_simplices(self.rows(a), self.radius).swapaxes(self._axis, 1).ravel()


class CrossPolytope(NormBall):
    """``|c|_1 <= radius``."""

    def length(self, c: Array) -> float:
        return total(abs(c))

    def prox(self, a: Array, t: Values) -> Array:
        xp = namespace(a)
        moduli = xp.abs(a)
        if moduli.sum() <= self.radius:
            return a
        shrunk = _onto_simplices(moduli[None], self.radius)[0]
        return xp.multiply(a, shrunk / xp.maximum(moduli, float(np.finfo(a.dtype).tiny)))


class Subspace(Indicator):
    """The range of an exact real orthogonal projection, taken over the complex numbers too."""

    def __init__(self, projection: VectorMap) -> None:
        self._projection = projection

    def prox(self, a: Array, t: Values) -> Array:
        if is_complex(a):
            return self._projection(a.real) + 1j * self._projection(a.imag)
        return self._projection(a)

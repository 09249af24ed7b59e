"""The logarithmic part of the Poisson likelihood."""

import math

import numpy as np

from ..._backends.arrays import Array, Values, namespace, total
from .base import Function, fraction
from .parts import Part, PenaltyKind


class NegativeLog(Function):
    """``sum(weight * (log(reference / c) - 1))``, for ``c >= lower``.

    `lower` is 0, or minus infinity at entries that are free and have no weight.
    """

    finite = False
    separable = True
    real_only = True

    def __init__(self, weight: Values, reference: Values, lower: Values) -> None:
        self.weight = weight
        self.reference = reference
        self.lower = lower

    def parts(self, size: int) -> list[Part]:
        return [Part(slice(0, size), PenaltyKind.LOG, weight=self.weight, lower=self.lower)]

    def prox(self, a: Array, t: Values) -> Array:
        xp = namespace(a)
        product = t * self.weight
        # This is the root that is larger in modulus. The other follows without cancellation.
        larger = xp.hypot(a, xp.sqrt(4 * product))
        larger += xp.abs(a)
        larger /= 2
        larger = xp.maximum(larger, float(np.finfo(a.dtype).tiny))
        product = product / larger
        root = xp.where(a > 0, larger, product)
        del larger, product
        return xp.where(xp.asarray(self.lower == 0), root, a).astype(a.dtype, copy=False)

    def value(self, c: Array) -> float:
        xp = namespace(c)
        counted = xp.asarray(self.weight > 0)
        if xp.any(counted & (c <= 0)):
            return math.inf
        ratio = xp.where(counted, self.reference, 1) / xp.where(counted, c, 1)
        return total(self.weight * (xp.log(ratio) - 1))

    def gradient(self, c: Array) -> Array:
        xp = namespace(c)
        return -self.weight / xp.where(xp.asarray(self.weight > 0), c, 1)

    def nearest(self, c: Array) -> Array:
        return namespace(c).maximum(c, self.lower)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return fraction(inside - c, inside - self.lower - slack)

    def rescaled(self, factor: float) -> Function:
        return NegativeLog(factor * self.weight, self.reference, self.lower)

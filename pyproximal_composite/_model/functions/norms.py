"""Finite penalties: norms of entries and of groups, smoothed or not, and squares."""

import numpy as np
from scipy.optimize import isotonic_regression

from ..._backends.arrays import Array, Shape, Values, inner, is_complex, namespace, total
from .base import Function
from .parts import Part, PenaltyKind
from .sets import NormBall


class GroupNorm(Function):
    """``sum_j weight_j * h(|c_j|)`` over the columns ``c_j`` of ``c.reshape(group, -1)``.

    ``h`` is the identity, or Huber's function with threshold `smoothing` if that is positive.
    """

    def __init__(self, weight: Values, group: int = 1, smoothing: float = 0.0) -> None:
        self.weight = weight
        self.group = group
        self.smoothing = smoothing
        self.separable = group == 1
        self.smooth = smoothing > 0

    def parts(self, size: int) -> list[Part]:
        kind = PenaltyKind.HUBER if self.smooth else PenaltyKind.NORM
        return [Part(slice(0, size), kind, self.group, self.weight, self.smoothing)]

    def lengths(self, c: Array) -> Array:
        xp = namespace(c)
        if self.group == 1:
            return xp.abs(c)
        columns = c.reshape(self.group, -1)
        if is_complex(c):
            return xp.sqrt((columns.real**2 + columns.imag**2).sum(axis=0))
        return xp.sqrt(xp.einsum("ij,ij->j", columns, columns))

    def _times(self, c: Array, factors: Array) -> Array:
        return (c.reshape(self.group, -1) * factors).ravel()

    def prox(self, a: Array, t: Values) -> Array:
        xp = namespace(a)
        threshold = t * self.weight
        if self.group == 1 and not self.smooth and not is_complex(a):
            return a - xp.minimum(xp.maximum(a, -threshold), threshold)
        # The tiny term turns 0/0, for a zero weight on a zero group, into 0.
        least = threshold + self.smoothing + float(np.finfo(a.dtype).tiny)
        return self._times(a, 1 - threshold / xp.maximum(self.lengths(a), least))

    def value(self, c: Array) -> float:
        lengths = self.lengths(c)
        if self.smooth:
            capped = namespace(c).minimum(lengths, self.smoothing)
            lengths = lengths - capped + capped**2 / (2 * self.smoothing)
        if isinstance(self.weight, float):
            return self.weight * total(lengths)
        return total(self.weight * lengths)

    def gradient(self, c: Array) -> Array:
        return self._times(c, self.weight / namespace(c).maximum(self.lengths(c), self.smoothing))

    def rescaled(self, factor: float) -> Function:
        multiple = GroupNorm(factor * self.weight, self.group, self.smoothing)
        multiple.symmetric = self.symmetric
        return multiple


class SparseGroupNorm(Function):
    """``entry_weight * |c|_1 + whole_weight * |c|_2``."""

    symmetric = True

    def __init__(self, entry_weight: float, whole_weight: float, size: int) -> None:
        self.norms = [GroupNorm(entry_weight), GroupNorm(whole_weight, size)]

    def prox(self, a: Array, t: Values) -> Array:
        # Scaling a vector keeps its l1 subgradients, so the two proxes compose.
        entries, whole = self.norms
        return whole.prox(entries.prox(a, t), t)

    def value(self, c: Array) -> float:
        return sum(norm.value(c) for norm in self.norms)


class SquaredNorm(Function):
    """``sum_j weight_j * |c_j|^2 / 2 + constant``."""

    separable = True
    smooth = True

    def __init__(self, weight: Values, constant: float = 0.0) -> None:
        self.weight = weight
        self.constant = constant
        self.symmetric = isinstance(weight, float)

    def parts(self, size: int) -> list[Part]:
        square = Part(slice(0, size), PenaltyKind.SQUARE, weight=self.weight)
        return [square._replace(has_constant=bool(self.constant))]

    def prox(self, a: Array, t: Values) -> Array:
        return a / (1 + t * self.weight)

    def value(self, c: Array) -> float:
        return inner(c, self.weight * c) / 2 + self.constant

    def gradient(self, c: Array) -> Array:
        return self.weight * c

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        gap = inner(c - z, self.weight * (c - z)) / 2
        return gap, gap

    def rescaled(self, factor: float) -> Function:
        return SquaredNorm(factor * self.weight, factor * self.constant)


class Spectral(Function):
    """A symmetric function of the singular values of ``c.reshape(shape)``, which may be a batch."""

    def __init__(self, shape: Shape, penalty: Function) -> None:
        self.shape = shape
        self.penalty = penalty
        self.exact = penalty.exact
        self.opaque = penalty.opaque
        self.finite = penalty.finite
        self.indicator = penalty.indicator

    def prox(self, a: Array, t: Values) -> Array:
        left, values, right = namespace(a).linalg.svd(a.reshape(self.shape), full_matrices=False)
        kept = self.penalty.prox(values.ravel(), t).reshape(values.shape)
        return namespace(a).ravel((left * kept[..., None, :]) @ right)

    def _singular_values(self, c: Array) -> Array:
        values: Array = namespace(c).linalg.svd(c.reshape(self.shape), compute_uv=False)
        return values.ravel()

    def value(self, c: Array) -> float:
        return self.penalty.value(self._singular_values(c))

    def rescaled(self, factor: float) -> Function | None:
        penalty = self.penalty.rescaled(factor)
        return penalty and Spectral(self.shape, penalty)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        if not isinstance(self.penalty, NormBall):
            return float(self.finite)
        return self.penalty.max_feasible_step(
            self._singular_values(inside), self._singular_values(c), slack
        )


class RankedNorm(Function):
    """``<weights, c>`` on non-negative, non-increasing vectors, such as singular values."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights

    def prox(self, a: Array, t: Values) -> Array:
        ordered: Array = isotonic_regression(a - t * self._weights, increasing=False).x
        return np.maximum(ordered, 0)

    def value(self, c: Array) -> float:
        return total(self._weights * c)

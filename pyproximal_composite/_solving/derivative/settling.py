"""Telling from its changes when a difference quotient has taken enough iterations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._backends.arrays import Array, Values


@dataclass(frozen=True)
class _Tuning:
    """Set by the suites gradients and whole-gradients, for iterations that double."""

    #: What is assumed of the ratio of one change to the last: at first, at least, and at most.
    first_ratio: float = 0.6
    least_ratio: float = 0.3
    most_ratio: float = 0.85
    #: A change that has stopped shrinking counts as this part of itself.
    drift: float = 0.5


_FITTED = _Tuning()


class Aims(NamedTuple):
    """The relative errors at which a quotient may end."""

    move: float
    gradients: float
    #: A gradient that is one number may be near zero. It has settled once the move is this good.
    finest_move: float


class _Sequence:
    """The values of one array. `norms` measures each of its members.

    Below the norm `negligible`, the errors of a member count as absolute.
    """

    def __init__(
        self, norms: Callable[[Array], Any] = np.linalg.norm, negligible: Values = 0.0
    ) -> None:
        self._norms = norms
        self._negligible = negligible
        self._last: Array | None = None
        self._last_change = np.zeros(1)
        self._last_error = np.full(1, math.inf)

    def error(self, value: Array, growth: float) -> Array:
        """Estimate the relative errors of `value`, after the iterations have grown by `growth`."""
        last, self._last = self._last, value
        if last is None:
            return self._last_error
        size = np.maximum(self._norms(value), self._negligible)
        change = self._norms(value - last) / np.where(size > 0, size, 1.0)
        last_change, self._last_change = self._last_change, change
        doublings = math.log2(growth)
        most = _FITTED.most_ratio**doublings
        has_changed = last_change > 0
        ratio = np.minimum(change / np.where(has_changed, last_change, 1.0), most)
        ratio = np.where(has_changed, ratio, _FITTED.first_ratio**doublings)
        # The changes that are still to come add up to this, if they keep shrinking so.
        error = change * np.maximum(ratio, _FITTED.least_ratio) / (1 - ratio)
        # Here, what still changes is the solution itself, near a kink.
        drifts = has_changed & (most * last_change <= change)
        error = np.where(drifts, np.minimum(error, _FITTED.drift * change / doublings), error)
        last_error, self._last_error = self._last_error, error
        # One number can stand still by chance, where it turns.
        return np.asarray(error if value.size > 1 else np.maximum(error, last_error))


class Settling:
    """Watches the move of each member of a batch, and the gradients that follow from it."""

    def __init__(self, aims: Aims, norms: Callable[[Array], Array], negligible_move: Array) -> None:
        self._aims = aims
        self._move = _Sequence(norms, negligible_move)
        self._gradients: list[_Sequence] = []
        self._has_settled = np.zeros(negligible_move.size, bool)

    def is_over(self, move: Array, gradients: list[Array], growth: float) -> bool:
        aims = self._aims
        self._gradients = self._gradients or [_Sequence() for _ in gradients]
        errors = self._move.error(move, growth)
        # A member that would have ended by now does not have to settle again.
        is_settled = self._has_settled | (errors <= aims.move)
        is_over = bool(is_settled.all())
        if not is_over:
            self._has_settled = is_settled
        for sequence, gradient in zip(self._gradients, gradients, strict=True):
            is_excused = gradient.size == 1 and bool(errors.max() <= aims.finest_move)
            is_over &= sequence.error(gradient, growth).item() <= aims.gradients or is_excused
        return is_over

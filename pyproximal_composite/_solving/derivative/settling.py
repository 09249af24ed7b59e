"""Telling from its changes when a difference quotient has taken enough iterations."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array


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
    """The values of one array. Below the norm `negligible`, its errors count as absolute."""

    def __init__(self, negligible: float = 0.0) -> None:
        self._negligible = negligible
        self._last: Array | None = None
        self._last_change = 0.0
        self._last_error = math.inf

    def error(self, value: Array, growth: float) -> float:
        """Estimate the relative error of `value`, after the iterations have grown by `growth`."""
        last, self._last = self._last, value
        if last is None:
            return math.inf
        size = max(float(np.linalg.norm(value)), self._negligible)
        change = float(np.linalg.norm(value - last)) / (size or 1.0)
        last_change, self._last_change = self._last_change, change
        doublings = math.log2(growth)
        most = _FITTED.most_ratio**doublings
        ratio = min(change / last_change, most) if last_change else _FITTED.first_ratio**doublings
        # The changes that are still to come add up to this, if they keep shrinking so.
        error = change * max(ratio, _FITTED.least_ratio) / (1 - ratio)
        if 0 < most * last_change <= change:
            # What still changes is the solution itself, near a kink.
            error = min(error, _FITTED.drift * change / doublings)
        last_error, self._last_error = self._last_error, error
        # One number can stand still by chance, where it turns.
        return error if value.size > 1 else max(error, last_error)


class Settling:
    """Watches the move of ``x``, and the gradients that follow from it."""

    def __init__(self, aims: Aims, negligible_move: float) -> None:
        self._aims = aims
        self._move = _Sequence(negligible_move)
        self._gradients: list[_Sequence] = []

    def is_over(self, move: Array, gradients: list[Array], growth: float) -> bool:
        aims = self._aims
        self._gradients = self._gradients or [_Sequence() for _ in gradients]
        move_error = self._move.error(move, growth)
        is_over = move_error <= aims.move
        for sequence, gradient in zip(self._gradients, gradients, strict=True):
            is_excused = gradient.size == 1 and move_error <= aims.finest_move
            is_over &= sequence.error(gradient, growth) <= aims.gradients or is_excused
        return is_over

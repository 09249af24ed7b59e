"""The prox of a separable function, by a safeguarded secant method on all entries at once.

Each entry solves ``z + t f'(z) = a``. The left side has a slope of at least 1, so its residual
bounds the error, and one evaluation brackets the root.
"""

import numpy as np

from ...._backends.arrays import Array, Values
from .checks import NOTICEABLE, decreases, falls_along_one_entry
from .oracle import Oracle

#: Once the error is below this part of an entry, one more secant step leaves only rounding.
_TOLERANCE = 1e-10
_MOST_STEPS = 400
_ROUNDINGS = 1000
_TINY = 1e-300


def _middle(low: Array, high: Array, unit: float) -> Array:
    """Halve the brackets, by orders of magnitude where those differ and exceed `unit`."""
    ends = np.clip([low, high], -1 / _TINY, 1 / _TINY)
    level = (np.sign(ends) * (np.log(abs(ends) + unit) - np.log(unit))).mean(axis=0)
    geometric = np.sign(level) * (np.exp(abs(level) + np.log(unit)) - unit)
    is_narrow = high - low < abs(ends).min(axis=0) + unit
    return np.asarray(np.where(is_narrow, (low + high) / 2, geometric))


class EntrywiseProx:
    """Solves within `lower` and `upper`. Each call starts from the last, and at first from `z`."""

    def __init__(self, oracle: Oracle, z: Array, lower: Values, upper: Values) -> None:
        self._oracle = oracle
        self._lower = lower
        self._upper = upper
        self._z = z
        self._level = float(abs(z).max())
        self._gradient = oracle.gradient(z)
        self._curvature = np.zeros_like(z)
        #: A gradient near zero still has the rounding of the terms that cancel in it.
        self._noise = _ROUNDINGS * oracle.precision * float(abs(self._gradient).mean())

    def _is_coupled(self, z: Array, gradient: Array, secant: Array) -> bool:
        """Look into gradients that have moved against their entries since the last point."""
        move = z - self._z
        is_clear = abs(move) > NOTICEABLE * abs(z).mean()
        is_clear &= abs(gradient - self._gradient) > NOTICEABLE * abs(gradient).mean() + self._noise
        suspects = np.flatnonzero(is_clear & decreases(move, self._gradient, gradient))
        if not suspects.size:
            return False
        entry = int(suspects[np.argmin(secant[suspects])])
        if falls_along_one_entry(self._oracle, self._z, z, entry):
            raise self._oracle.not_convex()
        return True

    def _evaluate(self, z: Array) -> bool:
        """Move to `z`, and learn the curvature. Say whether the function still seems separable."""
        gradient = self._oracle.gradient(z)
        if np.isnan(gradient.sum()):
            # A formula may divide zero by zero. Any other NaN is an overflow, beyond the root.
            gradient = self._oracle.gradient(np.where(z == 0, _TINY, z))
            gradient = np.where(np.isnan(gradient), z * np.inf, gradient)
        secant = (gradient - self._gradient) / (z - self._z)
        is_sound = (secant >= 0) & (secant < np.inf)
        if (secant < 0).any() and self._is_coupled(z, gradient, secant):
            return False
        np.copyto(self._curvature, secant, where=is_sound)
        self._z = z
        self._gradient = gradient
        return True

    def _secant_step(self, residual: Array, t: Values) -> Array:
        return np.asarray(residual / (1 + t * self._curvature))

    def _has_root_within(self, a: Array, t: Values, residual: Array, distance: Array) -> bool:
        """Confirm the narrow brackets afresh, since they assume that no entry affects another."""
        beyond = np.clip(self._z - np.copysign(distance, residual), self._lower, self._upper)
        turned = np.sign(residual) * (beyond - a + t * self._oracle.gradient(beyond))
        is_at_end = (beyond == self._lower) | (beyond == self._upper)
        rounding = _ROUNDINGS * self._oracle.precision * abs(a) + t * self._noise
        return bool(((turned <= distance + rounding) | is_at_end).all())

    def __call__(self, a: Array, t: Values) -> Array | None:
        """Return the prox, or None if the function turns out not to be separable."""
        relative = max(_TOLERANCE, 4 * self._oracle.precision)
        z = self._z - self._secant_step(self._z - a + t * self._gradient, t)
        z = np.where((z > self._lower) & (z < self._upper), z, self._z)
        low, high = self._lower, self._upper
        lengths: list[Values] = [np.inf, np.inf]
        for _ in range(_MOST_STEPS):
            if not self._evaluate(z):
                return None
            other_side = a - t * self._gradient
            residual = z - other_side
            step = self._secant_step(residual, t)
            tolerance = relative * abs(z)
            # An entry at zero needs a floor, but a few huge entries must not raise it.
            floor = min(float(tolerance.mean()) / 10, relative * self._level) + _TINY
            tolerance += floor
            low = np.maximum(low, np.minimum(z, other_side))
            high = np.minimum(high, np.maximum(z, other_side))
            is_open = ~(high - low <= 2 * tolerance)
            if not is_open.any():
                is_proved = abs(residual) <= 2 * tolerance
                is_proved |= z == np.where(residual > 0, self._lower, self._upper)
                if is_proved.all() or self._has_root_within(a, t, residual, 4 * tolerance):
                    answer = np.fmax(np.fmin(z - step, high), low)
                    return np.asarray(np.clip(answer, self._lower, self._upper))
                return None
            # A step that is at least as long as the tolerance closes the bracket.
            length = np.maximum(abs(step), tolerance)
            trial = z - np.copysign(length, residual)
            is_slow = is_open & ~((trial >= low) & (trial <= high) & (2 * length < lengths[0]))
            if is_slow.any():
                slow = np.flatnonzero(is_slow)
                trial[slow] = _middle(low[slow], high[slow], floor)
                length[slow] = abs(trial[slow] - z[slow])
            lengths = [lengths[1], length]
            z = np.where(is_open, trial, z)
        return None

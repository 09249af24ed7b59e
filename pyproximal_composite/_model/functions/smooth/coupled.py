"""The prox of any smooth function, by limited-memory BFGS.

SciPy's version compares values, which leaves half of the digits, and it stops at the first point
outside the domain. This one needs only the sign and size of slopes.
"""

import math
from collections import deque

import numpy as np

from ...._backends.arrays import Array, Values, inner, is_complex
from ...._backends.space import SERIAL
from .checks import NOTICEABLE
from .oracle import Oracle

_MEMORY = 20
#: The Hessian is kept for up to so many entries. Even then a call takes about so many steps.
_LARGEST_HESSIAN = 500
_NEWTON_STEPS = 3
_MOST_STEPS = 20_000
_MOST_TRIALS = 60
#: A solve ends when its residual is this many roundings, or has not halved in `_PATIENCE` steps.
_ROUNDINGS = 16
_PATIENCE = 10


class CoupledProx:
    """Each call starts from the last, and at first from the point `z` of the domain."""

    def __init__(self, oracle: Oracle, z: Array) -> None:
        self._oracle = oracle
        self._z = z
        self._first_size = SERIAL.norm(oracle.gradient(z))
        #: The last moves, each with the change of the gradient. They hold for any step ``t``.
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        #: The eigenvalues and eigenvectors of a recent Hessian, which then take their place.
        self._hessian: tuple[Array, Array] | None = None
        #: The steps since it was measured, beyond those that each call needs in any case.
        self._spent = 0

    def _measure_hessian(self, gradient: Array) -> None:
        """Take the whole Hessian by differences, once the steps have cost more than that would."""
        z = self._z
        if self._spent < 2 * z.size or z.size > _LARGEST_HESSIAN or is_complex(z):
            return
        self._spent = 0
        nudge = math.sqrt(self._oracle.precision) * (abs(z).mean() or 1.0)
        rows = np.array([self._oracle.gradient(z + step) for step in nudge * np.eye(z.size)])
        rows = (rows - gradient) / nudge
        if np.isfinite(rows).all():
            values, vectors = np.linalg.eigh((rows + rows.T) / 2)
            self._hessian = np.maximum(values, 0), vectors

    def _direction(
        self, slope: Array, t: Values, pairs: deque[tuple[Array, Array, float]]
    ) -> Array:
        """Apply the inverse of the Hessian that the `pairs` suggest, by the two-loop recursion."""
        direction = -slope
        shares = []
        for move, change, curvature in reversed(pairs):
            shares.append(inner(move, direction) / curvature)
            direction -= shares[-1] * change
        if self._hessian:
            values, vectors = self._hessian
            direction = vectors @ (direction @ vectors / (values + 1 / np.mean(t)))
        elif pairs:
            _, change, curvature = pairs[-1]
            direction *= t * curvature / inner(change, t * change)
        else:
            direction *= t
        for (move, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            direction += (share - inner(change, direction) / curvature) * move
        return direction

    def _search(self, direction: Array, slope: Array, a: Array, t: Values) -> Array | None:
        """Move to where the slope along `direction` has shrunk, and return the gradient there."""
        first = inner(slope, direction)
        length = 1.0
        for _ in range(_MOST_TRIALS if first < 0 else 0):
            z = self._z + length * direction
            gradient = self._oracle.gradient_inside(z)
            if gradient is None:
                length /= 4
                continue
            last = inner(gradient + (z - a) / t, direction)
            if last <= -first / 2:
                self._z = z
                return gradient
            length *= max(first / (first - last), 0.01)
        return None

    def _check_convexity(self, move: Array, change: Array, gradient: Array) -> None:
        is_long = SERIAL.norm(move) > NOTICEABLE * SERIAL.norm(self._z)
        # A gradient near zero still has the rounding of the terms that cancel in it.
        size = SERIAL.norm(gradient) + self._first_size / 100
        if is_long and inner(move, change) < -NOTICEABLE * SERIAL.norm(move) * size:
            raise self._oracle.not_convex()

    def __call__(self, a: Array, t: Values) -> Array:
        def with_quadratic(move: Array, change: Array) -> tuple[Array, Array, float]:
            whole = change + move / t
            return move, whole, inner(move, whole)

        gradient = self._oracle.gradient(self._z)
        self._measure_hessian(gradient)
        kept = () if self._hessian else self._pairs
        pairs = deque((with_quadratic(*pair) for pair in kept), _MEMORY)
        precision = self._oracle.precision
        best, waited = math.inf, 0
        for step in range(_MOST_STEPS):
            self._spent += step > _NEWTON_STEPS
            z = self._z
            slope = gradient + (z - a) / t
            # The problem is strongly convex, so this bounds the error.
            error = SERIAL.norm(t * slope)
            size = SERIAL.norm(z) + SERIAL.norm(a)
            is_close = error <= math.sqrt(precision) * size
            best, waited = (error, 0) if 2 * error < best else (best, waited + 1)
            if error <= _ROUNDINGS * precision * size or (is_close and waited > _PATIENCE):
                return z
            found = self._search(self._direction(slope, t, pairs), slope, a, t)
            move = self._z - z
            if found is not None and SERIAL.norm(move) > precision * SERIAL.norm(z):
                change = found - gradient
                self._check_convexity(move, change, found)
                if inner(move, change) >= 0:
                    self._pairs.append((move, change))
                    pairs.append(with_quadratic(move, change))
            elif pairs or (self._hessian and not is_close):
                self._hessian = None
                pairs.clear()
                self._pairs.clear()
            elif is_close or self._is_at_rounding(slope, gradient):
                return z
            else:
                break
            gradient = gradient if found is None else found
        raise ValueError(
            f"the prox of {self._oracle.name} cannot be found from its grad. It seems to lie on "
            "the edge of the domain, or at a kink. State the function entry by entry, with its "
            "operator as C, or define prox"
        )

    def _is_at_rounding(self, slope: Array, gradient: Array) -> bool:
        """Say whether a few roundings of the point change the gradient by as much as `slope`.

        At a kink they do too, but a far longer move then changes it no further.
        """
        nudge = 100 * self._oracle.precision * np.cos(np.arange(slope.size)) * self._z
        changes = (self._oracle.gradient(self._z + k * nudge) - gradient for k in (1, 1e3))
        near, far = map(SERIAL.norm, changes)
        return SERIAL.norm(slope) <= near < far / 100

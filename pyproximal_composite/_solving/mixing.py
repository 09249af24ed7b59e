"""Anderson acceleration with a safeguard that keeps the plain iteration's convergence.

Each extrapolation is a jump away from the plain iteration, and the n-th accepted jump is at
most ``const / n^1.1`` long. The jumps are thus summable, and a Fejer-monotone iteration with
summable errors still converges. A jump that makes the next move longer is taken back.
"""

import math
from typing import cast

import numpy as np

from .._backends.arrays import Array, inner, is_complex, namespace

_JUMP_LIMIT = 1e8
#: The history is as deep as this many operations on it allow, within a range.
_WORK = 2_000_000
_DEPTHS = (5, 100)


class Mixer:
    """Chooses the next point of a fixed-point iteration on flat vectors."""

    def __init__(self) -> None:
        self._first_length = self._length = 0.0
        self._jumps = 0
        self.forget()

    def forget(self) -> None:
        """Drop the history, as when the map changes."""
        self._images: list[Array] = []
        self._moves: list[Array] = []
        self._fallback: Array | None = None

    def __call__(self, point: Array, image: Array) -> Array:
        """Return the next point, given that the map took `point` to `image`."""
        move = image - point
        length = math.sqrt(inner(move, move))
        fallback = self._fallback
        self._fallback = None
        if fallback is not None and length > self._length:
            # The failed jump stays in the history, where its length makes it a good secant.
            self._images = [*self._images, image]
            self._moves = [*self._moves, move]
            return fallback
        self._length = length
        self._first_length = self._first_length or length
        depth = min(max(math.isqrt(_WORK // move.size), _DEPTHS[0]), _DEPTHS[1], 2 * move.size)
        self._images = [*self._images[-depth:], image]
        self._moves = [*self._moves[-depth:], move]
        if len(self._moves) == 1 or not math.isfinite(length):
            return image
        jump = self._jump()
        allowed = _JUMP_LIMIT * self._first_length / (self._jumps + 1) ** 1.1
        if not math.sqrt(inner(jump, jump)) <= allowed:
            return image
        self._jumps = self._jumps + 1
        self._fallback = image
        return image + jump

    def _jump(self) -> Array:
        """Return the change that mixes past images so as to make the mixed move shortest."""
        xp = namespace(self._moves[0])
        moves = xp.stack(self._moves)
        images = xp.stack(self._images)
        changes = moves[1:] - moves[:-1]
        last = moves[-1]
        if is_complex(last):
            changes, last = (xp.concatenate([a.real, a.imag], axis=-1) for a in (changes, last))
        limits = np.finfo(last.dtype)
        scale = xp.sqrt((changes**2).sum(axis=1)) + float(limits.tiny) ** 0.25
        weights = xp.linalg.lstsq(changes.T / scale, last, rcond=100 * float(limits.eps))[0]
        return cast(Array, (weights / scale) @ (images[:-1] - images[1:]))

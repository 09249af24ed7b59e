"""Safeguarded Anderson acceleration, for any maximal monotone operator.

The step is an averaged map. Each extrapolation is a jump away from the plain iteration, and
the n-th accepted jump is at most ``const / n^1.1`` long. The jumps are thus summable, and a
Krasnoselskii-Mann iteration with summable errors converges (Combettes, 2004).
"""

import math

import numpy as np

from .._arrays import Array, namespace
from .._linear.nodes import consecutive_slices
from .iteration import DualIteration

_JUMP_LIMIT = 1e8
#: Entries that each of the two histories may hold, and the range of their depth.
_HISTORY_ENTRIES = 2**20
_DEPTHS = (5, 30)


class Anderson(DualIteration):
    name = "anderson"

    def restart(self) -> None:
        self._slices = consecutive_slices([u.size for u in self.point])
        self._depth = int(np.clip(_HISTORY_ENTRIES // self._slices[-1].stop, *_DEPTHS))
        self._images: list[Array] = []
        self._moves: list[Array] = []
        self._first_length = self._length = 0.0
        self._jumps = 0
        #: The plain iterate to return to if the last jump proves bad.
        self._fallback: list[Array] | None = None

    def _join(self, parts: list[Array]) -> Array:
        scaled = [math.sqrt(mu) * u for mu, u in zip(self.step.mus, parts, strict=True)]
        return scaled[0] if len(scaled) == 1 else namespace(scaled[0]).concatenate(scaled)

    def _split(self, joined: Array) -> list[Array]:
        return [
            (joined[s] if like.dtype.kind == "c" else joined[s].real) / math.sqrt(mu)
            for s, mu, like in zip(self._slices, self.step.mus, self.image, strict=True)
        ]

    def iterate(self, last: bool) -> float:
        self.image = self.image_of(self.point, last)
        image = self._join(self.image)
        move = image - self._join(self.point)
        length = self.problem.space.norm(move)
        if not math.isfinite(length):
            return length
        if self._fallback is not None and length > self._length:
            self.point, self._fallback = self._fallback, None
            self._images, self._moves = [], []
            return length
        self._length = length
        self._first_length = self._first_length or length
        self._images = [*self._images[-self._depth :], image]
        self._moves = [*self._moves[-self._depth :], move]
        self.point, self._fallback = self.image, None
        if len(self._moves) > 1:
            jump = self._jump()
            allowed = _JUMP_LIMIT * self._first_length / (self._jumps + 1) ** 1.1
            if self.problem.space.norm(jump) <= allowed:
                self._jumps += 1
                self.point, self._fallback = self._split(image + jump), self.image
        return length

    def _jump(self) -> Array:
        """The change that mixes past images so as to make the mixed move shortest."""
        xp = namespace(self._moves[0])
        moves, images = xp.stack(self._moves), xp.stack(self._images)
        changes = moves[1:] - moves[:-1]
        gram, right = (changes.conj() @ changes.T).real, (changes.conj() @ moves[-1]).real
        scale = xp.sqrt(xp.diagonal(gram)) + float(np.finfo(gram.dtype).tiny) ** 0.25
        ridge = 100 * float(np.finfo(gram.dtype).eps) * xp.eye(len(gram), dtype=gram.dtype)
        weights = xp.linalg.solve(gram / scale / scale[:, None] + ridge, right / scale) / scale
        return weights @ (images[:-1] - images[1:])

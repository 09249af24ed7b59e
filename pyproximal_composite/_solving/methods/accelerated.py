"""The fixed-point step with momentum, for convex functions.

The step is forward-backward splitting on the dual problem, so Beck and Teboulle's momentum
applies, here with O'Donoghue and Candes' gradient restart.
"""

import numpy as np

from pyproximal_composite._backends.arrays import Array, inner, subtract
from pyproximal_composite._model.problem import Problem

from .iteration import DualIteration

#: The restart test costs three passes over the dual, so large problems take it less often.
_LARGE_SIZE = 2**14
_RESTART_PERIOD = 16
_PIECE = 8000


def momentum(steps: int) -> float:
    """The weight of the extrapolation that follows this many steps since a restart."""
    return steps / (steps + 3)


def _extrapolated(new: Array, old: Array, weight: float) -> tuple[Array, float]:
    """``new + weight * (new - old)``, in `old` on NumPy, and a sum that any NaN would reach."""
    if not isinstance(new, np.ndarray):
        return new + weight * (new - old), inner(new, new)
    squares = 0.0
    # Piece by piece, the four passes stay in the cache.
    for at in range(0, new.size, _PIECE):
        source, piece = new[at : at + _PIECE], old[at : at + _PIECE]
        np.subtract(source, piece, out=piece)
        squares += inner(piece, piece)
        piece *= weight
        piece += source
    return old, squares


class Accelerated(DualIteration):
    name = "accelerated"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return None if problem.convex else "convex functions; momentum diverges on other operators"

    def restart(self) -> None:
        self._steps = 0
        self.image = [u.copy() for u in self.point]

    def iterate(self, last: bool) -> float:
        self._steps += 1
        tested = self.problem.size < _LARGE_SIZE or self._steps % _RESTART_PERIOD == 0
        start = [u.copy() for u in self.point] if tested else []
        self.step(self.point, last)
        # Two sets of arrays trade roles, so that every pass is in place.
        previous, self.image = self.image, self.point
        self.point = previous
        if not tested:
            return self._extrapolate()
        moves = [subtract(u, old, old) for u, old in zip(self.image, start, strict=True)]
        changes = [u - old for u, old in zip(self.image, previous, strict=True)]
        if self.step.dot(moves, changes) < 0:
            self._steps = 0
        return self._extrapolate()

    def _extrapolate(self) -> float:
        """Turn `point`, which holds the previous image, into the next point."""
        weight, witness = momentum(self._steps), 0.0
        for index, (block, u) in enumerate(zip(self.problem.blocks, self.image, strict=True)):
            self.point[index], squares = _extrapolated(u, self.point[index], weight)
            witness += block.map.range.sum(squares)
        return witness

"""The fixed-point step with momentum, for convex functions.

The step is forward-backward splitting on the dual problem, so Beck and Teboulle's momentum
applies, here with O'Donoghue and Candes' gradient restart.
"""

import numpy as np

from ..._backends.arrays import Array, inner, subtract
from ..step import momentum
from .base import Toolbox, require
from .iteration import DualIteration, MatrixFree

#: The restart test costs three passes over the dual, so large problems take it less often.
_LARGE_SIZE = 2**14
_RESTART_PERIOD = 16
_PIECE = 8000


def _extrapolated(new: Array, old: Array, weight: float) -> tuple[Array, float]:
    """Return ``new + weight * (new - old)``, and a sum that shows any NaN. It may reuse `old`."""
    if not isinstance(new, np.ndarray):
        return new + weight * (new - old), inner(new, new)
    squares = 0.0
    # Each piece is small enough to stay in the cache for all four passes.
    for at in range(0, new.size, _PIECE):
        source = new[at : at + _PIECE]
        piece = old[at : at + _PIECE]
        np.subtract(source, piece, out=piece)
        squares += inner(piece, piece)
        piece *= weight
        piece += source
    return old, squares


class _Momentum(DualIteration):
    def restart(self) -> None:
        self._steps = 0
        self.image = [u.copy() for u in self.point]

    def iterate(self, last: bool) -> float:
        self._steps += 1
        tested = self.problem.form.size < _LARGE_SIZE or self._steps % _RESTART_PERIOD == 0
        tested &= self.options.adapts
        start = [u.copy() for u in self.point] if tested else []
        self.step(self.point, last)
        # Two sets of arrays trade roles, so that every pass is in place.
        previous = self.image
        self.image = self.point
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
        weight = momentum(self._steps)
        squared_change = 0.0
        for index, (block, u) in enumerate(zip(self.problem.blocks, self.image, strict=True)):
            self.point[index], squares = _extrapolated(u, self.point[index], weight)
            squared_change += block.map.range.sum(squares)
        return squared_change


class Accelerated(MatrixFree):
    name = "accelerated"
    iteration = _Momentum

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        convex = all(function.convex for function in form.functions)
        require(convex, "convex functions; momentum diverges on other operators")

"""The fixed-point step with momentum, for convex functions.

The step is forward-backward splitting on the dual problem, so Beck and Teboulle's momentum
applies, here with O'Donoghue and Candes' gradient restart.
"""

from .._arrays import subtract
from .._problem import Problem
from .iteration import DualIteration

#: The restart test costs three passes over the dual, so large problems take it less often.
_LARGE_SIZE = 2**14
_RESTART_PERIOD = 8


def momentum(steps: int) -> float:
    """The weight of the extrapolation that follows this many steps since a restart."""
    return steps / (steps + 3)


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
        self.point = [subtract(u, old, old) for u, old in zip(self.image, previous, strict=True)]
        if tested:
            moves = [subtract(u, old, old) for u, old in zip(self.image, start, strict=True)]
            witness = self.step.dot(moves, self.point)
            if witness < 0:
                self._steps = 0
        else:
            witness = self.step.dot(self.point, self.point)
        for index, u in enumerate(self.image):
            self.point[index] *= momentum(self._steps)
            self.point[index] += u
        return witness

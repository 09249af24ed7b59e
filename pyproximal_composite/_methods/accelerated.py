"""The fixed-point step with momentum, for convex functions.

The step is forward-backward splitting on the dual problem, so Beck and Teboulle's momentum
applies, here with O'Donoghue and Candes' gradient restart.
"""

from .._arrays import add, multiply, subtract
from .._problem import Problem
from .iteration import DualIteration


def momentum(steps: int) -> float:
    """The weight of the extrapolation that follows this many steps since a restart."""
    return (steps - 1) / (steps + 2)


class Accelerated(DualIteration):
    name = "accelerated"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return None if problem.convex else "convex functions; momentum diverges on other operators"

    def restart(self) -> None:
        self._steps = 0
        self._spare = self.buffers()

    def iterate(self, last: bool) -> float:
        previous = self.image
        self.image = self.step(self.point, self._spare, last)
        pairs = range(len(previous))
        descent = [subtract(self.image[i], self.point[i], self.point[i]) for i in pairs]
        self._spare = [subtract(self.image[i], previous[i], previous[i]) for i in pairs]
        agreement = self.step.dot(descent, self._spare)
        self._steps = 1 if agreement < 0 else self._steps + 1
        weight = momentum(self._steps)
        self.point = [
            add(self.image[i], multiply(self._spare[i], weight, descent[i]), descent[i])
            for i in pairs
        ]
        return agreement

"""What the matrix-free methods share: their start, and the tests of the norm and of feasibility."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..._backends.arrays import EPS, Array, is_complex
from ..._model.problem import Problem
from ..certificate import Measurement, measure
from ..options import Options
from ..step import Step, balanced_steps
from ..stopping import Progress
from .base import Iterative, Run

#: If no point meets the constraints, the dual grows without limit. We look this many steps ahead.
_HORIZON = 1e14


class DualIteration(Run):
    """A run that repeats `Step`. Subclasses say how its outputs are combined.

    Attributes
    ----------
    point : list of arrays
        Where the next step starts.
    image : list of arrays
        The output of the last step.
    """

    #: ``tau * mu * norm(C)^2``.
    step_factor = 1.0

    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        for block in problem.blocks:
            block.examine()
        self.problem, self.options = problem, options
        self._residual = math.inf
        self._diverged = self._unstable = False
        self._begin(start)

    def steps(self) -> list[float]:
        return balanced_steps(self.problem, self.step_factor)

    def buffers(self) -> list[Array]:
        return [block.map.zeros() for block in self.problem.blocks]

    def _begin(self, start: list[Array] | None) -> None:
        self.step = Step(self.problem, self.steps())
        self.point, self.image = self.buffers(), self.buffers()
        for index, v in enumerate(start or []):
            zeros = self.point[index]
            scaled = (v if is_complex(zeros) else v.real) / self.step.mus[index]
            self.point[index] = scaled.astype(zeros.dtype, copy=False)
        self.restart()

    def image_of(self, u: list[Array], last: bool = False) -> list[Array]:
        """Take one step, and leave `u` as it is."""
        image = [part.copy() for part in u]
        self.step(image, last)
        return image

    def restart(self) -> None:
        """Forget everything but `point`."""

    @abstractmethod
    def iterate(self, last: bool) -> float:
        """Take one step, passing `last` on to it. Return a number that any NaN would reach."""

    def advance(self, count: int) -> int:
        if self._unstable:
            self._unstable = False
            self._begin(None)
        # We catch NaN and inf ourselves, so that the error can name their source.
        with np.errstate(over="ignore", invalid="ignore"):
            for index in range(count):
                if not math.isfinite(self.iterate(index == count - 1)):
                    self.step.blame()
                    self._diverged = True
                    return index + 1
        return count

    def measure(self) -> Progress:
        with np.errstate(over="ignore", invalid="ignore"):
            if self._diverged:
                x = self.step.primal(self.image).copy()
                return Progress.diverged(x)
            found = measure(self.step, self.image)
            progress = found.progress
            before, self._residual = self._residual, progress.residual
            if progress.residual > 0.95 * before and not progress.settled:
                if self._norm_was_low(found.residuals):
                    self._unstable = True
                elif progress.residual < 1.05 * before and self._has_no_solution(found):
                    progress.verdict = "infeasible"
        return progress

    def _norm_was_low(self, residuals: list[Array]) -> bool:
        # If the step is too long, the top singular vectors come to dominate the residual.
        each = zip(self.problem.blocks, residuals, strict=True)
        return self.options.mu is None and any([block.map.back_off(r) for block, r in each])

    def _has_no_solution(self, found: Measurement) -> bool:
        """Say whether the residual stays the same if the dual moves very far in its direction."""
        blocks, (progress, r, faint) = self.problem.blocks, found
        if all(block.function.finite for block in blocks) or progress.error < 1e4 * progress.floor:
            return False
        if faint or any(block.map.precision > 1e3 * EPS for block in blocks):
            return False
        far = [u + _HORIZON * part for u, part in zip(self.image, r, strict=True)]
        moves = [a - b for a, b in zip(self.image_of(far), far, strict=True)]
        return self.step.dot(moves, r) >= 0.5 * self.step.dot(r, r)

    def duals(self) -> list[Array]:
        return [mu * u for mu, u in zip(self.step.mus, self.image, strict=True)]


class MatrixFree(Iterative):
    """A method that needs only products. Its runs are of the class `iteration`."""

    iteration: ClassVar[type[DualIteration]]

    def start(self, problem: Problem, options: Options, duals: list[Array] | None) -> Run:
        return self.iteration(problem, options, duals)

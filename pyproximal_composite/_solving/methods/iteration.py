"""What the matrix-free methods share: their start, and the tests of the norm and of feasibility."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..._backends.arrays import Array, is_complex
from ..._model.problem import Problem
from ..evidence import infeasibility, proof
from ..iterate import Iterate
from ..measurement import LEVEL, cold_residual_of, measure
from ..options import Options
from ..progress import Progress
from ..step import Step, balanced_steps
from .base import Iterative, Run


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
        self.problem = problem
        self.options = options
        self._residual = math.inf
        self._diverged = self._unstable = False
        self.done = 0
        self._searcher = infeasibility.Searcher(problem)
        self._slater_point: proof.SlaterPoint | None = None
        self._cold_residual = 0.0
        if not (problem.form.certified or options.fixed_budget):
            self._cold_residual = cold_residual_of(problem, self.steps())
            # If a dual of zero is exact, no warm start can be as good.
            start = start if self._cold_residual else None
        if proof.proxes_are_exact(problem) and not problem.form.certified:
            self._slater_point = proof.find_slater_point(problem)
        self._begin(start)

    def steps(self) -> list[float]:
        return balanced_steps(self.problem, self.step_factor)

    def buffers(self) -> list[Array]:
        return [block.map.zeros() for block in self.problem.blocks]

    def _begin(self, start: list[Array] | None) -> None:
        self.step = Step(self.problem, self.steps())
        self.warm = bool(start)
        self.point = self.buffers()
        self.image = self.buffers()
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
        self.done += count
        return count

    def measure(self) -> Progress:
        with np.errstate(over="ignore", invalid="ignore"):
            if self._diverged:
                x = self.step.primal(self.image).copy()
                return Progress.diverged(x)
            found = measure(self.step, self.image, self._slater_point, self._residual)
            progress = found.progress
            progress.cold_residual = self._cold_residual
            before = self._residual
            self._residual = progress.residual
            if progress.residual > (1 - LEVEL) * before and not progress.at_rounding:
                if self._norm_was_low(found.residuals):
                    self._unstable = True
                # The test of feasibility would mistake tiny rows for rows of zeros.
                elif progress.residual < (1 + LEVEL) * before and not found.on_small_rows:
                    empty = self._searcher.finds_proof(progress, found.residuals, self.done)
                    progress.verdict = "infeasible" if empty else None
        return progress

    def _norm_was_low(self, residuals: list[Array]) -> bool:
        # If the step is too long, the top singular vectors come to dominate the residual.
        each = zip(self.problem.blocks, residuals, strict=True)
        return self.options.mu is None and any([block.map.back_off(r) for block, r in each])

    def end(self) -> Iterate:
        return Iterate([mu * u for mu, u in zip(self.step.mus, self.image, strict=True)])


class MatrixFree(Iterative):
    """A method that needs only products. Its runs are of the class `iteration`."""

    iteration: ClassVar[type[DualIteration]]

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        return self.iteration(problem, options, start.duals)

"""What the matrix-free methods share: their start, and the tests of the norm and of feasibility."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..._backends.arrays import Array, is_complex
from ..._model.problem import Problem
from ..evidence import infeasibility, proof
from ..evidence.measurement import LEVEL, Measurement
from ..evidence.progress import assess
from ..iterate import Iterate
from ..options import Options
from ..step import Step, balanced_steps, primal_point
from .base import Iterative, Run
from .residuals import cold_residual_of
from .step_measurement import measure

#: The residual lies on small-norm rows if raising them makes it this many times larger.
_SMALL_ROW = 10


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
                self.announce()
                if not math.isfinite(self.iterate(index == count - 1)):
                    self.step.blame()
                    self._diverged = True
                    return index + 1
        self.done += count
        return count

    def current(self) -> Array:
        return primal_point(self.problem, self.end().duals)

    def measure(self) -> Measurement:
        before = self._residual
        with np.errstate(over="ignore", invalid="ignore"):
            if self._diverged:
                return Measurement.diverged(self.step.primal(self.image).copy())
            measured, residuals = measure(
                self.step, self.image, self._slater_point, before, self._cold_residual
            )
            self._residual = measured.residual
            if not measured.levelled or (progress := assess(measured)).at_rounding:
                return measured
            self._unstable = self._norm_was_low(residuals.arrays)
            # The test of feasibility would mistake tiny rows for rows of zeros.
            on_small_rows = residuals.scaled > _SMALL_ROW * residuals.unraised
            if self._unstable or on_small_rows or measured.residual >= (1 + LEVEL) * before:
                return measured
            empty = self._searcher.finds_proof(progress, residuals.arrays, self.done)
        return measured._replace(failure="infeasible") if empty else measured

    def _norm_was_low(self, residuals: list[Array]) -> bool:
        # If the step is too long, the top singular vectors come to dominate the residual.
        each = zip(self.problem.blocks, residuals, strict=True)
        return self.options.mu is None and any([block.map.back_off(r) for block, r in each])

    def end(self) -> Iterate:
        return Iterate([mu * u for mu, u in zip(self.step.mus, self.image, strict=True)])


class MatrixFree(Iterative):
    """A method that needs only products. Its runs are of the class `iteration`."""

    iteration: ClassVar[type[DualIteration]]
    is_matrix_free = True

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        return self.iteration(problem, options, start.duals)

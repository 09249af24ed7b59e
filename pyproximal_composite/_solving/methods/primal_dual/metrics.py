"""The two metrics of the primal step, and what each asks of the start and of the dual step."""

import math
from functools import cached_property

import numpy as np

from ...._backends.arrays import Array
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...._stencil.grid import Grid
from ...step import adjoint_term_of
from . import tuning
from .preconditioner import FFTPreconditioner
from .steps import Pace


class Metric:
    """The diagonal metric."""

    scheme = Scheme.DIAGONAL
    #: Whether it surely dominates ``tau mu C'C``, as convergence requires.
    is_proved = True
    #: The steps are in balance when the primal error is this part of the dual one.
    error_ratio = 1.0

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def first_point(self, duals: list[Array]) -> Array:
        return self._problem.y

    def natural_scale(self, duals: list[Array]) -> float:
        """Return the dual step that these duals call for, or 0 if they tell nothing."""
        return 0.0


class SpectralMetric(Metric):
    scheme = Scheme.SPECTRAL
    is_proved = False

    def __init__(self, problem: Problem, grid: Grid, preconditioner: FFTPreconditioner) -> None:
        super().__init__(problem)
        self.error_ratio = tuning.FITTED.spectral_error_ratio
        self.grid = grid
        self._preconditioner = preconditioner
        self._masses = np.ones(1)
        if not isinstance(problem.weights, float):
            planes = grid.planes_of(problem.weights, weights=True)
            self._masses = planes.reshape(len(planes), -1).max(axis=1)

    def solve(self, planes: Array, pace: Pace, workers: int = 1) -> Array:
        masses = self._masses + (pace.g_step if self._problem.g else 0.0)
        return self._preconditioner.solve(planes, masses, pace.primal_metric_scale, workers)

    def first_point(self, duals: list[Array]) -> Array:
        problem = self._problem
        if not duals:
            return problem.y
        adjoint_term = problem.known(adjoint_term_of(problem, duals))
        return problem.y - adjoint_term * problem.tau / problem.largest_tau

    @cached_property
    def _data_size(self) -> float:
        blocks = self._problem.blocks
        y = self._problem.y
        return math.hypot(*(b.map.range.norm(b.argument(y)) / (b.map.norm or 1) for b in blocks))

    def natural_scale(self, duals: list[Array]) -> float:
        if not (duals and self._data_size):
            return tuning.FITTED.first_scale
        each = zip(self._problem.blocks, duals, strict=True)
        dual_scale = math.hypot(*(block.map.norm * block.map.range.norm(v) for block, v in each))
        ratio = self._problem.largest_tau * dual_scale / self._data_size
        return max(tuning.FITTED.spectral_scale * ratio, tuning.FITTED.first_scale)

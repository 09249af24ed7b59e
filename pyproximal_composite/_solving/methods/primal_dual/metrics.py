"""The metrics of the primal step, and what each asks of the start and of the dual step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...._backends.arrays import Array, DType
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...._stencil.grid import Grid
from ...step import adjoint_term_of
from . import tuning
from .preconditioner import FFTPreconditioner
from .steps import Pace, Steps


class Metric:
    """The diagonal metric."""

    scheme = Scheme.DIAGONAL
    #: Whether it surely dominates ``tau mu C'C``, as convergence requires.
    is_proved = True
    #: The steps are in balance when the primal error is this part of the dual one.
    error_ratio = 1.0
    #: The blocks that it takes whole, so that they need no dual step.
    squares: Sequence[int] = ()
    #: ``tau`` times the largest eigenvalue of their Hessian.
    curvature = 0.0
    #: Whether it would magnify the rounding of single precision too much.
    needs_double = False
    #: The error of ``x`` that their true products have last shown, beside their eigenvalues.
    misreading = 0.0

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        #: The dual step follows the ratio of the two squared errors to this power.
        self.gain = tuning.FITTED.gain

    def first_point(self, duals: list[Array]) -> Array:
        return self._problem.y

    def natural_scale(self, duals: list[Array]) -> float:
        """Return the dual step that these duals call for, or 0 if they tell nothing."""
        return 0.0

    def first_scale(self, duals: list[Array]) -> float:
        """Return the dual step of a start that brings none."""
        return max(self.natural_scale(duals), tuning.FITTED.first_scale)

    def length_for(self, group: int, move: Array) -> float | None:
        """Return the norm of `move` in the part of the metric for this group of blocks, or None."""
        return None

    def first_shares(self) -> tuple[float, ...]:
        """Return the parts of the dual step at a cold start. Without any, the steps choose."""
        return ()

    def duals_at(self, x: Array) -> dict[int, Array]:
        """Return the dual of each of the `squares`."""
        return {}

    def hidden_error(self, x: Array, steps: Steps, done: int) -> float:
        """Return an error of `x` that the moves of `done` iterations cannot show."""
        return 0.0


class SpectralMetric(Metric, ABC):
    """A metric that a transform inverts. It gives ``g`` a dual of its own."""

    scheme = Scheme.SPECTRAL

    def begin(self, x: Array, dtype: DType) -> Array | None:
        """Start from `x` in this precision. Return ``tau`` times the gradient of the `squares`."""
        return None

    @abstractmethod
    def solve(self, planes: Array, pace: Pace) -> Array:
        """Return the step against a gradient, as a kernel's planes. It may overwrite those."""

    @abstractmethod
    def solve_vector(self, gradient: Array, pace: Pace) -> Array:
        """Do the same for a flat vector."""

    def relax(self, relaxation: float) -> None:
        """Take in that ``x`` has moved by so many times the last step."""


class TapsMetric(SpectralMetric):
    """That of a prox whose terms are all local."""

    is_proved = False

    def __init__(self, problem: Problem, grid: Grid, preconditioner: FFTPreconditioner) -> None:
        super().__init__(problem)
        self.error_ratio = tuning.FITTED.spectral_error_ratio
        self._grid = grid
        self._preconditioner = preconditioner
        self._masses = np.ones(1)
        if not isinstance(problem.weights, float):
            planes = grid.planes_of(problem.weights, weights=True)
            self._masses = planes.reshape(len(planes), -1).max(axis=1)

    def solve(self, planes: Array, pace: Pace) -> Array:
        masses = self._masses + (pace.g_step if self._problem.g else 0.0)
        return self._preconditioner.solve(planes, masses, pace.primal_metric_scale)

    def solve_vector(self, gradient: Array, pace: Pace) -> Array:
        planes = self.solve(self._grid.planes_of(gradient), pace)
        return self._grid.vector_of(planes, gradient.dtype)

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

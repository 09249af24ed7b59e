"""The part of the iteration that varies: how ``x`` moves against its gradient."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ...._backends.arrays import Array
from ...._model.problem import Problem
from .metrics import SpectralMetric
from .steps import Pace


class PrimalStep(ABC):
    """It answers for ``g``, and for some of the blocks. The others get a dual step."""

    blocks: Sequence[int] = ()
    #: How far the last step missed its own conditions, in the units of ``x``.
    residual = 0.0
    #: ``tau`` times the dual of ``g``, if it keeps one.
    s: Array | None = None
    #: How many times longer a filter on the duals lets it be.
    lengthening = 1.0
    #: The length of its inner iteration, if it has one.
    cycles = 0

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def begin(self, x: Array, duals: list[Array]) -> None:  # noqa: B027
        """Start afresh from `x`, and from one dual for each of `blocks`."""

    @abstractmethod
    def take(self, x: Array, gradient: Array, pace: Pace, last_move: float) -> Array:
        """Return the next ``x``, given ``W (x - y) + tau C'v``. The next step may overwrite it.

        Its error must be well within the `last_move` of ``x``.
        """

    def hold(self, cycles: int) -> None:  # noqa: B027
        """Give each inner iteration this length, whatever its error."""

    def refine(self) -> None:  # noqa: B027
        """Go on in the full precision."""

    def relax(self, relaxation: float) -> None:  # noqa: B027
        """Take in that ``x`` goes so many times as far as the last step said."""

    def duals(self) -> list[Array]:
        """Return one for each of `blocks`. It is empty if it would take a product."""
        return []


class Diagonal(PrimalStep):
    def take(self, x: Array, gradient: Array, pace: Pace, last_move: float) -> Array:
        problem = self._problem
        steps = 1 / (problem.weights + pace.primal_metric_scale)
        x = x - steps * gradient
        if problem.g is None:
            return x
        return problem.g.prox(x, problem.largest_tau * steps).astype(x.dtype, copy=False)


class Spectral(PrimalStep):
    def __init__(self, problem: Problem, metric: SpectralMetric) -> None:
        super().__init__(problem)
        self._metric = metric
        self.blocks = metric.squares

    def begin(self, x: Array, duals: list[Array]) -> None:
        self.s = 0 * x if self._problem.g else None
        self._first_gradient = self._metric.begin(x, x.dtype)
        self._is_warm = any(v.any() for v in duals)

    def take(self, x: Array, gradient: Array, pace: Pace, last_move: float) -> Array:
        g = self._problem.g
        if g is None or self.s is None:
            return x - self._metric.solve_vector(gradient, pace)
        if self._is_warm and self._first_gradient is not None:
            # No dual of g is kept between calls, but it balanced the other forces.
            self.s = -(gradient + self._first_gradient)
        self._first_gradient = None
        change = self._metric.solve_vector(gradient + self.s, pace)
        ahead = x - 2 * change
        z = g.prox(ahead + self.s / pace.g_step, self._problem.largest_tau / pace.g_step)
        self._dual_move = pace.g_step * (ahead - z)
        return x - change

    def relax(self, relaxation: float) -> None:
        self._metric.relax(relaxation)
        if self.s is not None:
            self.s = self.s + relaxation * self._dual_move

    def duals(self) -> list[Array]:
        return [np.empty(0)] * len(self.blocks)

"""The part of the iteration that varies: how ``x`` moves against its gradient."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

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

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def begin(self, x: Array, duals: list[Array]) -> None:  # noqa: B027
        """Start afresh from `x`, and from one dual for each of `blocks`."""

    @abstractmethod
    def take(self, x: Array, gradient: Array, pace: Pace, last_move: float) -> Array:
        """Return the next ``x``, given ``W (x - y) + tau C'v``. The next step may overwrite it.

        Its error must be well within the `last_move` of ``x``.
        """

    def duals(self) -> list[Array]:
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

    def begin(self, x: Array, duals: list[Array]) -> None:
        self.s = 0 * x if self._problem.g else None

    def take(self, x: Array, gradient: Array, pace: Pace, last_move: float) -> Array:
        g = self._problem.g
        grid = self._metric.grid
        planes = grid.planes_of(gradient if self.s is None else gradient + self.s)
        change = grid.vector_of(self._metric.solve(planes, pace), gradient.dtype)
        if g is not None and self.s is not None:
            ahead = x - 2 * change
            z = g.prox(ahead + self.s / pace.g_step, self._problem.largest_tau / pace.g_step)
            self.s = self.s + (1 + pace.momentum) * pace.g_step * (ahead - z)
        return x - change

"""The primal-dual steps through the products of each operator."""

from abc import abstractmethod

from ...._backends.arrays import Array, is_complex
from ...._model.problem import Problem
from ...step import balanced_steps
from ..base import Run
from .metrics import SpectralMetric
from .steps import Pace, State, Steps


class _ByProducts(Steps):
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._s: Array | None = None

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        self._duals = [block.map.zeros() for block in self._problem.blocks]
        for k, v in enumerate(duals or []):
            self._duals[k] += v if is_complex(self._duals[k]) else v.real
        self._x = x
        self._last = State(x, self._s, list(self._duals))

    @abstractmethod
    def _primal_step(self, gradient: Array, pace: Pace) -> Array:
        """Return the next ``x``, given ``W (x - y) + tau C'v``."""

    def run(self, count: int, pace: Pace, run: Run) -> None:
        problem = self._problem
        relaxation = 1 + pace.momentum
        mus = balanced_steps(problem, pace.dual_step_scale)
        duals = self._duals
        for _ in range(count):
            run.announce()
            gradient = problem.weights * (self._x - problem.y)
            for block, v in zip(problem.blocks, duals, strict=True):
                gradient += problem.largest_tau * block.map.adjoint(v)
            x = self._primal_step(gradient, pace)
            move = x - self._x
            ahead = x + move
            self._x = self._x + relaxation * move
            outputs = []
            for k, (block, mu) in enumerate(zip(problem.blocks, mus, strict=True)):
                a = duals[k] / mu + block.argument(ahead)
                outputs.append(mu * (a - block.function.prox(a, 1 / mu)))
                duals[k] = duals[k] + relaxation * (outputs[k] - duals[k])
            self._last = State(x, self._s, outputs)

    def state(self) -> State:
        return self._last


class DiagonalByProducts(_ByProducts):
    def _primal_step(self, gradient: Array, pace: Pace) -> Array:
        problem = self._problem
        steps = 1 / (problem.weights + pace.primal_metric_scale)
        x = self._x - steps * gradient
        if problem.g is None:
            return x
        return problem.g.prox(x, problem.largest_tau * steps).astype(x.dtype)


class SpectralByProducts(_ByProducts):
    def __init__(self, problem: Problem, metric: SpectralMetric) -> None:
        super().__init__(problem)
        self._metric = metric

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        self._s = 0 * x if self._problem.g else None
        super().begin(x, duals)

    def _primal_step(self, gradient: Array, pace: Pace) -> Array:
        g = self._problem.g
        grid = self._metric.grid
        planes = grid.planes_of(gradient if self._s is None else gradient + self._s)
        change = grid.vector_of(self._metric.solve(planes, pace), gradient.dtype)
        if g is not None and self._s is not None:
            ahead = self._x - 2 * change
            z = g.prox(ahead + self._s / pace.g_step, self._problem.largest_tau / pace.g_step)
            self._s = self._s + (1 + pace.momentum) * pace.g_step * (ahead - z)
        return self._x - change

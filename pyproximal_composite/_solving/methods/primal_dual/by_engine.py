"""The primal-dual steps in a generated kernel."""

from typing import TYPE_CHECKING

import numpy as np

from ...._backends.arrays import Array, DType
from ...._model.problem import Problem
from ...._stencil.arguments import DiagonalStep, SpectralStep
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ..base import Run
from ..fused.sweeps import Sweeps, precisions
from . import tuning
from .metrics import SpectralMetric
from .steps import Pace, State, Steps

if TYPE_CHECKING:
    from ...._stencil.engine import Engine

#: Transforms are shared among threads from this many entries on.
_THREADED = 2**15


class _ByEngine(Steps):
    def __init__(self, problem: Problem, engine: "Engine", dtype: DType) -> None:
        self._problem = problem
        self._engine = engine
        self._dtype = dtype

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        problem = self._problem
        # The engine keeps its own copy.
        weights = problem.new_weights()
        metric = None if isinstance(weights, float) else weights
        start = dict(enumerate(duals or []))
        self._engine.begin(problem.y, problem.largest_tau, metric, self._dtype, start)
        self._engine.set_primal(1, x)

    def _duals(self) -> list[Array]:
        duals = [np.empty(b.map.node.shape[0], b.map.range_dtype) for b in self._problem.blocks]
        self._engine.store(dict(enumerate(duals)))
        return duals


class DiagonalByEngine(_ByEngine):
    measurement = 50

    def __init__(self, problem: Problem, engine: "Engine") -> None:
        super().__init__(problem, engine, precisions(engine.grid, problem)[0])

    def run(self, count: int, pace: Pace, run: Run) -> None:
        depth = self._engine.depth
        step = DiagonalStep(pace.dual_step_scale, pace.momentum, pace.primal_metric_scale)
        for done in range(0, count, depth):
            for batch in run.announced([step] * min(depth, count - done)):
                self._engine.sweep(batch)

    def state(self) -> State:
        return State(self._engine.primal(0), None, self._duals())

    def refine(self) -> None:
        if self._dtype != np.float64:
            self._dtype = np.dtype(float)
            self._engine.use(self._dtype)


class SpectralByEngine(_ByEngine):
    measurement = 12

    def __init__(
        self, problem: Problem, engine: "Engine", local: Local, metric: SpectralMetric
    ) -> None:
        # A heavy weight multiplies the rounding of x, so x stays in double precision.
        super().__init__(problem, engine, np.dtype(float))
        self._local = local
        self._metric = metric
        self._refined = False
        self._transformed = precisions(engine.grid, problem)[0]
        self._workers = engine.threads if problem.y.size >= _THREADED else 1

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        super().begin(x, duals)
        grid = self._engine.grid
        self._change = np.zeros((len(grid.channels), *grid.dims), self._transformed)
        self._residual = self._engine.spectral_step(self._change, SpectralStep(0, -1, 1))
        self._overshoot = 0.0

    def run(self, count: int, pace: Pace, run: Run) -> None:
        step = SpectralStep(pace.dual_step_scale, pace.momentum, pace.g_step)
        for _ in range(count):
            run.announce()
            self._change = self._metric.solve(self._residual, pace, self._workers)
            self._residual = self._engine.spectral_step(self._change, step)
            self._overshoot = pace.momentum

    def state(self) -> State:
        engine = self._engine
        x = engine.primal(1)
        x += self._overshoot * engine.grid.vector_of(self._change, x.dtype)
        return State(x, engine.primal(0) if self._problem.g else None, self._duals())

    def polished(self, duals: list[Array]) -> list[Array]:
        # ADMM leaves ripples in the dual, which are just what the plain step removes fast.
        if not self._problem.form.certified:
            return duals
        with self._local.engine(Scheme.MOMENTUM) as engine:
            sweeps = Sweeps(engine, self._problem, dict(enumerate(duals)))
            sweeps.wants_precision = self._refined
            sweeps.advance(tuning.FITTED.polish)
            engine.store(dict(enumerate(duals)))
        return duals

    def refine(self) -> None:
        self._refined = True

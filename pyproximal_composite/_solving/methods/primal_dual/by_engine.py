"""The primal-dual steps in a generated kernel."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...._backends.arrays import Array, DType, complex_dtype, is_complex
from ...._backends.transforms import threaded_transforms
from ...._model.problem import Problem
from ...._stencil.arguments import DiagonalStep, SpectralStep
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ..base import Run
from ..fused.sweeps import Sweeps, precisions
from . import tuning
from .metrics import SpectralMetric
from .steps import LastStep, Pace, SpectralMove, State, Steps

if TYPE_CHECKING:
    from ...._stencil.engine import Engine


class _ByEngine(Steps):
    def __init__(self, problem: Problem, engine: "Engine", dtype: DType) -> None:
        self._problem = problem
        self._engine = engine
        self._dtype = dtype
        #: The blocks that the engine holds.
        self._blocks: Sequence[int] = range(len(problem.blocks))

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        problem = self._problem
        # The engine keeps its own copy.
        weights = problem.new_weights()
        metric = None if isinstance(weights, float) else weights
        start = {own: duals[k] for own, k in enumerate(self._blocks)} if duals else {}
        self._engine.begin(
            self._in_precision(problem.y), problem.largest_tau, metric, self._dtype, start
        )
        self._engine.set_primal(1, x)

    def _in_precision(self, values: Array) -> Array:
        """Return `values` as the checks take them. Those of a minimisation add no digits."""
        if self._problem.form.spec.has_quadratic:
            return values
        return values.astype(complex_dtype(self._dtype) if is_complex(values) else self._dtype)

    def _duals(self) -> list[Array]:
        duals = [np.empty(0)] * len(self._problem.blocks)
        for k in self._blocks:
            linear = self._problem.blocks[k].map
            dtype = self._in_precision(np.empty(0, linear.range_dtype)).dtype
            duals[k] = np.empty(linear.node.shape[0], dtype)
        self._engine.store({own: duals[k] for own, k in enumerate(self._blocks)})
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
    """`local` holds these `blocks`, and the `metric` takes the others."""

    measurement = 12

    def __init__(
        self,
        problem: Problem,
        engine: "Engine",
        local: Local,
        blocks: Sequence[int],
        metric: SpectralMetric,
    ) -> None:
        self._has_data = problem.form.spec.has_quadratic
        self._transformed = precisions(engine.grid, problem)[0]
        # In a prox, a heavy weight multiplies the rounding of x, so x stays in double precision.
        super().__init__(problem, engine, np.dtype(float) if self._has_data else self._transformed)
        self._blocks = blocks
        self.groups = [blocks]
        self._local = local
        self._metric = metric
        self._refined = False

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        super().begin(x, duals)
        engine = self._engine
        grid = engine.grid
        gradient = self._metric.begin(x, self._transformed)
        self._change = np.zeros((len(grid.channels), *grid.dims), self._transformed)
        self._overshoot = 0.0
        at_rest = SpectralStep(0, -1, 1, self._has_data)
        self._residual = engine.spectral_step(self._change, at_rest)
        if duals and self._problem.g and gradient is not None:
            # No dual of g is kept between calls, but it balanced the other forces.
            engine.set_primal(0, -(gradient + grid.vector_of(self._residual, gradient.dtype)))
            self._residual = engine.spectral_step(self._change, at_rest)

    def run(self, count: int, pace: Pace, run: Run) -> None:
        scale = pace.dual_step_scale * (pace.shares[0] if pace.shares else 1)
        with threaded_transforms(self._change.size):
            for index in range(count):
                # Relaxation makes the parts that have converged oscillate, and each change of
                # the step adds to that. One plain step ends it before the moves are measured.
                is_plain = index == count - 2 and not self._has_data
                momentum = 0.0 if is_plain else pace.momentum
                step = SpectralStep(scale, momentum, pace.g_step, self._has_data)
                run.announce()
                self._change = self._metric.solve(self._residual, pace)
                self._metric.relax(1 + momentum)
                self._residual = self._engine.spectral_step(self._change, step)
                self._overshoot = momentum

    def point(self) -> Array:
        return self._engine.primal(1, self._overshoot * self._change)

    def dual_of_g(self) -> Array | None:
        return self._engine.primal(0) if self._problem.g else None

    def state(self) -> State:
        return State(self.point(), self.dual_of_g(), self._duals())

    def last_step(self, pace: Pace) -> LastStep:
        norm = self._problem.space.norm
        scale = pace.dual_step_scale
        # The relaxed dual lies beyond the last one by the momentum times the last step.
        dual_move = self._engine.lead() / self._overshoot if self._overshoot else 0.0
        residual = dual_move * self._engine.norm / (scale * pace.shares[0])
        return LastStep(norm(self._change.ravel()), residual, norm(self._residual.ravel()) / scale)

    def spectral_move(self) -> SpectralMove:
        end = self.point()
        return SpectralMove(-self._engine.grid.vector_of(self._change, end.dtype), end)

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
        if self._dtype != (full := self._problem.y.real.dtype) and not self._has_data:
            x, _, duals = self.state()
            self._dtype = self._transformed = full
            self.begin(x.astype(self._problem.y.dtype), duals)

"""The relaxed primal-dual iteration of Chambolle and Pock, by products or in a kernel.

With the weights ``W`` of the data and a metric ``M``, one iteration is::

    x+ = x - inv(M) (W (x - y) + tau C'v),    v+ = prox(v + mu (C (2 x+ - x) + b)),

and then both are over-relaxed. `dual_step_scale` multiplies ``mu``. ``M - W`` is
`primal_metric_scale` times a bound on ``tau mu C'C`` for the unscaled ``mu``. A diagonal ``M``
takes the prox of ``g`` along. A spectral one gives ``g`` a dual of its own, which makes it ADMM.
"""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ...._backends.arrays import Array, is_complex
from ...._model.problem import Problem
from ...._stencil.arguments import DiagonalStep, SpectralStep
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ...step import balanced_steps
from ..fused.sweeps import Sweeps, precisions
from .preconditioner import FFTPreconditioner

#: Transforms are shared among threads from this many entries on.
_THREADED = 2**15
#: The accelerated steps that polish a dual. They cost about four of ADMM's.
_POLISH = 64


class Pace(NamedTuple):
    dual_step_scale: float
    primal_metric_scale: float
    #: The relaxation, less 1.
    momentum: float
    #: The step of the dual of ``g``.
    g_step: float


class State(NamedTuple):
    x: Array
    #: ``tau`` times the dual of ``g``, if it has one.
    s: Array | None
    duals: list[Array]


class Steps(ABC):
    #: About how many iterations a measurement costs.
    measurement = 3

    def __init__(
        self, problem: Problem, local: Local | None, spectrum: FFTPreconditioner | None
    ) -> None:
        self._problem = problem
        self._local = local
        self._spectrum = spectrum
        if local and spectrum:
            weights = problem.weights
            self._masses = np.ones(1)
            if not isinstance(weights, float):
                planes = local.grid.planes_of(weights, weights=True)
                self._masses = planes.reshape(len(planes), -1).max(axis=1)

    def _solve(self, planes: Array, pace: Pace, workers: int = 1) -> Array:
        assert self._spectrum is not None
        masses = self._masses + (pace.g_step if self._problem.g else 0.0)
        return self._spectrum.solve(planes, masses, pace.primal_metric_scale, workers)

    @abstractmethod
    def begin(self, x: Array, duals: list[Array] | None) -> None: ...

    @abstractmethod
    def run(self, count: int, pace: Pace) -> None: ...

    @abstractmethod
    def state(self) -> State:
        """Return copies of the last outputs, before their relaxation."""

    def polished(self, duals: list[Array]) -> list[Array]:
        """Return duals with a smaller gap, if such are cheap to get."""
        return duals

    def refine(self) -> None:  # noqa: B027
        """Go on in the full precision."""

    def close(self) -> None:  # noqa: B027
        """Let go of this solve's arrays."""


class ByProducts(Steps):
    def begin(self, x: Array, duals: list[Array] | None) -> None:
        self._duals = [block.map.zeros() for block in self._problem.blocks]
        for k, v in enumerate(duals or []):
            self._duals[k] += v if is_complex(self._duals[k]) else v.real
        self._x = x
        self._s = 0 * x if self._spectrum and self._problem.g else None
        self._last = State(x, self._s, list(self._duals))

    def run(self, count: int, pace: Pace) -> None:
        problem = self._problem
        relaxation = 1 + pace.momentum
        g = problem.g
        tau = problem.largest_tau
        mus = balanced_steps(problem, pace.dual_step_scale)
        steps = 1 / (problem.weights + pace.primal_metric_scale)
        duals = self._duals
        for _ in range(count):
            residual = problem.weights * (self._x - problem.y)
            for block, v in zip(problem.blocks, duals, strict=True):
                residual += tau * block.map.adjoint(v)
            if self._local and self._spectrum:
                grid = self._local.grid
                planes = grid.planes_of(residual if self._s is None else residual + self._s)
                change = self._solve(planes, pace)
                x = self._x - grid.vector_of(change, residual.dtype)
            else:
                x = self._x - steps * residual
                x = x if g is None else g.prox(x, tau * steps).astype(x.dtype)
            move = x - self._x
            outputs = []
            ahead = x + move
            self._x = self._x + relaxation * move
            if g is not None and self._s is not None:
                z = g.prox(ahead + self._s / pace.g_step, tau / pace.g_step)
                self._s = self._s + relaxation * pace.g_step * (ahead - z)
            for k, (block, mu) in enumerate(zip(problem.blocks, mus, strict=True)):
                a = duals[k] / mu + block.argument(ahead)
                outputs.append(mu * (a - block.function.prox(a, 1 / mu)))
                duals[k] = duals[k] + relaxation * (outputs[k] - duals[k])
            self._last = State(x, self._s, outputs)

    def state(self) -> State:
        return self._last


class ByKernel(Steps):
    def __init__(self, problem: Problem, local: Local, spectrum: FFTPreconditioner | None) -> None:
        super().__init__(problem, local, spectrum)
        self._owner = local
        self.measurement = 12 if spectrum else 50
        self._scheme = Scheme.SPECTRAL if spectrum else Scheme.DIAGONAL
        self._refined = False
        self._loan = ExitStack()
        self._engine = self._loan.enter_context(local.engine(self._scheme))
        # A heavy weight multiplies the rounding of x, so ADMM keeps x in double precision.
        self._dtype = np.dtype(float) if spectrum else precisions(local.grid, problem)[0]
        fits = precisions(local.grid, problem)[0] == np.float32
        self._transformed = np.dtype(np.float32 if fits else float)
        self._workers = self._engine.threads if problem.y.size >= _THREADED else 1

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        problem = self._problem
        engine = self._engine
        weights = None if isinstance(problem.weights, float) else problem.weights
        start = dict(enumerate(duals or []))
        engine.begin(problem.y, problem.largest_tau, weights, self._dtype, start)
        engine.set_primal(1, x)
        if self._spectrum:
            self._change = np.zeros(
                (len(engine.grid.channels), *engine.grid.dims), self._transformed
            )
            self._residual = engine.spectral_step(self._change, SpectralStep(0, -1, 1))
            self._overshoot = 0.0

    def run(self, count: int, pace: Pace) -> None:
        engine = self._engine
        for done in range(0, count, engine.depth):
            if self._spectrum:
                self._change = self._solve(self._residual, pace, self._workers)
                numbers = SpectralStep(pace.dual_step_scale, pace.momentum, pace.g_step)
                self._residual = engine.spectral_step(self._change, numbers)
            else:
                iteration = DiagonalStep(
                    pace.dual_step_scale, pace.momentum, pace.primal_metric_scale
                )
                engine.sweep([iteration] * min(engine.depth, count - done))
        self._overshoot = pace.momentum

    def state(self) -> State:
        engine = self._engine
        problem = self._problem
        duals = [np.empty(b.map.node.shape[0], b.map.range_dtype) for b in problem.blocks]
        engine.store(dict(enumerate(duals)))
        if not self._spectrum:
            return State(engine.primal(0), None, duals)
        x = engine.primal(1)
        x += self._overshoot * engine.grid.vector_of(self._change, x.dtype)
        return State(x, engine.primal(0) if problem.g else None, duals)

    def polished(self, duals: list[Array]) -> list[Array]:
        # ADMM leaves ripples in the dual, which are just what the plain step removes fast.
        if not self._problem.form.certified:
            return duals
        with self._owner.engine(Scheme.MOMENTUM) as engine:
            sweeps = Sweeps(engine, self._problem, dict(enumerate(duals)))
            sweeps.wants_precision = self._refined
            sweeps.advance(_POLISH)
            engine.store(dict(enumerate(duals)))
        return duals

    def refine(self) -> None:
        self._refined = True
        if self._dtype != np.float64:
            self._dtype = np.dtype(float)
            self._engine.use(self._dtype)

    def close(self) -> None:
        self._loan.close()

"""A primal step that is the prox of ``g`` and of the local terms, by an inner iteration."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...._backends.arrays import Array
from ...._model.problem import Problem
from ...._stencil.locality import Local
from ..fused.schedule import CYCLE
from ..fused.sweeps import Sweeps
from . import tuning
from .primal_steps import PrimalStep
from .steps import Pace

if TYPE_CHECKING:
    from ...._stencil.engine import Engine


class KernelProx(PrimalStep):
    """`local` holds these `blocks` of a problem without a quadratic term."""

    def __init__(self, problem: Problem, engine: "Engine", local: Local, blocks: list[int]) -> None:
        super().__init__(problem)
        self._engine = engine
        self._form = local.form
        self.blocks = blocks
        self._wants_precision = False
        self._has_long_steps = True
        self._done = 0
        self._adapts = True
        self.cycles = 1
        self._accuracy = tuning.FITTED.inner_accuracy
        self._least_residual = math.inf
        # In so many iterations, each of the two runs carries a change half across the grid.
        across = max(local.grid.all_planes, *local.grid.dims) // 2
        self._most = max(across, tuning.FITTED.long_inner_run)

    def begin(self, x: Array, duals: list[Array]) -> None:
        self._start = duals
        self._tau: float | None = None

    def hold(self, cycles: int) -> None:
        self.cycles = max(cycles, 1)
        self._adapts = False

    def refine(self) -> None:
        self._wants_precision = True

    def _set_step(self, x: Array, tau: float, last_move: float) -> None:
        fitted = tuning.FITTED
        if self._tau and self._done > fitted.free_steps:
            # An inner error in proportion to the outer move can keep that move going for ever.
            residual = last_move / tau
            if residual > self._least_residual:
                sharper = self._accuracy / fitted.sharpening
                self._accuracy = max(sharper, fitted.finest_inner_accuracy)
            self._least_residual = min(self._least_residual, residual)
        form = self._form
        duals = self.duals()
        self._start = []
        problem = Problem(form, form.g, form.blocks, x, tau)
        self._sweeps = Sweeps(self._engine, problem, dict(enumerate(duals)))
        self._tau = tau

    def take(self, x: Array, gradient: Array, pace: Pace, last_move: float) -> Array:
        if (tau := self._problem.largest_tau / pace.primal_metric_scale) != self._tau:
            self._set_step(x, tau, last_move)
        sweeps = self._sweeps
        sweeps.wants_precision = self._wants_precision
        sweeps.cycles = self._has_long_steps
        self._engine.replace_input(x - gradient * (1 / pace.primal_metric_scale))
        # Momentum overshoots, and the outer iteration would amplify an error of that sign. Two
        # equal runs square the factor of each error, which leaves none negative.
        count = self.cycles * len(CYCLE)
        sweeps.from_rest(count, measure=False)
        sweeps.from_rest(count, measure=True)
        self.residual = sweeps.move
        if self._adapts:
            self._adapt(count, last_move)
        return self._engine.hand_out(1.0)

    def _adapt(self, count: int, last_move: float) -> None:
        """Fit the length and the precision to the error that `count` iterations have left."""
        sweeps = self._sweeps
        error = count * max(sweeps.move - sweeps.rounding, 0.0)
        fitted = tuning.FITTED
        if count >= fitted.long_inner_run and error > fitted.unconverged_move * count * last_move:
            self._has_long_steps = False
        change = 1 + self.cycles // 4
        most = min(fitted.inner_growth * self.lengthening * self._done + len(CYCLE), self._most)
        if error > self._accuracy * last_move and count <= most:
            self.cycles += change
        elif error < self._accuracy * last_move / 2:
            self.cycles = max(self.cycles - change, 1)
        # Single precision serves while the outer moves are far above its rounding.
        self._wants_precision |= last_move < count * sweeps.rounding
        self._done += 1

    def duals(self) -> list[Array]:
        if self._start:
            return self._start
        duals = [np.empty(b.map.node.shape[0], b.map.range_dtype) for b in self._form.blocks]
        self._engine.store(dict(enumerate(duals)))
        return duals

"""A run that the general step measures: one with a constraint, or with terms that are not local.

Such a term takes its step beside the kernel, with the same momentum. Its ``C'v`` joins the
kernel's input, and the kernel hands ``x`` back.
"""

import math

import numpy as np

from ...._backends.arrays import Array, all_finite, inner
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ...evidence.measurement import Measurement
from ...options import Options
from ...step import momentum, primal_point
from ..iteration import DualIteration
from .schedule import CYCLE
from .sweeps import Sweeps

#: A measurement takes a general step and more, which costs about this many of the kernel's.
_MEASUREMENT = 32
#: Single precision would blur the residual long before an estimate has its evidence.
_SINGLE_FALL = 1e-4


class MixedRun(DualIteration):
    def __init__(
        self, local: Local, problem: Problem, options: Options, start: list[Array] | None
    ) -> None:
        self._engine = self.borrowed.enter_context(local.engine(Scheme.MOMENTUM))
        self._local = [term.block for term in local.found.terms]
        self._others = [k for k in range(len(problem.blocks)) if k not in self._local]
        super().__init__(problem, options, start)

    def restart(self) -> None:
        mus = self.step.mus
        point = self.point
        start = {k: mus[k] * point[k] for k in self._local if self.warm}
        self._sweeps = Sweeps(self._engine, self.problem, start)
        self._sweeps.follow(self.options)
        self._last = {k: point[k].copy() for k in self._others}
        self._trials = {k: np.empty_like(point[k]) for k in self._others}
        # The kernel holds the points of the local terms.
        self.point = [u if k in self._others else u[:0].copy() for k, u in enumerate(point)]

    def check_interval(self, asked: int) -> int:
        if self.options.fixed_budget:
            return self.options.niter or asked
        cheap = self._others or self.problem.form.size < 2**12
        return asked if cheap else max(2 * asked, _MEASUREMENT)

    def _shifted_input(self) -> Array:
        """Return ``y`` less the other terms' ``tau C'v``."""
        problem = self.problem
        shifted = problem.y
        for k in self._others:
            pull = self.step.mus[k] * problem.tau * problem.blocks[k].map.adjoint(self.point[k])
            shifted = np.subtract(shifted, pull, out=pull)
        return shifted

    def _step_beside(self, k: int, x: Array, tested: bool) -> tuple[float, float]:
        """Take the step of a term that is not local, and return the same sums as the kernel."""
        block = self.problem.blocks[k]
        point = self.point[k]
        trial = np.add(point, block.argument(x), out=self._trials[k])
        new = np.subtract(trial, block.function.prox(trial, 1 / self.step.mus[k]), out=trial)
        move = np.subtract(new, point, out=point)
        lead = np.subtract(new, self._last[k], out=self._last[k])
        lead *= momentum(self._sweeps.steps)
        agreement = inner(move, lead) if tested else 0.0
        squared_move = inner(move, move)
        if not math.isfinite(squared_move) and all_finite(x):
            raise block.not_finite(prox=all_finite(block.argument(x)))
        np.add(new, lead, out=point)
        self._last[k], self._trials[k] = new, lead
        return agreement, squared_move

    def iterate(self, last: bool) -> float:
        sweeps = self._sweeps
        problem = self.problem
        shifted = self._shifted_input()
        sweeps.engine.replace_input(shifted)
        tested = last or sweeps.steps % len(CYCLE) == len(CYCLE) - 1
        agreement, move = sweeps.sweep([1.0], tested)
        x = sweeps.engine.x()
        for k in self._others:
            own_agreement, own_move = self._step_beside(k, x, tested)
            # The kernel's sums are in the units of x, and these are brought into them.
            weight = self.step.mus[k] * problem.largest_tau / sweeps.engine.norm**2
            agreement += weight * own_agreement
            move += weight * own_move
        if not (math.isfinite(move) or all_finite(shifted)):
            raise problem.blocks[self._others[0]].not_finite(prox=False)
        if tested:
            sweeps.steps *= agreement >= 0 or not sweeps.restarts
            sweeps.note(move)
        return move

    def advance(self, count: int) -> int:
        if self._others:
            count = super().advance(count)
        else:
            self._sweeps.advance(count, run=self)
            self.done += count
        # One more step, from a copy, gives the points that the measurement needs.
        for k, u in self._last.items():
            self.image[k] = u.copy()
        self._sweeps.engine.store({k: self.image[k] for k in self._local})
        for k in self._local:
            self.image[k] /= self.step.mus[k]
        with np.errstate(over="ignore", invalid="ignore"):
            self.step(self.image, last=True)
        return count

    def current(self) -> Array:
        duals = self.buffers()
        self._engine.store({k: duals[k] for k in self._local})
        for k, u in self._last.items():
            duals[k] = self.step.mus[k] * u
        return primal_point(self.problem, duals)

    def _norm_was_low(self, residuals: list[Array]) -> bool:
        # The norms of the local terms are proved bounds.
        return any([self.problem.blocks[k].map.back_off(residuals[k]) for k in self._others])

    def measure(self) -> Measurement:
        measured = super().measure()
        self._sweeps.wants_precision |= measured.watched.norm < _SINGLE_FALL * measured.watched.cold
        return measured

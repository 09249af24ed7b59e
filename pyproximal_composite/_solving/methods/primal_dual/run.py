"""What all primal-dual solves share: the start, the iterations, and the times of rebalancing."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeAlias

import numpy as np

from ...._backends.arrays import Array
from ...._model.problem import Problem
from ...evidence.infeasibility import Searcher
from ...evidence.measurement import LEVEL, Measurement
from ...evidence.progress import Progress
from ...iterate import Balance, Iterate
from ...options import Options
from ..base import Run
from . import tuning
from .balancer import Balancer
from .measuring import Check
from .metrics import Metric
from .steps import Pace, Steps

#: It may borrow an engine on the stack that it is given.
MakeSteps: TypeAlias = Callable[[ExitStack], Steps]


class PrimalDualRun(Run):
    """A subclass measures the iterates: `GapRun` with a quadratic term, and `MoveRun` without."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Iterate,
        metric: Metric,
        make_steps: MakeSteps,
    ) -> None:
        self._problem = problem
        self._options = options
        self._metric = metric
        self._searcher = Searcher(problem)
        self._steps = steps = make_steps(self.borrowed)
        balance = start.balance
        self._resumed = balance is not None and balance.scheme is metric.scheme
        if balance is None or not self._resumed or start.x is None:
            balance = Balance(metric.scheme, metric.first_scale(start.duals))
        steps.begin(self._first_point(start).astype(problem.y.dtype, copy=False), start.duals)
        if metric.needs_double or not options.allows_single:
            steps.refine()
        if not options.adapts:
            steps.hold(balance.inner_cycles)
        self._balancer = Balancer(problem, metric, balance)
        self._done = 0
        #: The iteration from which on a check also rebalances the steps.
        self._next_check = 0
        self._last_residual = np.inf

    def _first_point(self, start: Iterate) -> Array:
        return self._metric.first_point(start.duals) if start.x is None else start.x

    def _pace(self) -> Pace:
        return self._balancer.pace()

    def advance(self, count: int) -> int:
        pace = self._pace()
        plain = 0 if self._resumed else min(max(tuning.FITTED.plain_steps - self._done, 0), count)
        with np.errstate(over="ignore", invalid="ignore"):
            if plain:
                self._steps.run(plain, pace._replace(momentum=0.0), self)
            if count > plain:
                self._steps.run(count - plain, pace, self)
        self._done += count
        return count

    def current(self) -> Array:
        return self._steps.point()

    def _is_due(self) -> bool:
        return self._done >= self._next_check

    def _with_failure(self, measured: Measurement, found: Check, progress: Progress) -> Measurement:
        """Return `measured`, marked if the last check shows that the run cannot succeed."""
        is_level = abs(progress.residual - self._last_residual) < LEVEL * progress.residual
        self._last_residual = progress.residual
        if is_level and self._searcher.finds_proof(progress, found.residuals, self._done):
            measured = measured._replace(failure="infeasible")
        if not self._keeps_enough_digits(progress):
            measured = measured._replace(failure=measured.failure or "stalled")
        return measured

    def _keeps_enough_digits(self, progress: Progress) -> bool:
        """Leave single precision when it is time. Say whether this run can go on."""
        raise NotImplementedError

    def _rebalance(self, found: Check, progress: Progress, g_share: float | None = None) -> None:
        if not progress.at_rounding and (found.dual_error > 0 or found.primal_error > 0):
            self._balancer.rebalance(found, g_share)

    def _tolerance(self, progress: Progress) -> float:
        x = progress.measured.x
        scale = self._options.scale(self._problem, progress.displacement, lambda: x)
        return self._options.tolerance(scale)

    def _iterate_at(self, x: Array, duals: list[Array]) -> Iterate:
        balancer = self._balancer
        steps = balancer.dual_step_scale, balancer.shares, self._steps.inner_cycles
        return Iterate(duals, x.copy(), Balance(self._metric.scheme, *steps))

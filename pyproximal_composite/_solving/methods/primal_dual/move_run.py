"""A primal-dual solve without a quadratic term. It is measured by its moves."""

import math
from functools import partial

from ...._backends.arrays import EPS, epsilon
from ...._model.problem import Problem
from ...evidence.measurement import Measurement
from ...evidence.progress import Progress, assess
from ...iterate import Iterate
from ...options import Options
from . import tuning
from .metrics import Metric
from .moves import MoveCheck
from .run import MakeSteps, PrimalDualRun


class MoveRun(PrimalDualRun):
    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Iterate,
        metric: Metric,
        make_steps: MakeSteps,
    ) -> None:
        super().__init__(problem, options, start, metric, make_steps)
        self._moves = MoveCheck(problem, self._steps, metric)
        balancer = self._balancer
        if len(balancer.shares) != self._moves.shares:
            balancer.shares = metric.first_shares()
        if not self._resumed:
            balancer.dual_step_scale *= self._steps.first_gain(balancer.pace())
        self._next_check = tuning.FITTED.spacing_by_moves
        self._wants_digits = False

    def check_interval(self, asked: int) -> int:
        if not self._options.adapts:
            return self._options.cap
        spacing = max(self._next_check - self._done, 1)
        # A look halfway costs no product, and lets the estimate end the run sooner.
        is_long = spacing >= max(2 * tuning.FITTED.spacing_by_moves, self._done // 6)
        return spacing // 2 if is_long else spacing

    def advance(self, count: int) -> int:
        if self._wants_digits:
            self._steps.refine()
        return super().advance(count)

    def measure(self) -> Measurement:
        is_due = self._is_due()
        found = self._moves.check(self._pace()) if is_due else self._moves.look(self._pace())
        self._x = found.measured.x
        hidden_error = partial(self._metric.hidden_error, self._x, self._steps, self._done)
        measured = found.measured._replace(hidden_error=hidden_error)
        if is_due and self._options.adapts:
            progress = assess(measured)
            measured = self._with_failure(measured, found, progress)
            self._next_check = self._done + max(tuning.FITTED.spacing_by_moves, self._done // 4)
            self._rebalance(found, progress)
        return measured

    def _keeps_enough_digits(self, progress: Progress) -> bool:
        problem = self._problem
        x = progress.measured.x
        is_single = epsilon(x.dtype) > EPS and problem.form.on_numpy
        if not (is_single or self._metric.misreading):
            return True
        fitted = tuning.FITTED
        tolerance = math.inf if self._options.fixed_budget else self._tolerance(progress)
        is_misread = self._metric.misreading > tolerance / 2
        if not is_single:
            return not is_misread
        rounding = epsilon(x.dtype) * progress.displacement
        is_coarse = tolerance < fitted.tolerance_roundings * rounding
        is_coarse |= progress.measured.watched.norm < fitted.move_roundings * rounding
        if is_misread or is_coarse or self._done > fitted.single_iterations:
            # The driver has yet to judge this point, by the steps as they are now.
            self._wants_digits = True
            return not problem.can_be_widened
        return True

    def end(self) -> Iterate:
        duals = self._steps.state().duals
        of_squares = self._metric.duals_at(self._x)
        return self._iterate_at(self._x, [of_squares.get(k, v) for k, v in enumerate(duals)])

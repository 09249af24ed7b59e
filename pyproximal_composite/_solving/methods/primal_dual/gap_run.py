"""A primal-dual solve of a prox. Its checks take products, and it keeps the best point so far."""

import math

import numpy as np

from ...._backends.arrays import Array
from ...._model.problem import Problem
from ...evidence.filling import Filling
from ...evidence.measurement import Measurement
from ...evidence.progress import Progress, assess
from ...iterate import Iterate
from ...options import Options
from ...step import adjoint_term_of
from ..residuals import cold_residual_of
from . import tuning
from .measuring import Check, Primal, check, primal_of
from .metrics import Metric
from .run import MakeSteps, PrimalDualRun
from .steps import State


class GapRun(PrimalDualRun):
    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Iterate,
        metric: Metric,
        make_steps: MakeSteps,
        filling: Filling | None,
    ) -> None:
        self._cold_residual = 0.0 if problem.form.has_duality_gap else cold_residual_of(problem)
        super().__init__(problem, options, start, metric, make_steps)
        self._filling = filling
        spacing = tuning.FITTED.spacing
        self._next_check = 2 * spacing if self._steps.measurement > spacing else spacing
        #: When the iteration last began afresh. Its checks are spaced from there.
        self._began = 0
        self._best: tuple[Check, Progress] | None = None
        #: The checks since that one.
        self._setbacks = 0
        #: Whether the driver can foresee when the bound will be met.
        self._foreseeable = False
        self._least_residual = self._partial_bound = math.inf

    def _first_point(self, start: Iterate) -> Array:
        x = super()._first_point(start)
        if start.x is None or self._resumed:
            return x
        # Only the entries without data keep their last values.
        known = self._problem.known
        mixed: Array = known(self._metric.first_point(start.duals)) + x - known(x)
        return mixed

    def check_interval(self, asked: int) -> int:
        if not self._options.adapts:
            return self._options.cap
        if self._resumed and not self._done:
            return 2
        spacing = max(self._next_check - self._done, 1)
        if self._foreseeable:
            return min(spacing, max(asked, self._steps.measurement // 2))
        return spacing

    def _primal(self, state: State) -> Primal:
        problem = self._problem
        scale = self._balancer.dual_step_scale
        x, s, duals = state
        if problem.g is None or s is not None:
            return primal_of(problem, x, s, 1 / (1 + scale))
        s = problem.weights * (problem.y - x) - adjoint_term_of(problem, duals)
        return primal_of(problem, x, s, 1 / (problem.weights + scale))

    def _check(self) -> tuple[Primal, Check]:
        scale = self._balancer.dual_step_scale
        state = self._steps.state()
        with np.errstate(over="ignore", invalid="ignore"):
            primal = self._primal(state)
            duals = self._steps.polished(state.duals)
            found = check(self._problem, primal, duals, scale, self._filling, self._cold_residual)
        return primal, found

    def measure(self) -> Measurement:
        primal, found = self._check()
        progress = assess(found.measured)
        size = math.sqrt(found.primal_error)
        self._setbacks += self._done >= self._next_check
        may_recover = self._balancer.safety_factor < tuning.FITTED.unstable_growth
        if self._best is not None and may_recover and self._is_unstable(progress, size):
            self._begin_again(*self._best)
            return self._best[0].measured
        if found.measured.failure:
            # This names the source of a NaN, if it is the user's.
            cold_residual_of(self._problem)
        self._least_residual = min(self._least_residual, size)
        self._foreseeable = bool(progress.bound)
        if self._is_best(progress):
            self._best = found, progress
            self._setbacks = 0
        assert self._best is not None
        measured = self._best[0].measured
        if self._is_due() and self._options.adapts:
            measured = self._with_failure(measured, found, progress)
            age = self._done - self._began
            worth_a_check = min(age, 3 * self._steps.measurement)
            self._next_check = self._done + max(tuning.FITTED.spacing, age // 4, worth_a_check)
            self._steer(primal, found, progress)
        # They are as large as the dual.
        found.residuals.clear()
        return measured

    def _is_best(self, progress: Progress) -> bool:
        best = self._best and self._best[1]
        if not (best and self._options.adapts) or best.bound is None or progress.at_rounding:
            return True
        if progress.bound is None:
            # A bound that is no better than y itself must not hold a better point back.
            return best.bound > best.displacement and progress.partial_bound < best.partial_bound
        return progress.bound <= best.bound

    def _is_unstable(self, progress: Progress, size: float) -> bool:
        """Say whether the metric has proved too light, given the size of the primal error."""
        if progress.measured.failure:
            return True
        growth = tuning.FITTED.unstable_growth
        grew = size > growth * max(self._least_residual, progress.displacement)
        idle = self._setbacks > tuning.FITTED.most_setbacks and size > growth * progress.floor
        return grew or (idle and not self._metric.is_proved)

    def _begin_again(self, best: Check, progress: Progress) -> None:
        """Go on with a heavier metric, from the best point if it is proved better than ``y``."""
        self._balancer.safety_factor *= tuning.FITTED.heavier
        self._setbacks = 0
        self._began = self._done
        if (progress.bound or 0) < progress.displacement / 2:
            self._steps.begin(best.measured.x, best.duals)
        else:
            self._balancer.dual_step_scale = tuning.FITTED.first_scale
            self._steps.begin(self._problem.y, None)

    def _steer(self, primal: Primal, found: Check, progress: Progress) -> None:
        g_share = None
        if primal.s is not None and progress.displacement:
            g_share = self._problem.space.norm(primal.s) / progress.displacement
        self._rebalance(found, progress, g_share)

    def _keeps_enough_digits(self, progress: Progress) -> bool:
        bound = progress.partial_bound or progress.bound or math.inf
        fitted = tuning.FITTED
        near_floor = bound < fitted.single_floor * progress.floor
        is_stuck = near_floor and bound > fitted.single_stuck * self._partial_bound
        self._partial_bound = bound
        is_rough = fitted.single_limit * progress.displacement < bound < math.inf
        has_offset = progress.displacement < fitted.single_limit * self._problem.y_norm
        if is_stuck or has_offset or not is_rough or self._done > fitted.single_iterations:
            self._steps.refine()
        return True

    def end(self) -> Iterate:
        assert self._best is not None
        best = self._best[0]
        return self._iterate_at(best.measured.x, list(best.duals))

"""One primal-dual solve: when it is checked and rebalanced, and the best point so far."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from ...._backends.arrays import EPS, Array, epsilon
from ...._model.problem import Problem
from ...evidence.filling import Filling
from ...evidence.infeasibility import Searcher
from ...evidence.measurement import LEVEL, Measurement
from ...evidence.progress import Progress, assess
from ...iterate import Balance, Iterate
from ...options import Options
from ...step import adjoint_term_of
from ..base import Run
from ..residuals import cold_residual_of
from . import tuning
from .balancer import Balancer
from .measuring import Check, Primal, check, primal_of
from .metrics import Metric
from .moves import MoveCheck
from .steps import Pace, State, Steps


class PrimalDualRun(Run):
    """`make_steps` may borrow an engine on the stack that it is given."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Iterate,
        metric: Metric,
        make_steps: Callable[[ExitStack], Steps],
        filling: Filling | None,
    ) -> None:
        self._problem = problem
        self._options = options
        self._metric = metric
        self._filling = filling
        self._searcher = Searcher(problem)
        has_data = problem.form.spec.has_quadratic
        estimates = has_data and not problem.form.has_duality_gap
        self._cold_residual = cold_residual_of(problem) if estimates else 0.0
        self._steps = steps = make_steps(self.borrowed)
        known = start.balance if start.balance and start.balance.scheme is metric.scheme else None
        self._resumed = known is not None
        x = start.x
        if x is None:
            known, x = None, metric.first_point(start.duals)
        elif has_data and not known:
            # Only the entries without data keep their last values.
            x = problem.known(metric.first_point(start.duals)) + x - problem.known(x)
        if known is None:
            known = Balance(metric.scheme, metric.first_scale(start.duals))
        steps.begin(x.astype(problem.y.dtype, copy=False), start.duals)
        if metric.needs_double or not options.allows_single:
            steps.refine()
        if not options.adapts:
            steps.hold(known.inner_cycles)
        self._moves: MoveCheck | None = None
        #: The least iterations between two checks, and about how many a check costs.
        self._spacing, self._check_cost = tuning.FITTED.spacing, steps.measurement
        if not has_data:
            self._moves = MoveCheck(problem, steps, metric)
            self._spacing, self._check_cost = tuning.FITTED.spacing_by_moves, 0
            if len(known.shares) != self._moves.shares:
                known = known._replace(shares=metric.first_shares())
        self._balancer = Balancer(problem, metric, known)
        if not self._resumed:
            self._balancer.dual_step_scale *= steps.first_gain(self._balancer.pace())
        self._done = 0
        self._setbacks = 0
        self._wants_digits = False
        #: When the iteration last began afresh. Its checks are spaced from there.
        self._began = 0
        self._next_check = self._spacing * (1 + (self._check_cost > self._spacing))
        self._best: tuple[Check, Progress] | None = None
        #: Whether the driver can foresee when the bound will be met.
        self._foreseeable = False
        self._least_residual = self._residual = self._partial_bound = math.inf

    def check_interval(self, asked: int) -> int:
        if not self._options.adapts:
            return self._options.cap
        if self._resumed and not (self._done or self._moves):
            return 2
        spacing = max(self._next_check - self._done, 1)
        if self._foreseeable:
            return min(spacing, max(asked, self._check_cost // 2))
        # A look halfway costs no product, and lets the estimate end the run sooner.
        is_long = self._moves and spacing >= max(2 * self._spacing, self._done // 6)
        return spacing // 2 if is_long else spacing

    def _pace(self) -> Pace:
        return self._balancer.pace()

    def advance(self, count: int) -> int:
        if self._wants_digits:
            self._steps.refine()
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
        if self._moves:
            found = (self._moves.check if self._is_due() else self._moves.look)(self._pace())
            x = found.measured.x
            hidden = partial(self._metric.hidden_error, x, self._steps, self._done)
            measured = found.measured._replace(hidden_error=hidden)
            return Primal(x, None, []), found._replace(measured=measured)
        state = self._steps.state()
        with np.errstate(over="ignore", invalid="ignore"):
            primal = self._primal(state)
            duals = self._steps.polished(state.duals)
            found = check(self._problem, primal, duals, scale, self._filling, self._cold_residual)
        return primal, found

    def _is_unstable(self, progress: Progress, size: float) -> bool:
        """Say whether the metric has proved too light, given the size of the primal error."""
        if progress.measured.failure:
            return True
        growth = tuning.FITTED.unstable_growth
        grew = size > growth * max(self._least_residual, progress.displacement)
        idle = self._setbacks > tuning.FITTED.most_setbacks and size > growth * progress.floor
        return grew or (idle and not self._metric.is_proved)

    def _is_best(self, progress: Progress) -> bool:
        best = self._best and self._best[1]
        if not (best and self._options.adapts) or best.bound is None or progress.at_rounding:
            return True
        if progress.bound is None:
            # A bound that is no better than y itself must not hold a better point back.
            return best.bound > best.displacement and progress.partial_bound < best.partial_bound
        return progress.bound <= best.bound

    def measure(self) -> Measurement:
        primal, found = self._check()
        progress = assess(found.measured)
        size = math.sqrt(found.primal_error)
        self._setbacks += self._done >= self._next_check
        # Without data there is no point that is known to be a safe start.
        may_recover = self._problem.form.spec.has_quadratic
        may_recover &= self._balancer.safety_factor < tuning.FITTED.unstable_growth
        if self._best is not None and may_recover and self._is_unstable(progress, size):
            self._begin_again(*self._best)
            return self._best[0].measured
        if found.measured.failure and not self._moves:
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
            if self._proves_infeasibility(found, progress):
                measured = measured._replace(failure="infeasible")
            if not self._keeps_enough_digits(progress):
                measured = measured._replace(failure=measured.failure or "stalled")
            age = self._done - self._began
            spacing = max(self._spacing, age // 4, min(age, 3 * self._check_cost))
            self._next_check = self._done + spacing
            self._steer(primal, found, progress)
        # They are as large as the dual.
        found.residuals.clear()
        return measured

    def _is_due(self) -> bool:
        return self._done >= self._next_check

    def _proves_infeasibility(self, found: Check, progress: Progress) -> bool:
        level = abs(progress.residual - self._residual) < LEVEL * progress.residual
        self._residual = progress.residual
        return level and self._searcher.finds_proof(progress, found.residuals, self._done)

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
        if progress.at_rounding or not (found.dual_error > 0 or found.primal_error > 0):
            return
        g_share = None
        if primal.s is not None and progress.displacement:
            g_share = self._problem.space.norm(primal.s) / progress.displacement
        self._balancer.rebalance(found, g_share)

    def _tolerance(self, progress: Progress) -> float:
        x = progress.measured.x
        scale = self._options.scale(self._problem, progress.displacement, lambda: x)
        return self._options.tolerance(scale)

    def _keeps_enough_digits(self, progress: Progress) -> bool:
        """Leave single precision when it is time. Say whether this run can go on."""
        if self._moves is None:
            if self._is_near_single_floor(progress):
                self._steps.refine()
            return True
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

    def _is_near_single_floor(self, progress: Progress) -> bool:
        bound = progress.partial_bound or progress.bound or math.inf
        fitted = tuning.FITTED
        near_floor = bound < fitted.single_floor * progress.floor
        stuck = near_floor and bound > fitted.single_stuck * self._partial_bound
        self._partial_bound = bound
        return (
            stuck
            or not fitted.single_limit * progress.displacement < bound < math.inf
            or progress.displacement < fitted.single_limit * self._problem.y_norm
            or self._done > fitted.single_iterations
        )

    def end(self) -> Iterate:
        assert self._best is not None
        best = self._best[0]
        balancer = self._balancer
        steps = balancer.dual_step_scale, balancer.shares, self._steps.inner_cycles
        balance = Balance(self._metric.scheme, *steps)
        x = best.measured.x
        duals = self._steps.state().duals if self._moves else best.duals
        of_squares = self._metric.duals_at(x)
        return Iterate([of_squares.get(k, v) for k, v in enumerate(duals)], x.copy(), balance)

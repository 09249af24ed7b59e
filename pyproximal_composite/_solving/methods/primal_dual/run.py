"""One primal-dual solve: when it is checked, and the best point so far."""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ...._backends.arrays import Array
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
from .balancer import StepBalancer
from .measuring import Check, Primal, check, primal_of
from .metrics import FIRST_SCALE, Metric
from .steps import Pace, State, Steps

FIRST_CHECK = 16
#: A residual that has grown this much, or has not fallen for so many checks, shows the metric to be
#: too light. It is then made `_HEAVIER`.
_GROWTH = 100.0
_MOST_SETBACKS = 5
_HEAVIER = 3.0
#: Single precision serves until the partial bound is this part of ``norm(y - x)``, and while that
#: is more than this part of ``norm(y)``.
_SINGLE_LIMIT = 3e-3
#: It also ends after so many iterations, or if a check leaves more than `_STUCK` of the bound
#: within `_SINGLE_FLOOR` times the floor of double precision, which is a few times its own floor.
_SINGLE_ITERATIONS = 2000
_STUCK = 0.8
_SINGLE_FLOOR = 1e5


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
        self._cold_residual = 0.0 if problem.form.has_duality_gap else cold_residual_of(problem)
        self._steps = make_steps(self.borrowed)
        balance = start.balance
        self._resumed = balance is not None and balance.scheme is metric.scheme
        if balance is not None and start.x is not None and self._resumed:
            x = start.x
            scale = balance.dual_step_scale
        else:
            x = metric.first_point(start.duals)
            x = x if start.x is None else problem.known(x) + start.x - problem.known(start.x)
            scale = max(metric.natural_scale(start.duals), FIRST_SCALE)
        self._balancer = StepBalancer(metric, scale)
        self._steps.begin(x.astype(problem.y.dtype, copy=False), start.duals)
        if not options.allows_single:
            self._steps.refine()
        self._done = 0
        self._setbacks = 0
        #: When the iteration last began afresh. Its checks are spaced from there.
        self._began = 0
        self._next_check = FIRST_CHECK * (1 + (self._steps.measurement > FIRST_CHECK))
        self._best: tuple[Check, Progress] | None = None
        #: Whether the driver can foresee when the bound will be met.
        self._foreseeable = False
        self._least_residual = self._residual = self._partial_bound = math.inf

    def check_interval(self, asked: int) -> int:
        if not self._options.adapts:
            return self._options.cap
        if self._resumed and not self._done:
            return 2
        spacing = max(self._next_check - self._done, 1)
        if self._foreseeable:
            return min(spacing, max(asked, self._steps.measurement // 2))
        return spacing

    def _pace(self) -> Pace:
        return self._balancer.pace()

    def advance(self, count: int) -> int:
        pace = self._pace()
        # The first steps remove a rough start at once, which relaxation would make ring.
        plain = 0 if self._resumed else min(max(2 - self._done, 0), count)
        with np.errstate(over="ignore", invalid="ignore"):
            self._steps.run(plain, pace._replace(momentum=0.0), self)
            if count > plain:
                self._steps.run(count - plain, pace, self)
        self._done += count
        return count

    def current(self) -> Array:
        return self._steps.state().x

    def _primal(self, state: State) -> Primal:
        problem = self._problem
        scale = self._balancer.dual_step_scale
        x, s, duals = state
        if problem.g is None or s is not None:
            return primal_of(problem, x, s, 1 / (1 + scale))
        s = problem.weights * (problem.y - x) - adjoint_term_of(problem, duals)
        return primal_of(problem, x, s, 1 / (problem.weights + scale))

    def _check(self) -> tuple[Primal, Check]:
        state = self._steps.state()
        scale = self._balancer.dual_step_scale
        with np.errstate(over="ignore", invalid="ignore"):
            primal = self._primal(state)
            duals = self._steps.polished(state.duals)
            found = check(self._problem, primal, duals, scale, self._filling, self._cold_residual)
        return primal, found

    def _is_unstable(self, progress: Progress, size: float) -> bool:
        """Say whether the metric has proved too light, given the size of the primal error."""
        if progress.measured.failure:
            return True
        grew = size > _GROWTH * max(self._least_residual, progress.displacement)
        idle = self._setbacks > _MOST_SETBACKS and size > _GROWTH * progress.floor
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
        may_recover = self._balancer.safety_factor < _GROWTH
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
            if self._proves_infeasibility(found, progress):
                measured = measured._replace(failure="infeasible")
            self._settle_precision(progress)
            age = self._done - self._began
            spacing = max(FIRST_CHECK, age // 4, min(age, 3 * self._steps.measurement))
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
        self._balancer.safety_factor *= _HEAVIER
        self._setbacks = 0
        self._began = self._done
        if (progress.bound or 0) < progress.displacement / 2:
            self._steps.begin(best.measured.x, best.duals)
        else:
            self._balancer.dual_step_scale = FIRST_SCALE
            self._steps.begin(self._problem.y, None)

    def _steer(self, primal: Primal, found: Check, progress: Progress) -> None:
        if progress.at_rounding or not (found.dual_error > 0 or found.primal_error > 0):
            return
        g_share = None
        if primal.s is not None and progress.displacement:
            g_share = self._problem.space.norm(primal.s) / progress.displacement
        self._balancer.rebalance(found, g_share)

    def _settle_precision(self, progress: Progress) -> None:
        partial = progress.partial_bound or progress.bound or math.inf
        stuck = _STUCK * self._partial_bound < partial < _SINGLE_FLOOR * progress.floor
        self._partial_bound = partial
        if (
            stuck
            or not _SINGLE_LIMIT * progress.displacement < partial < math.inf
            or progress.displacement < _SINGLE_LIMIT * self._problem.y_norm
            or self._done > _SINGLE_ITERATIONS
        ):
            self._steps.refine()

    def end(self) -> Iterate:
        assert self._best is not None
        best = self._best[0]
        balance = Balance(self._metric.scheme, self._balancer.dual_step_scale)
        return Iterate(best.duals, best.measured.x.copy(), balance)

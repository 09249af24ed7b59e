"""A run whose bound needs a repaired dual, as that of TGV does.

``x`` is good long before the dual has settled on the auxiliary field. So ``x`` is then held, and
far gentler steps let the dual catch up.
"""

import math

import numpy as np

from ...._backends.arrays import epsilon
from ...._model.problem import Problem
from ...evidence.progress import Progress
from ...iterate import Iterate
from ...options import Options
from . import tuning
from .auxiliary import AuxiliaryCheck
from .gap_run import GapRun
from .measuring import Check, Primal
from .metrics import Metric
from .run import MakeSteps
from .steps import Pace, State


class SettlingRun(GapRun):
    _held: Primal | None = None
    _last_bound = math.inf
    #: The partial bound at which ``x`` was last let go. The next one must beat it.
    _aim = math.inf

    def check_interval(self, asked: int) -> int:
        # The bound falls only while x is held, which no trend foresees.
        self._foreseeable = False
        return super().check_interval(asked)

    def _pace(self) -> Pace:
        return self._balancer.pace(tuning.FITTED.slowdown if self._held else 1.0)

    def _primal(self, state: State) -> Primal:
        return self._held or super()._primal(state)

    def _is_due(self) -> bool:
        return self._held is not None or super()._is_due()

    def _begin_again(self, best: Check, progress: Progress) -> None:
        self._held = None
        super()._begin_again(best, progress)

    def _steer(self, primal: Primal, found: Check, progress: Progress) -> None:
        if progress.bound is None:
            # The dual is beyond repair, as where a weight is zero, so holding x would gain nothing.
            self._held = None
            super()._steer(primal, found, progress)
            return
        done = self._done
        tolerance = self._tolerance(progress)
        aim = min(self._aim, max(tolerance, 2 * progress.floor))
        bound = progress.bound
        if self._held:
            if bound <= aim or bound > tuning.FITTED.still_settling * self._last_bound:
                self._aim = progress.partial_bound
                self._held = None
            self._next_check = done + max(tuning.FITTED.spacing, done // 6)
        elif progress.partial_bound <= tuning.FITTED.ready * aim:
            self._held = primal
            self._next_check = done + max(tuning.FITTED.spacing, done // 3)
        else:
            super()._steer(primal, found, progress)
            if aim > 0:
                excess = progress.partial_bound / (tuning.FITTED.ready * aim)
                ready_at = done * excess**tuning.FITTED.growth_power
                self._next_check = int(min(self._next_check, ready_at + tuning.FITTED.spacing))
        self._last_bound = bound


class AuxiliaryRun(SettlingRun):
    """It measures strip by strip, so its data may stay in single precision."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        start: Iterate,
        metric: Metric,
        make_steps: MakeSteps,
        check: AuxiliaryCheck,
    ) -> None:
        super().__init__(problem, options, start, metric, make_steps, None)
        self._measure = check

    def _check(self) -> tuple[Primal, Check]:
        x, _, duals = self._steps.state()
        primal = self._held or Primal(x, None, [])
        del x
        with np.errstate(over="ignore", invalid="ignore"):
            scale = self._balancer.dual_step_scale
            return primal, self._measure(self._problem, primal.x, duals, scale)

    def _keeps_enough_digits(self, progress: Progress) -> bool:
        problem = self._problem
        # The floor grows with the root of the precision.
        floor = progress.floor * math.sqrt(epsilon(np.dtype(np.float32)) / progress.precision)
        needed = max(progress.partial_bound, self._tolerance(progress))
        near = needed < tuning.FITTED.auxiliary_floor * floor
        if near or self._done > tuning.FITTED.auxiliary_single_iterations:
            if problem.can_be_widened:
                return False
            self._steps.refine()
        return True

"""Weighing the three criteria during one run, and seeing when rounding has stopped it."""

import math

from ..._model.problem import Problem
from ..iterate import PreviousCall
from .estimate import SHORTEST_TEST, Estimate
from .finish import Finish, data_size
from .progress import ROUNDING, Progress
from .tail import Tail

#: A bound is at its floor within this factor of it. The floor is only a model, so a wider factor
#: applies once the bound has not fallen by `_PROGRESS` for a third of the run.
_NEAR_FLOOR = 1.5
NEAR_FLOOR_IF_STUCK = 10
_PROGRESS = 0.9


class Criteria:
    """Each check calls `observe`, and then `is_met`.

    Attributes
    ----------
    error : float or None
        The error of the last point, by the strongest evidence that there is.
    name : str or None
        The criterion that gave it.
    at_floor : bool
        Whether rounding, or the error of a prox, has stopped the progress.
    prox_is_too_rough : bool
        Whether it is the latter.
    """

    def __init__(self, problem: Problem, previous: PreviousCall, may_estimate: bool) -> None:
        self._problem = problem
        self._finish = Finish(problem, previous.own_output)
        kind = Estimate if problem.form.spec.has_quadratic else Tail
        self.estimate = kind(problem, previous) if may_estimate else None
        self.error: float | None = None
        self.name: str | None = None
        self.at_floor = False
        self.prox_is_too_rough = False
        self._finish_error: float | None = None
        self._floor_since: int | None = None
        self._best = math.inf
        self._best_at = 0

    def observe(self, progress: Progress, run: int) -> None:
        """Take in the check that follows `run` iterations."""
        self._finish_error = self._finish.error(progress, run)
        self.at_floor = self._finish.steady or self._bound_is_at_floor(progress, run)
        if self.at_floor and self._floor_since is None:
            self._floor_since = run

    def _bound_is_at_floor(self, progress: Progress, run: int) -> bool:
        if progress.bound is None:
            return False
        if progress.bound < _PROGRESS * self._best:
            self._best = progress.bound
            self._best_at = run
        stuck = progress.measured.is_last or run >= 1.5 * self._best_at + SHORTEST_TEST
        floor = (NEAR_FLOOR_IF_STUCK if stuck else _NEAR_FLOOR) * progress.floor
        return progress.bound <= floor + _NEAR_FLOOR * progress.output_rounding

    def _strongest(
        self, progress: Progress, run: int, tolerance: float
    ) -> tuple[float | None, str | None]:
        bound = progress.bound
        estimate = progress.measured.estimate
        alone = self._finish_error is None and estimate is None
        if bound is not None and (bound <= tolerance or alone):
            return bound, "proof"
        if self._finish_error is not None:
            return self._finish_error, "exact finish"
        if estimate is not None:
            return estimate + progress.output_rounding, "estimate"
        error = self.estimate.error(progress, run, tolerance) if self.estimate else None
        return error, None if error is None else "estimate"

    def is_met(self, progress: Progress, run: int, tolerance: float) -> bool:
        error, self.name = self._strongest(progress, run, tolerance)
        # No tolerance relative to y - x can be met if the exact answer is y itself.
        size = data_size(self._problem, progress.measured, self._problem.data_norm)
        unmoved = progress.displacement <= ROUNDING * progress.precision * size
        unmoved &= self._finish_error is not None
        hidden_error = progress.measured.hidden_error
        if hidden_error and error is not None and (error <= tolerance or self.at_floor):
            error = max(error, hidden_error())
        prox_error = progress.measured.prox_error
        if prox_error and error is not None and (error <= tolerance or self.at_floor):
            own = prox_error()
            # No further iteration can make up for such a prox.
            self.prox_is_too_rough = own > max(error, tolerance - error)
            self.at_floor |= self.prox_is_too_rough
            self.name = "estimate"
            unmoved &= own == 0
            error += own
        self.error = error
        return unmoved or (error is not None and error <= tolerance)

    def has_come_to_rest(self, progress: Progress, run: int) -> bool:
        """Say whether ``x`` has stopped too. A bound reaches its floor about twice as soon."""
        if self._finish_error is not None or self.prox_is_too_rough:
            return True
        waited = self._floor_since is not None and run >= 2 * self._floor_since + SHORTEST_TEST
        return waited and (self._finish.steady or not progress.at_rounding)

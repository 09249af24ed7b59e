"""The one loop that runs every method, and owns the cap, the callback and the progress report."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from .._backends.arrays import EPS, Array
from .._backends.layout import Observer, UserArray
from .._model.problem import Problem
from .iterate import Iterate, PreviousCall
from .methods.base import Method, Run, Stage
from .options import Options
from .progress import Progress
from .reporting import SILENT, Report
from .result import Result, Status
from .stopping import AUTO_RTOL, Tolerance

#: After this many iterations, a warm start is dropped if ``x`` is only drifting back to ``y``.
_WARM_TRIAL = 16
_OUT_OF_ITERATIONS = ("max_iterations", "fixed_budget")


@dataclass
class Outcome:
    progress: Progress
    iterate: Iterate
    method: type[Method]
    status: Status | None
    niter: int

    def result(self, x: UserArray, dual: UserArray) -> Result:
        assert self.status is not None
        converged = self.status == "converged"
        progress = self.progress
        bound = progress.bound and float(progress.bound)
        residual = float(progress.residual)
        return Result(
            x, dual, converged, self.status, self.niter, bound, residual, self.method.name
        )


def _with_rounding(progress: Progress, problem: Problem) -> Progress:
    """Add the error of rounding the answer to the user's dtype."""
    rounding = problem.underflow
    if problem.output_precision > EPS:
        rounding += problem.output_precision / 2 * (problem.y_norm + progress.displacement)
    if progress.bound is not None:
        progress.bound += rounding
    progress.output_rounding = rounding
    progress.rounding_error += rounding
    return progress


def _replaces(later: Outcome, earlier: Outcome) -> bool:
    """Say whether a later stage's outcome is the better, by the best measure that both have."""
    if later.status in ("converged", "infeasible", "rounding_floor"):
        return True
    new = later.progress
    old = earlier.progress
    if new.bound is not None and old.bound is not None:
        return new.bound <= old.bound
    if new.partial_bound and old.partial_bound:
        return new.partial_bound <= old.partial_bound
    # A residual is weak evidence, so it only counts against a stage that was interrupted.
    nearer = old.bound is None and new.residual <= old.residual
    return earlier.status is None and (later.status == "stalled" or nearer)


def _is_drifting_back(progress: Progress, first_displacement: float) -> bool:
    """Say whether ``x`` is on its way back to ``y``, and may be no better than ``y``."""
    unproved = progress.bound is None or progress.displacement <= 1.01 * progress.bound
    return (
        unproved and progress.displacement <= (0.9 if progress.bound else 0.5) * first_displacement
    )


def judge_exact(
    method: type[Method],
    found: tuple[Progress, list[Array]],
    problem: Problem,
    options: Options,
    observe: Observer | None,
    report: Report,
) -> Outcome:
    """Judge an exact answer. A plain success skips the driver, which can cost more than it did."""
    progress, duals = found
    rtol = AUTO_RTOL if options.rtol is None else options.rtol
    met = (
        _with_rounding(progress, problem).rounding_error
        <= options.atol + rtol * progress.displacement
    )
    if met and not (observe or options.show):
        return Outcome(progress, Iterate(duals), method, "converged", 1)
    driver = Driver(problem, options, Tolerance(problem, options, PreviousCall()), observe, report)
    return driver.accept(Outcome(progress, Iterate(duals), method, None, 1))


class Driver:
    """Runs the stages of a plan until `rule` is met. `observe` gets a copy of each iterate."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        rule: Tolerance,
        observe: Observer | None = None,
        report: Report = SILENT,
    ) -> None:
        self._problem = problem
        self._options = options
        self._rule = rule
        self._observe = observe
        self._done = 0
        self._shown = report

    def run(self, plan: Iterable[Stage], start: Iterate, done: int = 0) -> Outcome:
        """Solve from `start`, after `done` iterations were spent elsewhere.

        Its list of duals is emptied, so that they can be freed.
        """
        self._done = done
        best: Outcome | None = None
        for stage in plan:
            outcome = self._run_stage(stage, start)
            best = outcome if best is None or _replaces(outcome, best) else best
            if outcome.status not in (None, "stalled") or self._done >= self._rule.cap:
                break
            start = outcome.iterate.after(start)
        assert best is not None
        # A stage without a status of its own was cut short, by the cap or by its budget.
        cut_short = outcome.status if outcome.status in _OUT_OF_ITERATIONS else "stalled"
        return self._close(replace(best, status=best.status or cut_short, niter=self._done))

    def accept(self, outcome: Outcome) -> Outcome:
        """Judge and report the one step of an exact method."""
        self._rule.begin(0, 1, may_estimate=False)
        self._done = 1
        outcome.status = self._rule.judge(outcome.progress, 1)
        self._report(outcome.method.name, outcome.progress, outcome.status)
        return self._close(outcome)

    def _close(self, outcome: Outcome) -> Outcome:
        self._shown.close(outcome.status, outcome.niter, self._rule.criterion)
        return outcome

    def _run_stage(self, stage: Stage, start: Iterate) -> Outcome:
        g = self._problem.g
        on_trial = bool(start.duals) and stage.may_restart and (g is None or g.indicator)
        on_trial &= not self._options.fixed_budget and self._problem.missing is None
        run = stage.method.start(self._problem, self._options, start)
        start.duals.clear()
        began = self._done
        first_displacement = 0.0
        end = min(self._rule.cap, began + (stage.budget or self._rule.cap))
        self._rule.begin(began, end, stage.may_estimate)
        while True:
            check_interval = (
                1
                if self._observe
                else run.check_interval(self._rule.check_interval(self._done - began))
            )
            self._done += run.advance(min(self._shown.limited(check_interval), end - self._done))
            progress = _with_rounding(run.measure(), self._problem)
            status = self._rule.judge(progress, self._done)
            if self._observe:
                progress.x = run.answer(progress)
            self._report(stage.method.name, progress, status)
            first_displacement = first_displacement or progress.displacement
            # A forecast that has let the run go on for long has proved too hopeful.
            patience = (
                max(stage.patience - self._done + began, stage.patience / 3)
                if stage.patience
                else math.inf
            )
            slow = self._rule.forecast > patience
            if status is not None or self._done >= end or slow:
                return self._end(run, progress, type(stage.method), status)
            if on_trial and self._done - began >= _WARM_TRIAL:
                on_trial = False
                if _is_drifting_back(progress, first_displacement):
                    run.borrowed.close()
                    del run, progress
                    run = stage.method.start(self._problem, self._options, Iterate([]))
                    self._rule.begin(began := self._done, end, stage.may_estimate)

    def _end(
        self, run: Run, progress: Progress, method: type[Method], status: Status | None
    ) -> Outcome:
        with run.borrowed:
            progress.x = run.answer(progress)
            return Outcome(progress, run.end(), method, status, self._done)

    def _report(self, name: str, progress: Progress, status: Status | None) -> None:
        if self._observe:
            self._observe(progress.x.copy())
        figures = self._rule.error, self._rule.target(progress), progress.residual
        self._shown.check(self._done, name, figures, last=status is not None)

"""The one loop that runs every method, and owns the cap, the callback and the progress report."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array
from .._backends.layout import Observer, UserArray
from .._model.problem import Problem
from .evidence.criteria import Criteria
from .evidence.measurement import ExactAnswer, Measurement
from .evidence.progress import Progress, assess
from .forecast import Forecast
from .iterate import Iterate, PreviousCall
from .listener import Listener
from .methods.base import Method, Run
from .options import Options
from .reporting import SILENT, Report
from .result import Result, Status
from .stage import Stage
from .stopping import StoppingTest

#: After this many iterations, a warm start is dropped if ``x`` is only drifting back to ``y``.
_WARM_TRIAL = 16
_OUT_OF_ITERATIONS = ("max_iterations", "fixed_budget")


@dataclass
class Outcome:
    x: Array
    progress: Progress
    iterate: Iterate
    method: type[Method]
    status: Status | None
    niter: int
    criteria: Criteria

    def result(self, x: UserArray, dual: UserArray) -> Result:
        assert self.status is not None
        converged = self.status == "converged"
        progress = self.progress
        bound = progress.bound and float(progress.bound)
        residual = float(progress.residual)
        return Result(
            x, dual, converged, self.status, self.niter, bound, residual, self.method.name
        )


class Interruption(NamedTuple):
    x: Array
    niter: int
    method: type[Method]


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


class Driver:
    """Runs the stages of a plan until one is final. `observe` gets a copy of each iterate.

    Attributes
    ----------
    interruption : Interruption or None
        Where the solve stood when Ctrl-C, or an exception from `observe`, ended it.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        previous: PreviousCall,
        observe: Observer | None = None,
        report: Report = SILENT,
    ) -> None:
        self._problem = problem
        self._options = options
        self._previous = previous
        self._listener = Listener(observe, report)
        self.interruption: Interruption | None = None
        #: The same, while no run is under way.
        self._last_stage: Interruption | None = None
        self._done = 0
        self._shown = report

    def run(self, plan: Iterable[Stage], start: Iterate, done: int = 0) -> Outcome:
        """Solve from `start`, after `done` iterations were spent elsewhere.

        Its list of duals is emptied, so that they can be freed. The outcome has no status if the
        next stage needs the problem in double precision.
        """
        self._done = done
        try:
            return self._run_plan(plan, start)
        except KeyboardInterrupt:
            self.interruption = self.interruption or self._last_stage
            raise

    def _run_plan(self, plan: Iterable[Stage], start: Iterate) -> Outcome:
        done = self._done
        best: Outcome | None = None
        for stage in plan:
            if best and stage.method.needs_double and self._problem.can_be_widened:
                return replace(best, status=None, niter=self._done)
            start = Iterate([]) if stage.is_cold else start
            outcome = self._run_stage(stage, start, is_warm=self._done - done < _WARM_TRIAL)
            best = outcome if best is None or _replaces(outcome, best) else best
            self._last_stage = Interruption(best.x, self._done, best.method)
            if outcome.status == "stalled" and self._is_hopeless(outcome):
                best = outcome
                break
            if outcome.status not in (None, "stalled") or self._done >= self._options.cap:
                break
            start = outcome.iterate.after(start)
        assert best is not None
        # A stage without a status of its own was cut short, by the cap or by its budget.
        cut_short = outcome.status if outcome.status in _OUT_OF_ITERATIONS else "stalled"
        return self._close(replace(best, status=best.status or cut_short, niter=self._done))

    def _is_hopeless(self, outcome: Outcome) -> bool:
        """Say whether the problem itself, and not the method, has stopped a stage."""
        # A later stage knows less of the conditioning, and could pass the same point as exact.
        is_exact = outcome.progress.at_rounding and outcome.progress.measured.finished
        is_ill_posed = is_exact and not self._problem.form.spec.has_quadratic
        return is_ill_posed or outcome.criteria.prox_is_too_rough

    def accept(self, method: type[Method], answer: ExactAnswer, done: int = 0) -> Outcome:
        """Judge and report the one step of an exact method."""
        progress = self._assess(answer.measurement(), lambda: answer.x)
        test = StoppingTest(self._problem, self._options, self._previous, 0, 1, may_estimate=False)
        self._listener.follow(None, done)
        self._done = niter = done + 1
        status = test.status(progress, 1)
        try:
            self._listener.after(niter, lambda: answer.x)
        except BaseException:
            self.interruption = Interruption(answer.x, niter, method)
            raise
        self._report(method.name, progress, test.criteria, status)
        iterate = Iterate(answer.duals)
        return self._close(
            Outcome(answer.x, progress, iterate, method, status, niter, test.criteria)
        )

    def _assess(self, measured: Measurement, answer: Callable[[], Array]) -> Progress:
        problem = self._problem
        scale = self._options.scale(problem, measured.displacement, answer)
        return assess(measured, problem.output_rounding(measured.displacement), scale)

    def _close(self, outcome: Outcome) -> Outcome:
        self._shown.close(outcome.status, outcome.niter, outcome.criteria.name)
        return outcome

    def _run_stage(self, stage: Stage, start: Iterate, is_warm: bool) -> Outcome:
        problem = self._problem
        cap = self._options.cap
        end = min(cap, self._done + (stage.budget or cap))
        on_trial = is_warm and bool(start.duals) and stage.method.may_restart
        on_trial &= problem.form.spec.is_definite and not self._options.fixed_budget
        on_trial &= problem.g is None or problem.g.indicator
        outcome = self._run_from(stage, start, end, on_trial)
        outcome = outcome or self._run_from(stage, Iterate([]), end, on_trial=False)
        assert outcome is not None
        return outcome

    def _run_from(self, stage: Stage, start: Iterate, end: int, on_trial: bool) -> Outcome | None:
        """Run one method. Return None if a start that is `on_trial` proves worse than none."""
        run = stage.method.start(self._problem, self._options, start)
        start.duals.clear()
        self._listener.follow(run.current, self._done, stage.method.name)
        run.listener = self._listener
        with run.borrowed:
            try:
                return self._iterate(stage, run, end, on_trial)
            except BaseException as error:
                self._note_interruption(type(stage.method), run, error)
                raise
            finally:
                # The two refer to each other, which would keep the run's arrays alive.
                self._listener.follow(None, self._done)

    def _note_interruption(self, method: type[Method], run: Run, error: BaseException) -> None:
        x = self._listener.refused
        # Ctrl-C reaches the ranks at different places, so they cannot gather a point together.
        if x is None and isinstance(error, KeyboardInterrupt) and self._problem.space.alone:
            # The run stopped in mid-step, and the user's code may raise again.
            with suppress(Exception, KeyboardInterrupt), np.errstate(all="ignore"):
                x = run.current().copy()
        if x is not None:
            self.interruption = Interruption(x, self._listener.done, method)

    def _iterate(self, stage: Stage, run: Run, end: int, on_trial: bool) -> Outcome | None:
        context = self._problem, self._options, self._previous
        began = self._done
        test = StoppingTest(*context, began, end, stage.may_estimate)
        forecast = Forecast(*context)
        first_displacement = 0.0
        while True:
            interval = run.check_interval(forecast.check_interval(self._done - began))
            self._done += run.advance(min(interval, end - self._done))
            measured = run.measure()
            answer = cache(partial(run.answer, measured))
            progress = self._assess(measured, answer)
            status = test.status(progress, self._done)
            forecast.update(progress, self._done - began)
            self._listener.after(self._done, answer)
            self._report(stage.method.name, progress, test.criteria, status)
            slow = forecast.remaining > stage.iterations_left(self._done - began)
            if status is not None or self._done >= end or slow:
                x = answer()
                method = type(stage.method)
                return Outcome(x, progress, run.end(), method, status, self._done, test.criteria)
            first_displacement = first_displacement or measured.displacement
            if on_trial and self._done - began >= _WARM_TRIAL:
                on_trial = False
                if _is_drifting_back(progress, first_displacement):
                    return None

    def _report(
        self, name: str, progress: Progress, criteria: Criteria, status: Status | None
    ) -> None:
        tolerance = self._options.tolerance(progress.scale)
        figures = criteria.error, tolerance, progress.residual
        self._shown.check(self._done, name, figures, last=status is not None)

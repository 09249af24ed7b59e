"""Newton steps where the quadratic term is not definite, by the proximal point method.

Each round is a prox with a long step for the entries that have no data, around their last values.
That prox changes nothing once they have stopped moving, which takes a few rounds.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from ...._backends.arrays import EPS, Array
from ...._model.problem import Problem
from ...evidence.measurement import Measurement
from ...evidence.progress import ROUNDING, assess
from ...evidence.unboundedness import has_run_off
from ...iterate import Iterate
from ...options import Options
from ..base import Run
from .program import Program
from .run import NewtonRun
from .template import Template
from .tuning import FITTED

Start: TypeAlias = Callable[[Program, Options, Iterate], NewtonRun]


class ProximalPointRun(Run):
    """The rounds. Subclasses pose each, and say what its end shows."""

    def __init__(
        self, problem: Problem, options: Options, iterate: Iterate, start: Start, factor: float
    ) -> None:
        self._problem = problem
        self._options = options
        self._start = start
        self._step_factor = factor
        self._last_move = math.inf
        self._rounds = 0
        self._begin(iterate.x, iterate.duals)

    @abstractmethod
    def _program(self, x: Array | None) -> Program:
        """Return the prox around `x`, or around the first guess."""

    @abstractmethod
    def _judge(self, measured: Measurement, error: float) -> Measurement:
        """Judge the point of a round that has ended with this `error`."""

    def _begin(self, x: Array | None, duals: list[Array]) -> None:
        program = self._program(x)
        self._centre = program.problem
        own = replace(self._options, rtol=None, atol=0.0)
        self._run = self._start(program, own, Iterate(duals))
        self._rounds += 1
        self._again = False

    def check_interval(self, asked: int) -> int:
        return self._run.check_interval(asked)

    def advance(self, count: int) -> int:
        if self._again:
            self._begin(self._x, self._run.all_duals())
        self._run.listener = self.listener
        return self._run.advance(count)

    def current(self) -> Array:
        return self._run.current()

    def measure(self) -> Measurement:
        last = self._run.measure()
        self._x = x = last.x
        displacement = self._problem.displacement(x)
        measured = Measurement(x, displacement, last.residual, solve_error=math.inf)
        if not last.is_last or last.failure == "infeasible":
            return measured._replace(failure=last.failure)
        progress = assess(last)
        return self._judge(measured, min(progress.rounding_error, progress.bound or math.inf))

    def _has_stopped(self, move: float, enough: float) -> bool:
        rounding = ROUNDING * EPS * self._centre.y_norm
        return move <= max(rounding, min(enough, FITTED.slow * self._last_move))

    def _go_on(self, measured: Measurement, move: float, error: float, most: float) -> Measurement:
        """Ask for another round, whose step factor is at `most` this."""
        if self._rounds >= FITTED.most_rounds:
            return measured._replace(failure="stalled")
        if move > max(FITTED.slow * self._last_move, error):
            self._step_factor = min(FITTED.growth * self._step_factor, most)
        self._last_move = move if move > error else math.inf
        self._again = True
        return measured

    def end(self) -> Iterate:
        return Iterate(self._run.end().duals, self._x.copy())


class RunWithoutData(ProximalPointRun):
    """The rounds for a problem that has no quadratic term."""

    def __init__(
        self, problem: Problem, options: Options, iterate: Iterate, start: Start, template: Template
    ) -> None:
        self._template = template
        self._may_shorten = True
        self._may_confirm = True
        #: A point whose estimate meets the tolerance, and the round that gave it.
        self._estimated: tuple[Measurement, NewtonRun] | None = None
        factor = (
            FITTED.first_factor if options.tolerance(1.0) >= FITTED.rough else FITTED.step_factor
        )
        super().__init__(problem, options, iterate, start, factor)

    def _program(self, x: Array | None) -> Program:
        problem = self._problem
        y = problem.y if x is None else x
        tau = self._step_factor * problem.largest_tau
        return Program(self._template, replace(problem, y=y, tau=tau, missing=None))

    def _judge(self, measured: Measurement, error: float) -> Measurement:
        problem = self._problem
        options = self._options
        x = measured.x
        if has_run_off(problem, x):
            return measured._replace(failure="diverged")
        tolerance = options.tolerance(problem.scale_of(x))
        if self._may_shorten and not error <= tolerance:
            # The rounding errors grow with the step.
            self._may_shorten = False
            self._step_factor /= FITTED.step_factor
            self._last_move = math.inf
            self._again = True
            return measured
        if error == math.inf:
            return measured._replace(failure="stalled")
        move = problem.space.norm(x - self._centre.y)
        has_stopped = self._has_stopped(move, error)
        if has_stopped and self._may_confirm and 2 * FITTED.safety * move > tolerance:
            # This move was the error of the round before. The next shows what is left.
            self._may_confirm = False
        elif has_stopped:
            error += FITTED.safety * move + ROUNDING * EPS * problem.y_norm
            if error <= max(tolerance, options.resolution * problem.y_norm):
                return measured._replace(solve_error=error, finished=True)
            # The long step has cost digits, which another method may find.
            return measured._replace(estimate=error, failure="stalled")
        if self._step_factor >= FITTED.first_factor:
            estimate = error + FITTED.safety * self._run.drift()
            if estimate <= options.tolerance(problem.spread(x)):
                self._estimated = measured._replace(estimate=estimate, finished=True), self._run
        return self._go_on(measured, move, error, math.inf)

    def check_interval(self, asked: int) -> int:
        return FITTED.face_steps if self._estimated else super().check_interval(asked)

    def measure(self) -> Measurement:
        earlier = self._estimated
        measured = super().measure()
        if earlier and (measured.failure or not (measured.finished or self._again)):
            # On a face whose rows depend on each other, the round would start from scratch.
            measured, self._run = earlier
            self._x = measured.x
        return measured

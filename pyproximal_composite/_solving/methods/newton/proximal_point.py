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

Start: TypeAlias = Callable[[Program, Options, list[Array]], NewtonRun]


class ProximalPointRun(Run):
    """Runs one round after another.

    A subclass poses each round in `_program`. When the round has ended, its `_judge` either ends
    the run, or asks for another round through `_go_on` or `_ask_for_round`.
    """

    def __init__(
        self, problem: Problem, options: Options, iterate: Iterate, start: Start, factor: float
    ) -> None:
        self._problem = problem
        self._options = options
        self._start = start
        #: The long step over the problem's own.
        self._step_factor = factor
        #: The move of the round before, or infinity if that says nothing of the rate.
        self._last_move = math.inf
        self._rounds = 0
        self._begin_round(iterate.x, iterate.duals)

    @abstractmethod
    def _program(self, x: Array | None) -> Program:
        """Return the prox around `x`, or around the first guess."""

    @abstractmethod
    def _judge(self, measured: Measurement, error: float) -> Measurement:
        """Judge the point of a round that has ended with this `error`."""

    def _begin_round(self, x: Array | None, duals: list[Array]) -> None:
        program = self._program(x)
        self._centre = program.problem
        self._run = self._start(program, replace(self._options, rtol=None, atol=0.0), duals)
        self._rounds += 1
        self._wants_round = False

    def _ask_for_round(self, factor: float, last_move: float) -> None:
        self._step_factor = factor
        self._last_move = last_move
        self._wants_round = True

    def _go_on(self, measured: Measurement, move: float, error: float, most: float) -> Measurement:
        """Ask for another round. If the moves shrink slowly, raise the factor up to `most`."""
        if self._rounds >= FITTED.most_rounds:
            return measured._replace(failure="stalled")
        factor = self._step_factor
        if move > max(FITTED.slow * self._last_move, error):
            factor = min(FITTED.growth * factor, most)
        self._ask_for_round(factor, move if move > error else math.inf)
        return measured

    def _has_stopped(self, move: float, enough: float) -> bool:
        """Say whether `move` is rounding, or is small `enough` and far below the last one."""
        rounding = ROUNDING * EPS * self._centre.y_norm
        return move <= max(rounding, min(enough, FITTED.slow * self._last_move))

    def check_interval(self, asked: int) -> int:
        return self._run.check_interval(asked)

    def advance(self, count: int) -> int:
        if self._wants_round:
            self._begin_round(self._x, self._run.all_duals())
        self._run.listener = self.listener
        return self._run.advance(count)

    def current(self) -> Array:
        return self._run.current()

    def measure(self) -> Measurement:
        last = self._run.measure()
        self._x = x = last.x
        displacement = self._problem.displacement(x)
        # What the round proves holds for its own prox, and not for the problem.
        measured = Measurement(x, displacement, last.residual, solve_error=math.inf)
        if not last.is_last or last.failure == "infeasible":
            return measured._replace(failure=last.failure)
        progress = assess(last)
        return self._judge(measured, min(progress.rounding_error, progress.bound or math.inf))

    def end(self) -> Iterate:
        return Iterate(self._run.end().duals, self._x.copy())


class RunWithoutData(ProximalPointRun):
    """The rounds for a problem that has no quadratic term.

    They end exactly once ``x`` has stopped. If the error that is estimated on the last face meets
    the tolerance sooner, the next round gets a few steps to end exactly. Otherwise that estimate
    is the answer.
    """

    def __init__(
        self, problem: Problem, options: Options, iterate: Iterate, start: Start, template: Template
    ) -> None:
        self._template = template
        #: Each of these is done at most once.
        self._may_shorten = True
        self._may_confirm = True
        #: A point whose estimate meets the tolerance, and the round that gave it.
        self._estimated: tuple[Measurement, NewtonRun] | None = None
        is_rough = options.tolerance(1.0) >= FITTED.rough
        factor = FITTED.first_factor if is_rough else FITTED.step_factor
        super().__init__(problem, options, iterate, start, factor)

    def _program(self, x: Array | None) -> Program:
        problem = self._problem
        y = problem.y if x is None else x
        tau = self._step_factor * problem.largest_tau
        return Program(self._template, replace(problem, y=y, tau=tau, missing=None))

    def _judge(self, measured: Measurement, error: float) -> Measurement:
        problem = self._problem
        if has_run_off(problem, measured.x):
            return measured._replace(failure="diverged")
        tolerance = self._options.tolerance(problem.scale_of(measured.x))
        if self._may_shorten and not error <= tolerance:
            # The rounding errors grow with the step.
            self._may_shorten = False
            self._ask_for_round(self._step_factor / FITTED.step_factor, math.inf)
            return measured
        if error == math.inf:
            return measured._replace(failure="stalled")
        move = problem.space.norm(measured.x - self._centre.y)
        if self._has_stopped(move, error):
            if not self._may_confirm or 2 * FITTED.safety * move <= tolerance:
                return self._at_rest(measured, error + FITTED.safety * move, tolerance)
            # This move was the error of the round before. The next shows what is left.
            self._may_confirm = False
        self._keep_estimate(measured, error)
        return self._go_on(measured, move, error, math.inf)

    def _at_rest(self, measured: Measurement, error: float, tolerance: float) -> Measurement:
        size = self._problem.y_norm
        error += ROUNDING * EPS * size
        if error <= max(tolerance, self._options.resolution * size):
            return measured._replace(solve_error=error, finished=True)
        # The long step has cost digits, which another method may find.
        return measured._replace(estimate=error, failure="stalled")

    def _keep_estimate(self, measured: Measurement, error: float) -> None:
        """Keep this point if its step was very long, and its estimate meets the tolerance."""
        if self._step_factor < FITTED.first_factor:
            return
        estimate = error + FITTED.safety * self._run.drift()
        if estimate <= self._options.tolerance(self._problem.scale_of(measured.x)):
            self._estimated = measured._replace(estimate=estimate, finished=True), self._run

    def check_interval(self, asked: int) -> int:
        return FITTED.face_steps if self._estimated else super().check_interval(asked)

    def measure(self) -> Measurement:
        earlier = self._estimated
        measured = super().measure()
        has_succeeded = not measured.failure and (measured.finished or self._wants_round)
        if earlier and not has_succeeded:
            # On a face whose rows depend on each other, the round would start from scratch.
            measured, self._run = earlier
            self._x = measured.x
        return measured

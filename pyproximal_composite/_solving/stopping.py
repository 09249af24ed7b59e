"""When to stop, and with which status. The criteria for success are in `evidence`."""

import math

from .._backends.arrays import EPS
from .._model.problem import Problem
from .evidence.estimate import SHORTEST_TEST, Estimate
from .evidence.finish import ROUNDING, Finish
from .iterate import PreviousCall
from .options import Options
from .progress import Progress
from .result import Status
from .trend import Trend

DEFAULT_CAP = 100_000
#: What the automatic tolerance demands, relative to ``norm(y - x)``.
AUTO_RTOL = 1e-2
#: The part of ``norm(y)`` that the root of a gap can resolve in double precision.
_RESOLUTION = ROUNDING * math.sqrt(EPS)
#: A bound is at its floor within this factor of it. The floor is only a model, so a wider factor
#: applies once the bound has not fallen by `_PROGRESS` for a third of the run.
_NEAR_FLOOR = 1.5
_NEAR_FLOOR_IF_STUCK = 10
_PROGRESS = 0.9

# The rest sets the effort of the automatic tolerance beyond its promise, and decides no status.
_EXTRA_ITERATIONS = 200
#: Up to this many primal and dual entries, a call may spend `_SMALL_WORK` entries times iterations.
#: The overhead of an iteration counts as `_OVERHEAD` entries.
_SMALL_SIZE = 4096
_SMALL_WORK = 10_000_000
_OVERHEAD = 2000
#: An input is near the last if it moved by less than this part of ``norm(y - x)``.
_NEARBY = 0.1
#: Where there is no bound, we aim as if the error were this many times the residual.
_ASSUMED_CONDITION = 1e3
#: A call in a chain may settle for a summable error after this many iterations.
_CHAIN_FACTOR = 6
_CHAIN_ITERATIONS = 1000
_SUMMABLE = 1.1
#: Before this many iterations, the trend of the bound says little of a long run.
_FIRST_FORECAST = 64


class Tolerance:
    """Stops a solve by `rtol`, `atol` and `niter`."""

    def __init__(self, problem: Problem, options: Options, history: PreviousCall) -> None:
        self.cap = options.niter or DEFAULT_CAP
        self._problem = problem
        self._options = options
        self._history = history
        self._automatic = options.rtol is None
        self.error: float | None = None
        self.criterion: str | None = None
        self.estimate: Estimate | None = None

    def begin(self, done: int, end: int, may_estimate: bool) -> None:
        self._began = done
        self._finish = Finish(self._problem, self._history.own_output)
        self._end = end
        self.estimate = Estimate(self._problem, self._history) if may_estimate else None
        #: When the tolerance was first met, and when rounding first stopped the progress.
        self._met_at: int | None = None
        self._floor_at: int | None = None
        self._best = math.inf
        self._best_at = 0
        self._trend = Trend()
        self._partial_trend = Trend()
        self.forecast = self._needed = 0.0

    def check_interval(self, done: int) -> int:
        if self._options.fixed_budget:
            return max(15 * done, 8)
        if done == 0 and self._history.moved:
            # Inside a solver each call needs about as many iterations as the last.
            return min(max(self._history.niter * 7 // 8, 1), 64)
        if self._needed > done >= SHORTEST_TEST and self._problem.form.size > _SMALL_SIZE:
            # A check costs several iterations, so the next comes when the bound should be met.
            return int(max(min(1.03 * self._needed - done, 2 * done), min(done, 8), done // 16))
        return max(1, min(done, 8), done // 5)

    def target(self, progress: Progress) -> float:
        rtol = AUTO_RTOL if self._options.rtol is None else self._options.rtol
        return self._options.atol + rtol * progress.displacement

    def judge(self, progress: Progress, done: int) -> Status | None:
        if progress.verdict in ("diverged", "infeasible"):
            self.error = self.criterion = None
            return progress.verdict
        run = done - self._began
        must_end = done >= self.cap or progress.verdict is not None
        target = self.target(progress)
        finish = self._finish.error(progress, run)
        at_floor = self._at_floor(progress, run)
        impatient = False
        if self._automatic and (chain := self._history.chain):
            late = at_floor or done >= max(_CHAIN_FACTOR * chain.niter, _CHAIN_ITERATIONS)
            impatient = late and progress.displacement <= self._history.displacement
            target = max(target, impatient * chain.tolerance / (chain.length + 1) ** _SUMMABLE)

        self._weigh(progress, finish, run, target)
        self._foresee(progress, run, target)
        met = self.error is not None and self.error <= target
        # No tolerance relative to y - x can be met if the exact answer is y itself.
        unmoved = progress.displacement <= ROUNDING * progress.precision * self._problem.y_norm
        met |= finish is not None and unmoved
        if self._options.fixed_budget:
            return None if not must_end else "converged" if met else "fixed_budget"

        if at_floor and self._floor_at is None:
            self._floor_at = run
        if met:
            rests = must_end or impatient or at_floor
            return "converged" if rests or self._has_done_enough(progress, run) else None
        # A bound stops at its floor before x does, so the run goes on for as long again.
        waited = self._floor_at is not None and run >= 2 * self._floor_at + SHORTEST_TEST
        waited &= self._finish.steady or not progress.at_rounding
        # The next stage would start afresh, and might never get as far.
        waited |= done >= self._end and progress.bound is not None
        if at_floor and (finish is not None or waited or must_end):
            if self._is_as_good_as_rounding(progress):
                return "converged" if self._automatic else "rounding_floor"
            if done < self.cap:
                return "stalled"
        return progress.verdict or ("max_iterations" if must_end else None)

    def _weigh(self, progress: Progress, finish: float | None, run: int, target: float) -> None:
        """Set `error` and `criterion` from the strongest evidence that there is."""
        self.error = progress.bound
        self.criterion = None if progress.bound is None else "proof"
        if progress.bound is not None and progress.bound <= target:
            return
        if finish is not None:
            self.error = finish
            self.criterion = "exact finish"
        elif progress.bound is None and self.estimate is not None:
            self.error = self.estimate.error(progress, run, target)
            self.criterion = None if self.error is None else "estimate"

    def _foresee(self, progress: Progress, run: int, target: float) -> None:
        self.forecast = self._needed = 0.0
        # Where entries are missing, only the partial bound shows a heavy weight.
        partial = progress.partial_bound or progress.bound
        bound = progress.bound
        if not partial or progress.at_rounding or partial < _NEAR_FLOOR_IF_STUCK * progress.floor:
            return
        if bound:
            self._trend.add(run, bound)
            self._needed = self._trend.reaches(target)
        self._partial_trend.add(run, partial)
        if run >= _FIRST_FORECAST and not self._options.fixed_budget:
            level = max(target, AUTO_RTOL * progress.displacement)
            self.forecast = self._partial_trend.reaches(level) - run

    def _at_floor(self, progress: Progress, run: int) -> bool:
        if self._finish.steady or progress.bound is None:
            return self._finish.steady
        if progress.bound < _PROGRESS * self._best:
            self._best = progress.bound
            self._best_at = run
        stuck = progress.verdict is not None or run >= 1.5 * self._best_at + SHORTEST_TEST
        floor = (_NEAR_FLOOR_IF_STUCK if stuck else _NEAR_FLOOR) * progress.floor
        return progress.bound <= floor + _NEAR_FLOOR * progress.output_rounding

    def _is_as_good_as_rounding(self, progress: Progress) -> bool:
        """Judge a run that rounding has stopped. Its answer is good only on evidence."""
        resolution = (_RESOLUTION + self._problem.output_precision) * self._problem.y_norm
        good = AUTO_RTOL * progress.displacement + resolution + self._problem.underflow
        return any(error is not None and error <= good for error in (self.error, progress.bound))

    def _has_done_enough(self, progress: Progress, run: int) -> bool:
        """Say whether to stop, now that the tolerance is met. The automatic one may go on."""
        if not self._automatic:
            return True
        self._met_at = run if self._met_at is None else self._met_at
        form = self._problem.form
        moved = self._history.moved
        aim = self._options.atol
        extra = _EXTRA_ITERATIONS
        if form.size <= _SMALL_SIZE:
            # Calls with nearby inputs hand their progress on, so each needs less.
            if moved is None or moved >= _NEARBY * progress.displacement:
                extra = _SMALL_WORK // (form.size + _OVERHEAD)
        elif form.has_duality_gap or progress.bound is None:
            # An outer solver needs the error to be below its own step.
            aim += moved or math.inf
        error = (
            _ASSUMED_CONDITION * progress.scaled_residual
            if progress.bound is None
            else progress.bound
        )
        return error <= aim or run - self._met_at >= extra

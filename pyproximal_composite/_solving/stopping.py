"""When to stop, and with which status. The criteria for success are in `evidence`."""

from .._backends.arrays import EPS
from .._model.problem import Problem
from .effort import Effort
from .evidence.criteria import Criteria
from .evidence.finish import UNMOVED, data_size
from .evidence.infeasibility import counts_on_empty_rows
from .evidence.progress import Progress
from .iterate import PreviousCall
from .options import Options
from .result import Status


class StoppingTest:
    """Judges one run, which goes from iteration `began` of the solve to at most `end`."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        previous: PreviousCall,
        began: int,
        end: int,
        may_estimate: bool,
    ) -> None:
        self._problem = problem
        self._options = options
        self._began = began
        self._end = end
        self._effort = Effort(problem, options, previous)
        constrained = not all(block.function.finite for block in problem.blocks)
        self._is_empty = constrained and counts_on_empty_rows(problem)
        self.criteria = Criteria(problem, previous, may_estimate)

    def status(self, progress: Progress, done: int) -> Status | None:
        """Return the final status after `done` iterations of the solve, or None to go on."""
        failure = "infeasible" if self._is_empty else progress.measured.failure
        if failure in ("diverged", "infeasible"):
            self.criteria.error = self.criteria.name = None
            return failure
        options = self._options
        criteria = self.criteria
        run = done - self._began
        must_end = done >= options.cap or progress.measured.is_last
        criteria.observe(progress, run)
        allowance = self._effort.allowance(progress, done, criteria.at_floor)
        tolerance = max(options.tolerance(progress.scale), allowance)
        met = criteria.is_met(progress, run, tolerance)

        if options.fixed_budget:
            return None if not must_end else "converged" if met else "fixed_budget"
        if met:
            rests = must_end or allowance > 0 or criteria.at_floor
            return "converged" if rests or self._effort.is_enough(progress, run) else None
        # The next stage would start afresh, and might never get as far.
        last_chance = must_end or (done >= self._end and progress.bound is not None)
        if criteria.at_floor and (last_chance or criteria.has_come_to_rest(progress, run)):
            if self._is_as_good_as_rounding(progress):
                return "converged" if options.rtol is None else "rounding_floor"
            if done < options.cap:
                return "stalled"
        if progress.measured.is_last:
            return "stalled"
        return "max_iterations" if must_end else None

    def _is_as_good_as_rounding(self, progress: Progress) -> bool:
        """Judge a run that rounding has stopped. Its answer is good only on evidence."""
        problem = self._problem
        size = data_size(problem, progress.measured, problem.y_norm)
        resolution = (self._options.resolution + problem.output_precision / 2) * size
        resolution += UNMOVED * EPS * (problem.data_norm - problem.y_norm)
        good = self._options.automatic_rtol * progress.scale
        good += resolution + problem.output_rounding(0.0)
        errors = self.criteria.error, progress.bound
        return any(error is not None and error <= good for error in errors)

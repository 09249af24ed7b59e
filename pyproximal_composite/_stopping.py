"""When to stop: the tolerance, its automatic form, and the rounding floor."""

import math
from dataclasses import dataclass
from typing import Protocol

from ._arrays import EPS, Array, epsilon
from ._options import Options
from ._problem import Problem
from ._result import Status

DEFAULT_CAP = 100_000
#: What the automatic rule demands, relative to ``norm(y - x)``, with and without a proof.
_AUTO_PROVED = 1e-2
_AUTO_ESTIMATED = 1e-6
#: An estimate is not pessimistic as a proof is, so it aims this far below its target.
_ESTIMATE_MARGIN = 1e-2
#: Iterations that a call may spend beyond the point where its tolerance is met.
_EXTRA_ITERATIONS = 200
#: Problems with up to this many primal and dual entries go on towards the rounding floor.
_SMALL_SIZE = 4096
_SMALL_WORK = 10_000_000


@dataclass
class Progress:
    """What a method knows of its current point."""

    x: Array
    #: A bound on ``norm(x - x*)`` if `proved`; else an estimate from the residual.
    error: float
    proved: bool
    #: About the least `error` that rounding allows.
    floor: float
    residual: float
    #: ``norm(y - x)``.
    displacement: float
    #: More iterations cannot improve `x`.
    settled: bool = False
    #: Why the method cannot go on, if it cannot.
    verdict: Status | None = None


class Rule(Protocol):
    cap: int

    def stride(self, done: int) -> int:
        """Iterations to run before the next look at the progress."""

    def target(self, progress: Progress) -> float:
        """The error that counts as success."""

    def judge(self, progress: Progress, done: int) -> Status | None:
        """The final status, or None to go on."""


class Tolerance:
    """Stops a solve by `rtol`, `atol` and `niter`.

    Parameters
    ----------
    moved : float or None
        Distance from the input of the previous call, if there was one.
    """

    def __init__(self, problem: Problem, options: Options, moved: float | None) -> None:
        self.cap = options.niter or DEFAULT_CAP
        self._problem, self._options, self._moved = problem, options, moved
        self._precision = max(problem.output_precision, epsilon(problem.y.dtype))
        self._met_at: int | None = None
        self._floor_at: int | None = None
        self._best, self._best_at = math.inf, 0

    def stride(self, done: int) -> int:
        if self._options.fixed_budget:
            return max(7 * done, 4)
        return max(1, min(done, 8), done // 5)

    def target(self, progress: Progress) -> float:
        rtol = self._options.rtol
        if rtol is None:
            rtol = _AUTO_PROVED if progress.proved else _AUTO_ESTIMATED
        return self._options.atol + rtol * progress.displacement

    def judge(self, progress: Progress, done: int) -> Status | None:
        if progress.verdict in ("diverged", "infeasible"):
            return progress.verdict
        last = done >= self.cap
        at_floor = self._at_floor(progress, done)
        met = progress.error <= self.target(progress) or self._excused(progress, at_floor)
        if self._options.fixed_budget:
            if progress.verdict is None and not last:
                return None
            return "converged" if met else "fixed_budget"
        if met:
            self._met_at = done if self._met_at is None else self._met_at
            aim, extra = self._aim(progress)
            spent = done - self._met_at >= extra
            finished = last or at_floor or spent or progress.verdict or progress.error <= aim
            return "converged" if finished else None
        if at_floor:
            # The bound stops at the floor before x does, so allow as long again.
            self._floor_at = done if self._floor_at is None else self._floor_at
            if progress.settled or progress.verdict or last or done >= 2 * self._floor_at + 8:
                return "rounding_floor"
        return progress.verdict or ("max_iterations" if last else None)

    def _at_floor(self, progress: Progress, done: int) -> bool:
        if progress.error < 0.9 * self._best:
            self._best, self._best_at = progress.error, done
        stagnant = done >= 1.5 * self._best_at + 20
        return progress.settled or progress.error <= (10 if stagnant else 1.5) * progress.floor

    def _excused(self, progress: Progress, at_floor: bool) -> bool:
        """Whether `x` is so near `y` that no tolerance relative to ``y - x`` can be proved."""
        scale = self._problem.y_norm
        if max(progress.error, progress.displacement) <= 8 * self._precision * scale:
            return True
        if self._options.rtol is not None and progress.displacement > 8 * EPS * scale:
            return False
        return at_floor and progress.error <= 4 * math.sqrt(self._precision) * scale

    def _aim(self, progress: Progress) -> tuple[float, int]:
        """The error worth going on for once the tolerance is met, and the budget for that."""
        margin = 1.0 if progress.proved else _ESTIMATE_MARGIN
        if self._options.rtol is not None:
            return margin * self.target(progress), _EXTRA_ITERATIONS + (self._met_at or 0)
        atol = self._options.atol
        if self._problem.size <= _SMALL_SIZE:
            # Calls with nearby inputs hand their progress on, so each needs less.
            in_sequence = self._moved is not None and self._moved < 0.1 * progress.displacement
            budget = _SMALL_WORK // (self._problem.size + 2000)
            return atol, _EXTRA_ITERATIONS if in_sequence else budget
        return atol + margin * (self._moved or math.inf), _EXTRA_ITERATIONS

"""When to stop: the tolerance, its automatic form, and the rounding floor."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._backends.arrays import EPS, Array, epsilon
from .._model.problem import Problem
from .options import Options
from .result import Status

DEFAULT_CAP = 100_000
#: What the automatic rule demands, relative to ``norm(y - x)``.
AUTO_RTOL = 1e-2
#: An error judged by the residual has none of the gap's pessimism, so it must be this much lower.
_RESIDUAL_MARGIN = 1e-4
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
    #: Whether a duality gap stands behind `error`, and not just the residual.
    by_gap: bool = True

    @classmethod
    def diverged(cls, x: Array) -> "Progress":
        return cls(x, math.inf, False, 0.0, math.inf, math.inf, verdict="diverged")


class Rule(Protocol):
    cap: int

    def stride(self, done: int) -> int:
        """Say how many iterations to run before the next look at the progress."""

    def target(self, progress: Progress) -> float:
        """Return the error that counts as success."""

    def judge(self, progress: Progress, done: int) -> Status | None:
        """Return the final status, or None to go on."""


class History(NamedTuple):
    """What is known of the previous call."""

    #: The distance from its input, or None if there was no such call.
    moved: float | None = None
    niter: int = 0
    method: str | None = None


class Tolerance:
    """Stops a solve by `rtol`, `atol` and `niter`."""

    def __init__(self, problem: Problem, options: Options, history: History) -> None:
        self.cap, self._problem, self._options = options.niter or DEFAULT_CAP, problem, options
        self._moved, self._last_niter, _ = history
        self._precision = max(problem.output_precision, epsilon(problem.y.dtype))
        self._met_at: int | None = None
        self._floor_at: int | None = None
        self._best, self._best_at = math.inf, 0

    def stride(self, done: int) -> int:
        if self._options.fixed_budget:
            return max(15 * done, 8)
        if done == 0 and self._moved:
            # Inside a solver each call needs about as many iterations as the last.
            return min(max(self._last_niter * 7 // 8, 1), 64)
        return max(1, min(done, 8), done // 5)

    def target(self, progress: Progress) -> float:
        rtol = AUTO_RTOL if self._options.rtol is None else self._options.rtol
        return self._options.atol + rtol * progress.displacement

    def _margin(self, progress: Progress) -> float:
        trusted = progress.proved and (progress.by_gap or self._options.rtol is not None)
        return 1.0 if trusted else _RESIDUAL_MARGIN

    def judge(self, progress: Progress, done: int) -> Status | None:
        if progress.verdict in ("diverged", "infeasible"):
            return progress.verdict
        last = done >= self.cap
        at_floor = self._at_floor(progress, done)
        margin = 1.0 if at_floor or (last and progress.proved) else self._margin(progress)
        met = progress.error <= margin * self.target(progress) or self._excused(progress, at_floor)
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
        """Say whether `x` is so near `y` that no relative tolerance can be proved."""
        scale = self._problem.y_norm
        if max(progress.error, progress.displacement) <= 8 * self._precision * scale:
            return True
        if self._options.rtol is not None and progress.displacement > 8 * EPS * scale:
            return False
        # The floor of double precision, and the rounding of the output. That of single-precision
        # iterations is too high to excuse.
        return at_floor and progress.error <= (4 * math.sqrt(EPS) + self._precision) * scale

    def _aim(self, progress: Progress) -> tuple[float, int]:
        """Return the error to go on for once the tolerance is met, and the budget for that."""
        atol = self._options.atol
        if self._options.rtol is not None:
            return math.inf, 0
        if self._problem.form.size <= _SMALL_SIZE:
            # Calls with nearby inputs hand their progress on, so each needs less.
            in_sequence = self._moved is not None and self._moved < 0.1 * progress.displacement
            budget = _SMALL_WORK // (self._problem.form.size + 2000)
            return atol, _EXTRA_ITERATIONS if in_sequence else budget
        return atol + math.sqrt(self._margin(progress)) * (
            self._moved or math.inf
        ), _EXTRA_ITERATIONS

    def wants_double_precision(self, progress: Progress) -> bool:
        """Say whether single-precision iterations, and not the output's rounding, set the floor."""
        y = self._problem.y
        if not isinstance(y, np.ndarray) or epsilon(y.dtype) == EPS:
            return False
        rounding = self._precision * self._problem.y_norm
        return self._options.rtol is None or self.target(progress) > rounding

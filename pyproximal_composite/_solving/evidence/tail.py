"""The estimate for a minimiser, which no gap can bound unless the function is strongly convex.

A slowly changing ``x`` is no evidence, since it may have far to go. Two things must be seen:

1. The forces on ``x`` nearly cancel, and their residual is still falling or is near rounding.
2. Each doubling of the iterations moves ``x`` clearly less than the one before, and ``x`` is
   still slowing down at the end.

The error is then the sum of the further moves, if they keep shrinking so.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..._backends.arrays import Array
from ..._model.problem import Problem
from ..iterate import PreviousCall
from .progress import Progress


@dataclass(frozen=True)
class Thresholds:
    """The fitted numbers of the estimate. A benchmark varies one by replacing `FITTED`.

    The suite whole-counts shows what each costs, and ``tests/known_answers.py`` what it prevents.
    """

    #: The residual must be this part of the largest force, or `negligible` beside the scale of x.
    imbalance: float = 1e-2
    negligible: float = 1e-9
    #: Points are kept whenever the iterations have grown by this factor. The other is a doubling.
    spacing: float = 1.2
    doubling: float = 1.9
    #: The least iterations of a run.
    shortest: int = 32
    #: A doubling may move ``x`` at most this part as far as the last. No less than the least ratio
    #: is believed.
    most_ratio: float = 0.8
    least_ratio: float = 0.2
    #: From one kept point to the next, the speed of ``x`` and the residual fall to these parts.
    slowing: float = 0.85
    still_falling: float = 0.75
    #: Below this ratio, a few more iterations end the fast part, and show any slower error.
    fast_ratio: float = 0.01
    #: The error is so many times the further moves, and at least so many times the last one.
    safety: float = 2.0
    recent: float = 6.0


FITTED = Thresholds()


class _Mark(NamedTuple):
    done: int
    x: Array
    residual: float
    #: How far the doubling that ended here moved ``x``, and each of the last iterations.
    move: float | None = None
    speed: float | None = None


class Tail:
    """Watches one run, and gathers the evidence."""

    def __init__(self, problem: Problem, previous: PreviousCall) -> None:
        self._problem = problem
        #: The least length of a run. A warm start would otherwise hide its slow errors.
        self.test_length = previous.test_length
        self._marks: list[_Mark] = []
        #: The last point whose estimate met the target, and that estimate.
        self._accepted: tuple[_Mark, float] | None = None

    def _distance(self, x: Array, mark: _Mark) -> float:
        return self._problem.distance(x, mark.x)

    def error(self, progress: Progress, done: int, target: float) -> float | None:
        """Return an estimate of the error after `done` iterations, or None without evidence."""
        x = progress.measured.x
        marks = self._marks
        residual = progress.measured.watched.norm
        error = None
        if not marks:
            marks.append(_Mark(done, x, residual))
        elif done >= FITTED.spacing * marks[-1].done:
            while len(marks) > 1 and FITTED.doubling * marks[1].done <= done:
                del marks[0]
            move = self._distance(x, marks[0]) if FITTED.doubling * marks[0].done <= done else None
            mark = _Mark(
                done, x, residual, move, self._distance(x, marks[-1]) / (done - marks[-1].done)
            )
            error = self._estimate(progress, mark)
            marks.append(mark)
            if error is not None and error <= target:
                self.test_length = self.test_length or done // 2
                self._accepted = mark, error
                return error
        if self._accepted:
            return self._accepted[1] + self._distance(x, self._accepted[0])
        return error

    def _estimate(self, progress: Progress, now: _Mark) -> float | None:
        half = self._marks[0]
        last = self._marks[-1]
        residual = progress.measured.watched
        # While a dual is far from converged, x can rest at a wrong point with a level residual.
        allowed = min(FITTED.imbalance * residual.cold, FITTED.still_falling * last.residual)
        balanced = residual.norm <= max(allowed, FITTED.negligible * progress.scale)
        if not balanced or now.done < max(self.test_length, FITTED.shortest):
            return None
        if now.move is None or now.speed is None or half.move is None or last.speed is None:
            return None
        shrinks = FITTED.fast_ratio * half.move <= now.move <= FITTED.most_ratio * half.move
        if not (shrinks and now.speed < FITTED.slowing * last.speed and half.move):
            return None
        ratio = max(now.move / half.move, FITTED.least_ratio)
        further = FITTED.safety * now.move * ratio / (1 - ratio)
        recent = FITTED.recent * now.speed * (now.done - last.done)
        return max(further, recent, residual.norm) + progress.output_rounding

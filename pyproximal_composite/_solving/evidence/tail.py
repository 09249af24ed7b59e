"""The estimate for a minimiser, which no gap can bound unless the function is strongly convex.

A slowly changing ``x`` is no evidence, since it may have far to go. Two things must be seen:

1. The forces on ``x`` nearly cancel. If there are none, the residual is near rounding.
2. Each doubling of the iterations moves ``x`` clearly less than the one before.

The error is then the sum of the further moves, if they keep shrinking so.
"""

from typing import NamedTuple

from ..._backends.arrays import Array
from ..._model.problem import Problem
from ..iterate import PreviousCall
from .progress import Progress

#: The residual must be this part of the largest force, or `_FALL` of the scale of ``x``.
_IMBALANCE = 1e-2
_FALL = 1e-9
#: Earlier points are kept whenever the iterations have grown by this factor.
_SPACING = 1.2
_DOUBLING = 1.9
_SHORTEST = 32
#: A doubling may move ``x`` at most this part as far as the last. No less than `_LEAST_RATIO` is
#: believed, since a slow part of the error can hide behind a fast one.
_MOST_RATIO = 0.8
_LEAST_RATIO = 0.2
_SAFETY = 2
#: The error is also taken as this many times the move since the last kept point, at least.
_RECENT = 6


class _Mark(NamedTuple):
    done: int
    x: Array
    #: How far the doubling that ended here moved ``x``.
    move: float | None


class Tail:
    """Watches one run, and gathers the evidence."""

    def __init__(self, problem: Problem, previous: PreviousCall) -> None:
        self._problem = problem
        #: The least length of a run. A warm start would otherwise hide its slow errors.
        self.test_length = previous.test_length
        self._marks: list[_Mark] = []
        self._error: float | None = None

    def _distance(self, x: Array, mark: _Mark) -> float:
        return self._problem.space.norm(self._problem.known(x - mark.x))

    def error(self, progress: Progress, done: int, target: float) -> float | None:
        """Return an estimate of the error after `done` iterations, or None without evidence."""
        x = progress.measured.x
        marks = self._marks
        if marks and done < _SPACING * marks[-1].done:
            return self._error and self._error + self._distance(x, marks[-1])
        while len(marks) > 1 and _DOUBLING * marks[1].done <= done:
            del marks[0]
        half = marks[0] if marks and _DOUBLING * marks[0].done <= done else None
        move = self._distance(x, half) if half else None
        self._error = None
        if half and half.move and move is not None and self._is_near_rest(progress, done):
            ratio = max(move / half.move, _LEAST_RATIO)
            if ratio <= _MOST_RATIO:
                rest = max(
                    _SAFETY * move * ratio / (1 - ratio), _RECENT * self._distance(x, marks[-1])
                )
                # While a large dual drifts, x rests at a point that misses its conditions.
                self._error = max(rest, progress.measured.watched.norm) + progress.output_rounding
        marks.append(_Mark(done, x, move))
        if self._error is not None and self._error <= target:
            self.test_length = self.test_length or done // 2
        return self._error

    def _is_near_rest(self, progress: Progress, done: int) -> bool:
        residual = progress.measured.watched
        allowed = max(_IMBALANCE * residual.cold, _FALL * progress.displacement)
        return done >= max(self.test_length, _SHORTEST) and residual.norm <= allowed

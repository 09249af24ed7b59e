"""The estimate for a minimiser, which no gap can bound unless the function is strongly convex.

A slowly changing ``x`` is no evidence, since it may have far to go. Two things must be seen:

1. The forces on ``x`` nearly cancel, and their residual is still falling or is near rounding.
2. Each doubling of the iterations moves ``x`` clearly less than the one before, and ``x`` is
   still slowing down at the end.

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
#: If ``x`` hardly moves from the start, the step may be far too short, and needs longer to grow.
_STILL = 1e-6
_SHORTEST_IF_STILL = 256
#: A doubling may move ``x`` at most this part as far as the last, and no less than `_LEAST_RATIO`
#: is believed. From one kept point to the next, the speed of ``x`` must fall to `_SLOWING`.
_MOST_RATIO = 0.8
_LEAST_RATIO = 0.2
_SLOWING = 0.85
#: The residual must fall to this part over that time.
_STILL_FALLING = 0.8
#: Below this ratio, a few more iterations end the fast part, and show any drift beneath it.
_FAST_RATIO = 0.01
_SAFETY = 2
#: The error is also taken as this many times the move since the last kept point, at least.
_RECENT = 6
#: A doubling that moves ``x`` by less than `_FALL` may be all noise. It counts this many times.
_NOISE_SAFETY = 100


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
        elif done >= _SPACING * marks[-1].done:
            while len(marks) > 1 and _DOUBLING * marks[1].done <= done:
                del marks[0]
            move = self._distance(x, marks[0]) if _DOUBLING * marks[0].done <= done else None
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
        negligible = _FALL * progress.scale
        # While a dual drifts, x rests at a wrong point, and the residual keeps its size.
        allowed = min(
            _IMBALANCE * residual.cold, _MOST_RATIO * half.residual, _STILL_FALLING * last.residual
        )
        balanced = residual.norm <= max(allowed, negligible)
        if not balanced or now.done < max(self.test_length, _SHORTEST):
            return None
        if now.move is None or now.speed is None or half.move is None or last.speed is None:
            return None
        if now.move < _STILL * progress.scale and now.done < _SHORTEST_IF_STILL:
            return None
        if not now.speed < _SLOWING * last.speed:
            # Noise goes back and forth, and a drift keeps its direction.
            recent, earlier = (self._problem.known(v) for v in (now.x - last.x, last.x - half.x))
            if now.move > negligible or self._problem.space.dot(recent, earlier) > 0:
                return None
            rest = _NOISE_SAFETY * now.move
        elif _FAST_RATIO * half.move <= now.move <= _MOST_RATIO * half.move:
            ratio = max(now.move / half.move, _LEAST_RATIO)
            least = _RECENT * now.speed * (now.done - last.done)
            rest = max(_SAFETY * now.move * ratio / (1 - ratio), least)
        else:
            return None
        return max(rest, residual.norm) + progress.output_rounding

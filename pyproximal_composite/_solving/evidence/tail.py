"""The estimate for a minimiser, which no gap can bound unless the function is strongly convex.

A slowly changing ``x`` is no evidence, since it may have far to go. So the forces on ``x`` must
nearly cancel, and both its speed and the residual must be falling. If the speed goes on falling
like ``k^-p``, the path that remains after ``k`` iterations is ``speed * k / (p - 1)``. That is
exact for sublinear convergence, and a little too long for linear convergence.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._backends.arrays import Array
from ..._model.problem import Problem
from ..iterate import PreviousCall
from .progress import Progress


@dataclass(frozen=True)
class Thresholds:
    """The fitted numbers of the estimate. A benchmark varies one by replacing `FITTED`.

    The suites whole-counts, noise-balls and whole-spectral show what each costs, and
    ``tests/known_minima.py`` what it prevents.
    """

    #: The relative error is at least the square of the residual over this part of the largest
    #: force, unless the residual is `negligible` beside the scale of x.
    imbalance: float = 0.3
    negligible: float = 1e-9
    #: A point counts once the iterations have grown by this factor since the last.
    spacing: float = 1.05
    #: The power is the least that was seen while they grew by this factor, from at least so many
    #: earlier points.
    window: float = 1.9
    fewest: int = 3
    #: If the speed has fallen by more than this factor in that time, a few more iterations end the
    #: fast part and show any slower error.
    most_fall: float = 400.0
    #: The duals can move while ``x`` rests. So the speed counts as at least this part of the
    #: residual, and its power as at most this much above the residual's.
    residual_share: float = 0.04
    residual_lag: float = 0.5
    #: A slower error may hide beneath the one that is seen. It is taken as this part of
    #: ``speed * k``.
    unseen: float = 0.25


FITTED = Thresholds()


class _Mark(NamedTuple):
    done: int
    residual: float
    step: float
    #: The mean speed of ``x`` since the last mark, and the iteration halfway between the two.
    speed: float
    middle: float


def _least_power(samples: list[tuple[float, float]]) -> float:
    """Return the least power of the iteration with which a value fell, up to the last sample."""
    *earlier, (now, last) = samples
    # At zero, only an exact finish is evidence.
    if not all(0 < value < math.inf for _, value in samples):
        return 0.0
    return min(math.log(value / last) / math.log(now / then) for then, value in earlier)


class Tail:
    """Watches one run, and gathers the evidence. It holds one earlier ``x``."""

    def __init__(self, problem: Problem, previous: PreviousCall) -> None:
        self._problem = problem
        #: The least length of a run. A warm start would otherwise hide its slow errors.
        self.test_length = previous.test_length
        self._marks: list[_Mark] = []
        #: The last point that counted, and its iteration.
        self._last: tuple[Array, int] | None = None
        #: The error of that point, by the last estimate that met the target and the moves since.
        self._accepted: float | None = None

    def error(self, progress: Progress, done: int, target: float) -> float | None:
        """Return an estimate of the error after `done` iterations, or None without evidence."""
        measured = progress.measured
        if self._last is None:
            self._last = measured.x, done
            return None
        earlier, since = self._last
        move = self._problem.distance(measured.x, earlier)
        carried = None if self._accepted is None else self._accepted + move
        if done < FITTED.spacing * since:
            return carried
        self._last = measured.x, done
        marks = self._marks
        while len(marks) > FITTED.fewest and FITTED.window * marks[1].done <= done:
            del marks[0]
        speed, middle = move / (done - since), (since + done) / 2
        marks.append(_Mark(done, measured.watched.norm, measured.primal_step, speed, middle))
        if len(marks) <= FITTED.fewest:
            return None
        power = _least_power([(mark.middle, mark.speed) for mark in marks])
        # An estimate stands while x slows down further, or the error of a prox may keep it moving.
        self._accepted = carried if power > 1 or measured.prox_error else None
        error = self._estimate(progress, power)
        if error is not None and error <= target:
            self.test_length = self.test_length or done // 2
            self._accepted = error
        return error if self._accepted is None else self._accepted

    def _estimate(self, progress: Progress, power: float) -> float | None:
        marks = self._marks
        now = marks[-1]
        if now.done < self.test_length or marks[0].speed > FITTED.most_fall * now.speed:
            return None
        least = now.residual
        if not now.residual <= FITTED.negligible * progress.scale:
            # Where no force opposes the misfit, nothing holds the directions that barely move.
            force = FITTED.imbalance * progress.measured.watched.cold
            if not now.residual < force:
                return None
            least = max(least, (now.residual / force) ** 2 * progress.scale)
            of_residual = _least_power([(mark.done, mark.residual) for mark in marks])
            power = min(power, of_residual + FITTED.residual_lag)
        if power <= 1:
            return None
        path = max(now.speed * now.middle, FITTED.residual_share * now.residual * now.done)
        path *= 1 / (power - 1) + FITTED.unseen
        # A step that has been shortened slows x down, without bringing it any nearer.
        path *= math.sqrt(max(mark.step for mark in marks) / now.step)
        return max(path, least) + progress.output_rounding

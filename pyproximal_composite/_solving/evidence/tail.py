"""The estimate for a minimiser, which no gap can bound unless the function is strongly convex.

A slowly changing ``x`` is no evidence, since it may have far to go. So the forces on ``x`` must
nearly cancel, and both its speed and the residual must fall faster than ``1 / k``. If they go on
falling like ``k^-p``, the path that remains after ``k`` iterations is ``speed * k / (p - 1)``.
That is exact for sublinear convergence, and a little too long for linear convergence.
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

    The suites whole-counts and noise-balls show what each costs, and ``tests/known_minima.py``
    what it prevents.
    """

    #: The residual must be this part of the largest force, or `negligible` beside the scale of x.
    imbalance: float = 0.1
    negligible: float = 1e-9
    #: A point counts once the iterations have grown by this factor since the last.
    spacing: float = 1.05
    #: The power is the least that was seen while they grew by this factor.
    window: float = 1.9
    #: If the speed falls faster, a few more iterations end the fast part and show any slower error.
    most_power: float = 8.0
    #: The duals can move while ``x`` rests, so its speed counts as at least this part of the
    #: residual.
    residual_share: float = 0.04
    #: The error is so many times the path that remains.
    safety: float = 1.4


FITTED = Thresholds()
#: A sample is compared with at least this many, since one or two can show a fall by chance.
_FEWEST = 3


class _Sample(NamedTuple):
    iteration: float
    value: float


class _Decay:
    """The recent samples of a figure that should fall like a power of the iterations."""

    def __init__(self) -> None:
        self._samples: list[_Sample] = []

    def power(self, now: _Sample) -> float:
        """Take in a sample. Return the least power of its fall from the recent ones, or 0."""
        samples = self._samples
        start = now.iteration / FITTED.window
        while len(samples) > _FEWEST and samples[1].iteration <= start:
            del samples[0]
        *earlier, _ = self._samples = [*samples, now]
        # At zero, only an exact finish is evidence.
        if len(earlier) < _FEWEST or not all(
            0 < sample.value < math.inf for sample in self._samples
        ):
            return 0.0
        return min(
            math.log(old.value / now.value) / math.log(now.iteration / old.iteration)
            for old in earlier
        )


class Tail:
    """Watches one run, and gathers the evidence. It holds one earlier ``x``."""

    def __init__(self, problem: Problem, previous: PreviousCall) -> None:
        self._problem = problem
        #: The least length of a run. A warm start would otherwise hide its slow errors.
        self.test_length = previous.test_length
        self._speeds = _Decay()
        self._residuals = _Decay()
        self._longest_step = 0.0
        #: The last point that counted, and its iteration.
        self._last: tuple[Array, int] | None = None
        #: The error of that point, by the last estimate that met the target and the moves since.
        self._accepted: float | None = None

    def error(self, progress: Progress, done: int, target: float) -> float | None:
        """Return an estimate of the error after `done` iterations, or None without evidence."""
        x = progress.measured.x
        if self._last is None:
            self._last = x, done
            return None
        earlier, since = self._last
        move = self._problem.distance(x, earlier)
        carried = None if self._accepted is None else self._accepted + move
        if done < FITTED.spacing * since:
            return carried
        self._last, self._accepted = (x, done), carried
        error = self._estimate(progress, done, _Sample((since + done) / 2, move / (done - since)))
        if error is not None and error <= target:
            self.test_length = self.test_length or done // 2
            self._accepted = error
        return error if self._accepted is None else self._accepted

    def _estimate(self, progress: Progress, done: int, speed: _Sample) -> float | None:
        residual = progress.measured.watched
        step = progress.measured.primal_step
        self._longest_step = max(self._longest_step, step)
        power = self._speeds.power(speed)
        of_residual = self._residuals.power(_Sample(done, residual.norm))
        if power > FITTED.most_power or done < self.test_length:
            return None
        if not residual.norm <= FITTED.negligible * progress.scale:
            # Where no force opposes the residual, nothing holds the directions that barely move.
            if not residual.norm <= FITTED.imbalance * residual.cold:
                return None
            power = min(power, of_residual)
        if power <= 1:
            return None
        reach = max(speed.value * speed.iteration, FITTED.residual_share * residual.norm * done)
        # A step that has been shortened slows x down, without bringing it any nearer.
        path = math.sqrt(self._longest_step / step) * reach / (power - 1)
        return max(FITTED.safety * path, residual.norm) + progress.output_rounding

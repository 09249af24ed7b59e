"""Forecasting a falling bound. It sets when to check and when to hand over, never a status."""

import math

from .._model.problem import Problem
from .effort import SMALL_SIZE
from .evidence.criteria import NEAR_FLOOR_IF_STUCK
from .evidence.estimate import SHORTEST_TEST
from .evidence.progress import Progress
from .iterate import PreviousCall
from .options import Options

#: Before this many iterations, the trend of the bound says little of a long run.
_FIRST_FORECAST = 64
#: The bound of an accelerated method falls like the iterations to about this power.
_USUAL_POWER = 1.4


class _Trend:
    def __init__(self) -> None:
        self._last: tuple[int, float] | None = None
        self._power = _USUAL_POWER

    def add(self, done: int, bound: float) -> None:
        if self._last is not None and 0 < self._last[0] < done:
            seen = math.log(self._last[1] / bound) / math.log(done / self._last[0])
            self._power = max(seen, _USUAL_POWER)
        self._last = done, bound

    def reaches(self, level: float) -> float:
        """Return the iteration at which the bound should fall to `level`."""
        assert self._last is not None
        done, bound = self._last
        return float(done * min(bound / level if level else math.inf, 1e30) ** (1 / self._power))


class Forecast:
    """Follows the bound of one run.

    Attributes
    ----------
    remaining : float
        The further iterations that the automatic tolerance seems to need, or 0 if unknown.
    """

    def __init__(self, problem: Problem, options: Options, previous: PreviousCall) -> None:
        self._is_large = problem.form.size > SMALL_SIZE
        self._options = options
        self._previous = previous
        self._trend = _Trend()
        self._partial_trend = _Trend()
        self._met_at = 0.0
        self.remaining = 0.0

    def update(self, progress: Progress, run: int) -> None:
        self.remaining = self._met_at = 0.0
        # Where entries are missing, only the partial bound shows a heavy weight.
        partial = progress.partial_bound or progress.bound
        if not partial or progress.at_rounding or partial < NEAR_FLOOR_IF_STUCK * progress.floor:
            return
        tolerance = self._options.tolerance(progress.scale)
        if progress.bound:
            self._trend.add(run, progress.bound)
            self._met_at = self._trend.reaches(tolerance)
        self._partial_trend.add(run, partial)
        if run >= _FIRST_FORECAST and not self._options.fixed_budget:
            level = max(tolerance, self._options.automatic_rtol * progress.scale)
            self.remaining = self._partial_trend.reaches(level) - run

    def check_interval(self, run: int) -> int:
        """Say how many iterations to run before the next check."""
        if self._options.fixed_budget:
            return max(15 * run, 8)
        if run == 0 and self._previous.moved:
            # Inside a solver each call needs about as many iterations as the last.
            return min(max(self._previous.niter * 7 // 8, 1), 64)
        if self._met_at > run >= SHORTEST_TEST and self._is_large:
            # A check costs several iterations, so the next comes when the bound should be met.
            return int(max(min(1.03 * self._met_at - run, 2 * run), min(run, 8), run // 16))
        return max(1, min(run, 8), run // 5)

"""Forecasting a falling bound. It sets when to check and when to hand over, never a status."""

import math

#: The bound of an accelerated method falls like the iterations to about this power.
_USUAL_POWER = 1.4


class Trend:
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

"""The second ground: an exact finish.

The optimality conditions hold to the rounding of double precision. Then ``x`` is the exact answer
to a problem whose data differ from the user's in their last digits. Its error is what such a change
can cause, which must be within the tolerance too.
"""

import math

from ..progress import Progress

#: A sum is taken to be off by this many units of precision, times the size of its terms.
ROUNDING = 4
#: Coarser arithmetic can round a real violation away, as in a gentle slope on a large offset.
COARSEST = 1e-13
#: A residual that has shrunk to less than this since the last look may still hide small rows.
_STILL_FALLING = 0.5


def condition(reach: float, pull: float, precision: float) -> float:
    """Return ``|C| |v| / |C'v|``, the part of the condition number that the dual has met.

    A dual may also lie in the null space of ``C'``, where it says nothing of the conditioning. So
    the figure is capped, at a third of the digits.
    """
    most = float(precision ** (-1 / 3))
    return most if reach > most * pull else max(reach / (pull or 1.0), 1.0)


class Finish:
    """Watches one run for an exact finish."""

    def __init__(self) -> None:
        self._last_residual = math.inf

    def error(self, progress: Progress) -> float | None:
        """Return the error that rounding may have left, or None if the run has not finished."""
        falling = progress.residual < _STILL_FALLING * self._last_residual
        self._last_residual = progress.residual
        if not progress.at_rounding:
            return None
        ended = progress.verdict is not None or not falling
        exact = progress.residual == 0 or (ended and progress.precision <= COARSEST)
        return progress.rounding_error if exact else None

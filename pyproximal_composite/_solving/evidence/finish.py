"""The second criterion: an exact finish.

The optimality conditions hold to rounding, and ``x`` has stopped moving. Then ``x`` is the exact
answer to a problem whose data differ from the user's in their last digits. Its error is what such a
change can cause, which must be within the tolerance too.
"""

import math

from ..._backends.arrays import EPS
from ..._model.problem import Problem
from .measurement import Measurement
from .progress import Progress

#: Arithmetic that is coarser than this does not count as double precision.
COARSEST = 1e-13
#: A residual that has shrunk to less than this since the last check may still hide small rows.
_STILL_FALLING = 0.5
#: Within this many roundings of ``y``, the residual was small from the start. A gentle curve on a
#: large offset looks like that, so ``x`` must then stay put for `PROBATION` iterations.
UNMOVED = 1e4
PROBATION = 256
#: If removing the residual would move ``x`` by this many rounding errors, the residual is real.
_REAL_MOVE = 100


def data_size(problem: Problem, measured: Measurement, norm: float) -> float:
    """Return the size with which rounding grows. That is this `norm`, if ``y`` holds the data."""
    # Otherwise y is only a guess, and a method that tests each row knows better.
    knows = measured.solve_error is not None and not problem.form.spec.has_quadratic
    return (measured.term_size or norm) if knows else norm


class Finish:
    """Watches one run for an exact finish.

    Attributes
    ----------
    steady : bool
        Whether the residual is at rounding and ``x`` has stopped, at the last check.
    """

    def __init__(self, problem: Problem, trusted_input: bool) -> None:
        self._data_norm = problem.data_norm
        self._trusted = trusted_input
        # A solve that can go on in double precision does that instead.
        self._may_be_coarse = not problem.can_be_widened
        self._last_residual = math.inf
        self.steady = False
        #: The iteration since which the run has been at rest, and ``norm(y - x)`` then.
        self._rest: tuple[int, float] | None = None

    def error(self, progress: Progress, run: int) -> float | None:
        """Return the error that rounding may have left, or None if the run has not finished."""
        falling = progress.residual < _STILL_FALLING * self._last_residual
        self._last_residual = progress.residual
        self.steady = self._is_steady(progress, run)
        ended = progress.measured.is_last or not falling
        fine = self._may_be_coarse or progress.precision <= COARSEST
        exact = self.steady and (progress.residual == 0 or (ended and fine))
        return progress.rounding_error if exact else None

    def _is_steady(self, progress: Progress, run: int) -> bool:
        """Tell rounding from a real residual of that size, which keeps driving ``x`` from ``y``."""
        precision = progress.precision if progress.precision > COARSEST else EPS
        rounding = precision * (self._data_norm + progress.displacement)
        jitter = 2 * rounding + math.sqrt(precision) * progress.displacement
        drifting = self._rest is None or progress.displacement > self._rest[1] + jitter
        if drifting or not progress.at_rounding or self._rest is None:
            self._rest = run, progress.displacement
        if not progress.at_rounding:
            return False
        proved = progress.bound is not None and progress.bound <= UNMOVED * rounding
        measured = progress.measured
        if measured.is_last or progress.residual == 0 or proved:
            return True
        since = self._rest[0]
        doubtful = progress.displacement <= UNMOVED * rounding and not self._trusted
        real = measured.scaled_residual > rounding and measured.implied_move > _REAL_MOVE * rounding
        if doubtful and real:
            return False
        return run - since >= max(since // 5, PROBATION if doubtful else 1)

"""The third criterion: an estimate, for problems that have no bound.

A small residual alone is no evidence, because an ill-conditioned ``C`` gives a small residual to a
large error. So three things must be seen:

1. The residual has fallen by orders of magnitude from that of a cold start.
2. The run then went on for as long again, and ``x`` hardly moved.
3. The residual was still changing at the end. One that keeps its size and direction belongs to an
   error that the iteration is too slow to show.
"""

from collections.abc import Sequence

from ..._backends.arrays import Array
from ..._model.problem import Problem
from ..iterate import PreviousCall
from .measurement import Residual
from .progress import Progress

#: The fall that starts the test. Linear convergence has squared it when the test ends.
_FALL = 1e-5
#: The fall that is enough if single precision allows no more. It leaves half of the digits.
_FALL_TO_ROUNDING = 1e-3
#: The test lasts at least this many iterations, so that momentum has time to build up.
SHORTEST_TEST = 16
#: The error is taken as this many times the movement. That is enough if each later doubling of
#: the iterations moves ``x`` a tenth less than the one before.
_SAFETY = 10
#: At most this part of the residual may remain while the iterations grow by `_GROWTH`. A residual
#: that falls like ``1 / k`` passes, and so does the noise of an inexact prox.
_REMAINING = 0.9
_GROWTH = 1.2


class Estimate:
    """Watches one run, and gathers the evidence."""

    def __init__(self, problem: Problem, previous: PreviousCall) -> None:
        self._space = problem.space
        self._known = problem.known
        self._error_of = previous.error_of
        self._spaces = [*(block.map.range for block in problem.blocks), problem.space]
        #: How long the test lasted after a cold start. A warm start passes the first condition at
        #: once, and would otherwise be tested for too short a time.
        self.test_length = previous.test_length
        self._least_cold = previous.chain.cold_residual if previous.chain else 0.0
        #: The iteration and the point at which the test began.
        self._start: tuple[int, Array] | None = None
        self._checked_at = 0
        #: The least residual so far. A mixing method's jumps can hide that it persists.
        self._least = Residual()

    def error(self, progress: Progress, done: int, target: float) -> float | None:
        """Return an estimate of the error after `done` iterations, or None without evidence."""
        x = progress.measured.x
        residual = progress.measured.watched
        fall = _FALL_TO_ROUNDING if progress.at_rounding else _FALL
        if not residual.norm <= fall * max(residual.cold, self._least_cold):
            return None
        if self._error_of is not None and (error := self._error_of(x)) <= target:
            return error
        if progress.at_rounding:
            changing = True
            shortest = SHORTEST_TEST
        elif done >= _GROWTH * self._checked_at:
            changing = self._has_changed(self._least.parts, residual.parts)
            shortest = max(self.test_length, SHORTEST_TEST)
            self._checked_at = done
            if residual.norm < self._least.norm:
                self._least = residual
        else:
            return None
        began, earlier = self._start = self._start or (done, x)
        if done - began < max(began, shortest) or not changing:
            return None
        error = _SAFETY * self._space.norm(self._known(x - earlier))
        error += progress.rounding_error + progress.partial_bound
        if error > target:
            self._start = done, x
        else:
            self.test_length = self.test_length or began
            self._error_of = lambda later: error + self._space.norm(self._known(later - x))
        return error

    def _has_changed(self, earlier: Sequence[Array], now: Sequence[Array]) -> bool:
        remaining = whole = 0.0
        for space, old, new in zip(self._spaces, earlier, now, strict=False):
            remaining += space.dot(old, new)
            whole += space.dot(old, old)
        return remaining < _REMAINING * whole

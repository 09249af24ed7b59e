"""Momentum, step factors and precision around the engine."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...._backends.arrays import Array, epsilon
from ...._model.problem import Problem
from ...options import Options
from .schedule import batches

if TYPE_CHECKING:
    from .engine import Engine

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
#: From this size, double-precision data start with iterations in single precision.
_MIXED_SIZE = 2**15
#: Those end once a step is within this many roundings of the data, sooner if it stops shrinking.
_LAST_ROUNDINGS, _STUCK_ROUNDINGS = 0.4, 8
#: Single precision holds the squares of numbers between this one and its inverse.
_SINGLE_RANGE = 1e15


class Sweeps:
    """The iterations of one solve.

    Attributes
    ----------
    full : numpy.dtype
        The precision in which the iterations end.
    move : float
        The length of the last step, in the units of ``x``.
    wants_precision : bool
        Set it to go on in the `full` precision.
    """

    def __init__(
        self, engine: "Engine", problem: Problem, options: Options, start: dict[int, Array]
    ) -> None:
        from .coarse import coarse_start

        self.engine, self._y_norm, space = engine, problem.y_norm, problem.space
        units = [problem.largest_tau * group.unit for group in engine.grid.groups if group.unit]
        scales = [*units, problem.y_norm or 1.0, problem.largest_tau]
        fits = not space.any(not all(1 / _SINGLE_RANGE < s < _SINGLE_RANGE for s in scales))
        self.full = problem.y.real.dtype if fits else _DOUBLE
        dtype = _SINGLE if fits and problem.form.size >= _MIXED_SIZE else self.full
        engine.begin(
            problem.y,
            problem.tau,
            dtype,
            start or coarse_start(engine, problem, dtype, options.niter),
        )
        self.steps = self._done = 0
        self.move, self.wants_precision, self._bold = math.inf, False, True
        #: An earlier iteration and its move, which later moves must beat.
        self._mark = (0, math.inf)

    def settle_precision(self) -> None:
        if self.wants_precision and self.engine.dtype != self.full:
            self.engine.use(self.full)

    def sweep(self, factors: list[float], measure: bool = True) -> tuple[float, float]:
        self.settle_precision()
        sums = self.engine.sweep(factors, self.steps, measure)
        self.steps, self._done = self.steps + len(factors), self._done + len(factors)
        return sums

    def advance(self, count: int) -> None:
        end = self._done + count
        while self._done < end:
            for factors, whole in batches(end - self._done, self.engine.depth, self._bold):
                agreement, move = self.sweep(factors)
                if whole:
                    self.steps *= agreement >= 0
                    if self.note(move, factors[-1]):
                        break

    def note(self, squared_move: float, factor: float = 1.0) -> bool:
        """Take in the kernel's sum for a step, and say whether it ends the bold steps."""
        move = self.engine.norm * math.sqrt(squared_move) / factor
        rounding = epsilon(self.engine.dtype) * self._y_norm
        stuck, self.move = move > 0.95 * self.move, move
        self.wants_precision |= move < (_STUCK_ROUNDINGS if stuck else _LAST_ROUNDINGS) * rounding
        (then, earlier), was_bold = self._mark, self._bold
        if then == 0 or self._done >= 2 * then + 16:
            self._bold &= move < earlier
            self._mark = self._done, move
        return was_bold != self._bold

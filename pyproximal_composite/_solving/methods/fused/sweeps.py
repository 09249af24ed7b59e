"""Momentum, step factors and precision around the engine."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from ...._backends.arrays import Array, DType, epsilon
from ...._model.problem import Problem
from ...._stencil.arguments import MomentumStep
from ...._stencil.grid import Grid
from ...options import Options
from ...step import momentum
from ..base import Run
from .schedule import batches

if TYPE_CHECKING:
    from ...._stencil.engine import Engine

_SINGLE = np.dtype(np.float32)
_DOUBLE = np.dtype(np.float64)
#: From this size, double-precision data start with iterations in single precision.
_MIXED_SIZE = 2**15
#: Those end once a step is within this many roundings of the data, sooner if it stops shrinking.
_LAST_ROUNDINGS = 0.4
_STUCK_ROUNDINGS = 8
#: Single precision holds the squares of numbers between this one and its inverse.
_SINGLE_RANGE = 1e15
#: The gap is taken at a mean of the last iterates, each weighted by its step and its lateness.
#: Their ripples cancel, which lowers the bound by a third. Early on that is not worth its cost.
_WINDOW = 16
_SHORTEST_WINDOW = 8
_FIRST_MEAN = 48


def precisions(grid: Grid, problem: Problem) -> tuple[DType, DType]:
    """Return the precision in which to begin, and that in which to end."""
    units = [problem.largest_tau * group.unit for group in grid.groups if group.unit]
    scales = [*units, problem.y_norm or 1.0, problem.largest_tau]
    if problem.space.any(not all(1 / _SINGLE_RANGE < s < _SINGLE_RANGE for s in scales)):
        return _DOUBLE, _DOUBLE
    full = problem.y.real.dtype
    return _SINGLE if problem.form.size >= _MIXED_SIZE else full, full


class Sweeps:
    """The iterations of one solve.

    Attributes
    ----------
    full : numpy.dtype
        The precision in which the iterations end.
    move : float
        The length of the last step, in the units of ``x``.
    averaged : bool
        Whether the engine holds a mean of the last iterates.
    cycles : bool
        Whether the step factors follow `CYCLE`. Under a constraint that may fail to converge.
    restarts : bool
        Whether the momentum restarts when the iterates call for it.
    wants_precision : bool
        Set it to go on in the `full` precision.
    """

    def __init__(self, engine: "Engine", problem: Problem, start: dict[int, Array]) -> None:
        self.engine = engine
        self._data_norm = problem.data_norm
        dtype, self.full = precisions(engine.grid, problem)
        metric = None if isinstance(problem.tau, float) else problem.tau / problem.largest_tau
        engine.begin(problem.y, problem.largest_tau, metric, dtype, start)
        self.averaged = False
        self.steps = self._done = 0
        self.move = math.inf
        self.wants_precision = False
        self.cycles = True
        self.restarts = True
        #: An earlier iteration and its move, which later moves must beat.
        self._mark = (0, math.inf)

    def follow(self, options: Options) -> None:
        """Give up the freedoms that these options do not grant."""
        self.restarts = options.adapts
        self.cycles = options.takes_long_steps
        self.wants_precision = not options.allows_single

    @property
    def rounding(self) -> float:
        """The rounding error of ``x`` in the present precision."""
        return epsilon(self.engine.dtype) * self._data_norm

    def from_rest(self, count: int, measure: bool) -> None:
        """Iterate with a momentum that starts from nothing, and that ends with the last step."""
        self.settle_precision()
        done = 0
        for factors, _ in batches(count, self.engine.depth, self.cycles):
            steps = [
                MomentumStep(factor, momentum(k) * (k < count), measure and k == count, 0)
                for k, factor in enumerate(factors, done + 1)
            ]
            squared_move = self.engine.sweep(steps)[1]
            done += len(factors)
        self.move = self.engine.norm * math.sqrt(squared_move) / factors[-1]

    def settle_precision(self) -> None:
        if self.wants_precision and self.engine.dtype != self.full:
            self.engine.use(self.full)

    def sweep(
        self,
        factors: list[float],
        measure: bool = True,
        shares: Sequence[float] = (),
        run: Run | None = None,
    ) -> tuple[float, float]:
        """Iterate once for each step factor. Each may have a share in the running mean."""
        self.settle_precision()
        last = (self.steps + len(factors)) * measure
        each = zip_longest(factors, shares, fillvalue=0)
        steps = [
            MomentumStep(f, momentum(k), k == last, share)
            for k, (f, share) in enumerate(each, self.steps + 1)
        ]
        for batch in run.announced(steps) if run else [steps]:
            sums = self.engine.sweep(batch)
        self.steps = self.steps + len(factors)
        self._done = self._done + len(factors)
        return sums

    def advance(self, count: int, average: bool = False, run: Run | None = None) -> None:
        """Iterate `count` times. They are announced as iterations of the `run`, if any."""
        end = self._done + count
        total = 0.0
        self.averaged = average and count >= _SHORTEST_WINDOW and end >= _FIRST_MEAN
        while self._done < end:
            for factors, whole in batches(end - self._done, self.engine.depth, self.cycles):
                shares = []
                for k, factor in enumerate(factors * self.averaged, self._done + 1):
                    weight = factor * max(k - end + _WINDOW, 0)
                    total += weight
                    shares.append(weight and weight / total)
                agreement, move = self.sweep(factors, True, shares, run)
                if whole:
                    self.steps *= agreement >= 0 or not self.restarts
                    if self.note(move, factors[-1]):
                        break

    def note(self, squared_move: float, factor: float = 1.0) -> bool:
        """Take in the kernel's sum for a step, and say whether it ends the cycle of steps."""
        move = self.engine.norm * math.sqrt(squared_move) / factor
        rounding = self.rounding
        stuck = move > 0.95 * self.move
        self.move = move
        self.wants_precision |= move < (_STUCK_ROUNDINGS if stuck else _LAST_ROUNDINGS) * rounding
        then, earlier = self._mark
        cycled = self.cycles
        if then == 0 or self._done >= 2 * then + 16:
            self.cycles &= move < earlier
            self._mark = self._done, move
        return cycled != self.cycles

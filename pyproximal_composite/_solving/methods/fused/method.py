"""Momentum, precision and the certificate around the fused kernel."""

import math

import numpy as np

from pyproximal_composite._backends import compilation as _kernels
from pyproximal_composite._backends.arrays import EPS, Array, epsilon
from pyproximal_composite._model.linear.nodes import consecutive_slices
from pyproximal_composite._model.problem import Problem

from ...options import Options
from ...stopping import Progress
from ..base import Method
from .grid import recognise
from .schedule import CYCLE, batches

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
#: From this size, double-precision data start with iterations in single precision.
_MIXED_SIZE = 2**15
#: Those end once a step is within this many roundings of the data, sooner if it stops shrinking.
_LAST_ROUNDINGS, _STUCK_ROUNDINGS = 0.4, 8


class Fused(Method):
    name = "fused"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        grid, space = recognise(problem), problem.space
        if space.max(float(grid is None)) or not (grid and space.max(float(np.max(grid.weight)))):
            return (
                "L1, L21 or Huber of forward or backward differences, a Box or nothing as g, "
                "a weight above zero, no b, a scalar tau and NumPy data"
            )
        return None if _kernels.available() else "Numba (the 'fast' extra)"

    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        from .coarse import coarse_start
        from .engine import Engine

        grid = recognise(problem)
        assert grid is not None
        self._problem, self._grid = problem, grid
        unit = problem.space.max(float(np.max(grid.weight)))
        reach = problem.tau * unit * grid.largest_coefficient
        fits_single = 1e-15 < reach < 1e15 and problem.y_norm < 1e15 * reach
        self._full = problem.y.real.dtype if fits_single else _DOUBLE
        dtype = _SINGLE if fits_single and problem.size >= _MIXED_SIZE else self._full
        start = start or coarse_start(problem, grid, dtype, options.niter)
        self._engine = Engine(problem, grid, unit, dtype, start)
        self._steps = self._done = 0
        self._move, self._bold = math.inf, True
        #: An earlier iteration and its move, which later moves must beat.
        self._mark = (0, math.inf)
        self._scale = 1.0
        self._budget = (
            options.niter if options.fixed_budget and not problem.space.max(options.show) else None
        )
        self._wants_precision = False

    def stride(self, asked: int) -> int:
        # A measurement costs several iterations, and a fixed budget needs only the last.
        return self._budget or len(CYCLE) * max(round(asked / len(CYCLE)), 1)

    def advance(self, count: int) -> int:
        engine = self._engine
        end = self._done + count
        while self._done < end:
            for factors, whole in batches(end - self._done, engine.depth, self._bold):
                if self._wants_precision and engine.dtype != self._full:
                    engine.use(self._full)
                agreement, move = engine.sweep(factors, self._steps)
                self._steps, self._done = self._steps + len(factors), self._done + len(factors)
                if whole:
                    self._steps *= agreement >= 0
                    if self._note(engine.reach * engine.norm * math.sqrt(move) / factors[-1]):
                        break
        return count

    def _note(self, move: float) -> bool:
        """Take in the length of a step, and say whether it ends the bold steps."""
        rounding = epsilon(self._engine.dtype) * self._problem.y_norm
        stuck, self._move = move > 0.95 * self._move, move
        self._wants_precision = move < (_STUCK_ROUNDINGS if stuck else _LAST_ROUNDINGS) * rounding
        (then, earlier), was_bold = self._mark, self._bold
        if then == 0 or self._done >= 2 * then + 16:
            self._bold &= move < earlier
            self._mark = self._done, move
        return was_bold != self._bold

    def measure(self) -> Progress:
        engine, problem = self._engine, self._problem
        # Shrunk by the kernel's worst rounding, the dual is surely inside its balls.
        self._scale = 1 - (6 + self._grid.group / 2) * epsilon(engine.dtype)
        x, terms = engine.certify(self._scale)
        displacement = math.sqrt(terms.squared_displacement)
        gap = terms.value - terms.pairing + engine.smoothing * terms.squared_dual / 2
        if not math.isfinite(gap + displacement):
            return Progress.diverged(x)
        x_size = problem.y_norm + displacement
        dual_reach = engine.reach * engine.norm * math.sqrt(terms.squared_dual)
        x_rounding = 4 * EPS * (x_size + dual_reach)
        # Sums of lines, and then of all lines, lose about this much.
        sum_rounding = (8 + math.sqrt(math.sqrt(problem.size))) * EPS * terms.value
        error = math.sqrt(engine.reach * (max(gap, 0.0) + sum_rounding)) + x_rounding

        def floor(dtype: np.dtype) -> float:
            return math.sqrt(
                epsilon(dtype) * (16 * engine.reach * terms.value + dual_reach * x_size / 16)
            )

        self._wants_precision |= error < 3 * floor(engine.dtype)
        final = engine.dtype == self._full
        settled = final and self._move <= epsilon(self._full) * (x_size + dual_reach) / 2
        residual = self._move * engine.norm * self._grid.largest_coefficient
        return Progress(x, error, True, floor(self._full), residual, displacement, settled)

    def duals(self) -> list[Array]:
        v = self._engine.unload(self._scale)
        sizes = [block.map.node.shape[0] for block in self._problem.blocks]
        return [v[rows] for rows in consecutive_slices(sizes)]

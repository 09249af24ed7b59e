"""Momentum, precision and the certificate around the fused kernel."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ...._backends.arrays import EPS, Array, DType, consecutive_slices, epsilon
from ...._backends.compilation import has_numba
from ...._backends.workspace import Workspace
from ...._model.formulation import Formulation
from ...._model.problem import Problem
from ...evidence.finish import condition
from ...options import Options
from ...progress import Progress
from ..base import Iterative, Method, Run, require
from .grid import recognise
from .schedule import CYCLE, batches

if TYPE_CHECKING:
    from .engine import Engine

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
#: From this size, double-precision data start with iterations in single precision.
_MIXED_SIZE = 2**15
#: Those end once a step is within this many roundings of the data, sooner if it stops shrinking.
_LAST_ROUNDINGS, _STUCK_ROUNDINGS = 0.4, 8


class Fused(Iterative):
    name = "fused"

    def __init__(self, form: Formulation, previous: Method | None = None) -> None:
        super().__init__(form)
        grid = recognise(form)
        require(
            not form.space.any(grid is None) and grid and form.space.any(grid.unit),
            "L1, L21 or Huber of forward or backward differences, a Box or nothing as g, "
            "a weight above zero, no b, a scalar tau and NumPy data",
        )
        require(has_numba(), "Numba (the 'fast' extra)")
        assert grid is not None
        self.grid = replace(grid, unit=form.space.max(grid.unit))
        same = isinstance(previous, Fused) and previous.grid.stencil == grid.stencil
        # The dual and the extrapolated point may be needed in both precisions, and y in single.
        size = ((8 + 2 * np.finfo(form.kind.dtype).bits // 8) * grid.rows + 4) * grid.size
        self._workspace: Workspace = cast(Fused, previous)._workspace if same else Workspace(size)
        #: The engine of the last run, if that ended in good order.
        self.idle: Engine | None = None

    def start(self, problem: Problem, options: Options, duals: list[Array] | None) -> Run:
        from ...._backends.threads import thread_count
        from .engine import Engine

        engine, self.idle = self.idle, None
        if problem.space.any(engine is None or engine.threads != thread_count()) or not engine:
            engine = Engine(self.grid, problem.space, self._workspace)
        return _FusedRun(self, engine, problem, options, duals)


class _FusedRun(Run):
    def __init__(
        self,
        method: Fused,
        engine: "Engine",
        problem: Problem,
        options: Options,
        start: list[Array] | None,
    ) -> None:
        from .coarse import coarse_start

        self._method, self._engine, self._problem = method, engine, problem
        self._grid = grid = method.grid
        y, tau = problem.y, problem.largest_tau
        reach = tau * grid.unit * grid.largest_coefficient
        fits_single = 1e-15 < reach < 1e15 and problem.y_norm < 1e15 * reach
        self._full = y.real.dtype if fits_single else _DOUBLE
        dtype = _SINGLE if fits_single and problem.form.size >= _MIXED_SIZE else self._full
        engine.begin(y, tau, dtype, start or coarse_start(y, tau, grid, dtype, options.niter))
        self._steps = self._done = 0
        self._move, self._bold = math.inf, True
        #: An earlier iteration and its move, which later moves must beat.
        self._mark = (0, math.inf)
        self._scale = 1.0
        unwatched = options.fixed_budget and not problem.space.any(options.show)
        self._budget = options.niter if unwatched else None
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
        # We shrink the dual by the kernel's worst rounding error, so that it is surely feasible.
        self._scale = 1 - (6 + self._grid.group / 2) * epsilon(engine.dtype)
        x, terms = engine.certify(self._scale)
        displacement = math.sqrt(terms.squared_displacement)
        gap = terms.value - terms.pairing + engine.smoothing * terms.squared_dual / 2
        if not math.isfinite(gap + displacement):
            return Progress.diverged(x)
        x_size = problem.y_norm + displacement
        dual_reach = engine.reach * engine.norm * math.sqrt(terms.squared_dual)
        x_rounding = 4 * EPS * (x_size + dual_reach)
        # The kernel adds up each line and then all lines, which loses about this much.
        sum_rounding = (8 + math.sqrt(math.sqrt(problem.form.size))) * EPS * terms.value
        error = math.sqrt(engine.reach * (max(gap, 0.0) + sum_rounding)) + x_rounding

        def floor(dtype: DType) -> float:
            return math.sqrt(
                epsilon(dtype) * (16 * engine.reach * terms.value + dual_reach * x_size / 16)
            )

        self._wants_precision |= error < 3 * floor(engine.dtype)
        final = engine.dtype == self._full
        settled = final and self._move <= epsilon(self._full) * (x_size + dual_reach) / 2
        residual = self._move * engine.norm * self._grid.largest_coefficient
        precision = epsilon(self._full)
        rounding = condition(dual_reach, displacement, precision) * x_rounding * precision / EPS
        return Progress(
            x, displacement, residual, error, floor(self._full), settled, precision, rounding
        )

    def duals(self) -> list[Array]:
        v, self._method.idle = self._engine.finish(self._scale), self._engine
        sizes = [block.map.node.shape[0] for block in self._problem.blocks]
        return [v[rows] for rows in consecutive_slices(sizes)]

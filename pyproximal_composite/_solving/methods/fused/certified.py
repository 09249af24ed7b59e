"""A run whose terms are all local and finite, so that a kernel computes its certificate too."""

import math

import numpy as np

from ...._backends.arrays import EPS, Array, DType, epsilon, inner
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ...evidence.measurement import LEVEL, Gap, GapSizes, Measurement
from ...evidence.progress import assess
from ...iterate import Iterate
from ...options import Options
from ...step import primal_point
from ..base import Run
from .schedule import CYCLE
from .sweeps import Sweeps

#: The iterations go on in the full precision once the bound is this near the floor of theirs.
_NEAR_FLOOR = 3


class CertifiedRun(Run):
    def __init__(
        self, local: Local, problem: Problem, options: Options, duals: list[Array]
    ) -> None:
        self._engine = self.borrowed.enter_context(local.engine(Scheme.MOMENTUM))
        start = dict(enumerate(duals))
        duals.clear()
        self._sweeps = sweeps = Sweeps(self._engine, problem, start)
        sweeps.follow(options)
        self._problem = problem
        self._move = math.inf
        self._shrink = 1.0
        groups = sweeps.engine.grid.groups
        self._budget = options.niter if options.fixed_budget else None
        self._most_rows = max(len(group.rows) for group in groups)
        self._largest_scale = max(group.scale for group in groups)
        # The sizes of the constants that are added to x and to C x, in the units of x.
        squares = problem.g.magnitude**2 if problem.g else 0.0
        for row in sweeps.engine.grid.rows:
            if row.offset is not None:
                flat = row.offset.ravel()
                squares += inner(flat, flat) * sweeps.engine.grid.size / flat.size
        self._constants = math.sqrt(problem.space.sum(squares))

    def check_interval(self, asked: int) -> int:
        # A measurement costs several iterations, and a fixed budget needs only the last.
        return self._budget or len(CYCLE) * max(round(asked / len(CYCLE)), 1 + (asked > 2))

    def advance(self, count: int) -> int:
        self._sweeps.advance(count, average=True, run=self)
        return count

    def measure(self) -> Measurement:
        sweeps = self._sweeps
        engine = self._engine
        problem = self._problem
        # We shrink the dual by the kernel's worst rounding error, so that it is surely feasible.
        self._shrink = 1 - (8 + self._most_rows / 2) * epsilon(engine.dtype)
        terms = engine.certify(self._shrink, sweeps.averaged)
        x = problem.y[:0]
        gap = terms.value + terms.rest
        displacement = math.sqrt(terms.squared_displacement)
        if not math.isfinite(gap + displacement):
            return Measurement.diverged(x)
        x_size = problem.data_norm + displacement + self._constants
        dual_scale = engine.norm * math.sqrt(terms.squared_dual)
        sizes = GapSizes(terms.value, dual_scale * x_size, problem.form.size)
        distance = math.sqrt(terms.squared_distance) / 2

        def gaps(dtype: DType) -> list[Gap]:
            return [Gap(gap, sizes.rounding(), EPS, distance, noise=sizes.noise(epsilon(dtype)))]

        measured = Measurement(
            x,
            displacement,
            sweeps.move * engine.norm * self._largest_scale,
            epsilon(sweeps.full),
            scaled_residual=sweeps.move if engine.dtype == sweeps.full else math.inf,
            levelled=sweeps.move > (1 - LEVEL) * self._move,
            term_size=x_size,
            dual_scale=dual_scale,
            adjoint_norm=displacement,
            gaps=gaps(sweeps.full),
        )
        self._move = sweeps.move
        if engine.dtype != sweeps.full:
            coarse = assess(measured._replace(gaps=gaps(engine.dtype)))
            sweeps.wants_precision |= (coarse.bound or 0.0) < _NEAR_FLOOR * coarse.floor
        return measured

    def answer(self, measured: Measurement) -> Array:
        return self._engine.hand_out(self._shrink) if self._sweeps.averaged else self._engine.x()

    def _duals(self) -> list[Array]:
        duals = [np.empty(b.map.node.shape[0], b.map.range_dtype) for b in self._problem.blocks]
        self._engine.store(dict(enumerate(duals)), self._shrink)
        return duals

    def current(self) -> Array:
        # The engine could hand it out sooner, but would overwrite its running mean.
        return primal_point(self._problem, self._duals())

    def end(self) -> Iterate:
        self._engine.release(keep_dual=True)
        return Iterate(self._duals())

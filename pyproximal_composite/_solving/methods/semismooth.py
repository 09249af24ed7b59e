"""Newton steps on the fixed-point equation, for any functions or operators if the dual is small.

A point ``w`` stands for ``z = J(w)`` and ``v = mu (w - z)``, so that ``v`` is always in ``M z``.
The steps drive the residual ``C x(v) + b - z`` to zero, with derivatives of the proxes that are
mostly finite differences. Nothing rests on them: the usual step measures the outcome.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import EPS, Array, consecutive_slices, inner
from ..._model.problem import Problem
from .. import costs
from ..evidence.measurement import Measurement
from ..evidence.progress import assess
from ..options import Options
from ..step import primal_point
from .base import Toolbox, require
from .iteration import DualIteration, MatrixFree
from .matrices import length

#: The most rows of the dual, and entries of ``C`` as a dense matrix.
_MOST_ROWS = 1000
_MOST_ENTRIES = 16_000_000
#: The search along a step ends once its slope is between these parts of the first.
_OVERSHOT = -0.3
_FLATTENED = 0.6
_TRIALS = 12
#: A large ``tau`` makes ``x(v)`` nearly a step function. So it is cut by `_EASING` whenever so many
#: steps have not halved the residual, and raised again each time that this has fallen by `_FALL`.
_SLOW = 6
_EASING = 30.0
_RAISING = 4.0
_FALL = 0.05
#: The run gives up after this many steps without halving the residual.
_PATIENCE = 40


class _Point(NamedTuple):
    w: Array
    z: Array
    v: Array
    #: The input of the prox of ``g``.
    pushed: Array
    residual: Array


class _NewtonSteps(DualIteration):
    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        super().__init__(problem, options, start)
        self._slices = consecutive_slices([u.size for u in self.point])
        self._each = list(zip(problem.blocks, self._slices, strict=True))
        units = [(block.map, np.eye(s.stop - s.start)) for block, s in self._each]
        self._transpose = np.array(
            [C.adjoint(e).copy() for C, rows in units for e in rows]
        ).T.copy()
        self._eased = 1.0
        self._damping = 1.0
        self._idle = 0
        self._mus = np.repeat(self.step.mus, [u.size for u in self.point])
        self._now = self._at(np.concatenate(self.point))
        self._now = self._at(self._now.w + self._now.residual)
        self._least = self._began = self._mark = self._cold = self._size(self._now)
        self._may_ease = problem.g is not None
        self._best = self._now.v

    def _at(self, w: Array) -> _Point:
        problem = self.problem
        tau = self.problem.tau * self._eased
        z = np.concatenate(
            [b.function.prox(w[s], 1 / self._mus[s.start]).copy() for b, s in self._each]
        )
        v = self._mus * (w - z)
        pushed = problem.y - tau * sum(b.map.adjoint(v[s]) + 0 for b, s in self._each)
        x = pushed if problem.g is None else problem.g.prox(pushed, tau)
        c = np.concatenate([block.argument(x).copy() for block, _ in self._each])
        return _Point(w, z, v, pushed, c - z)

    def _size(self, point: _Point) -> float:
        return math.hypot(*(length(point.residual[s]) / (b.map.norm or 1) for b, s in self._each))

    def _rescaled(self) -> _Point:
        """Choose each ``mu`` so that ``z`` and ``v`` have equal shares of ``w``."""
        _, z, v, _, residual = self._now
        for least, (_, s) in zip(self.step.mus, self._each, strict=True):
            size = math.hypot(length(z[s]), length(residual[s]))
            ratio = length(v[s]) / size if size else 0.0
            self._mus[s] = min(max(ratio, least), least / math.sqrt(EPS))
        return self._at(z + v / self._mus)

    def _direction(self, point: _Point) -> tuple[Array, Array]:
        """Return the damped Newton step in ``w``, and the change of ``v`` that it predicts."""
        g = self.problem.g
        tau = self.problem.tau * self._eased
        size = point.w.size
        rows = self._transpose * np.reshape(np.sqrt(tau), (-1, 1))
        gram = rows.T @ rows if g is None else g.jacobian_quadratic_form(point.pushed, tau, rows)
        of_z = np.zeros((size, size))
        identity = np.eye(size)
        for block, s in self._each:
            of_z[s, s] = block.function.jacobian_quadratic_form(
                point.w[s], 1 / self._mus[s.start], identity[s, s]
            )
        of_v = self._mus[:, None] * (identity - of_z)
        relative = length(point.residual) / (length(point.w) or 1)
        matrix = gram @ of_v + of_z + (self._damping * relative + EPS) * identity
        try:
            change = np.linalg.solve(matrix, point.residual)
        except np.linalg.LinAlgError:
            change = 0 * point.residual
        return change, of_v @ change

    def _search(self, point: _Point) -> tuple[_Point, float]:
        """Step to about where the residual stops pointing forward, as it would at a minimum."""
        change, dv = self._direction(point)
        first = inner(point.residual, dv)
        size = self._size(point)
        part = 1.0
        low = (0.0, first)
        high = (math.inf, 0.0)
        for _ in range(_TRIALS):
            trial = self._at(point.w + part * change)
            slope = inner(trial.residual, dv)
            flat = slope > _OVERSHOT * first and (part == 1 or slope < _FLATTENED * first)
            if flat or not first > 0 or not self._size(trial) > size / 2:
                break
            low, high = (low, (part, slope)) if slope < 0 else ((part, slope), high)
            part = low[0] + (high[0] - low[0]) * min(max(low[1] / (low[1] - high[1]), 0.1), 0.9)
        return (trial, part) if math.isfinite(self._size(trial)) else (point, 0.0)

    def _ease(self, factor: float) -> None:
        self._eased = min(self._eased * factor, 1.0)
        self._damping = 1.0
        self._idle = 0
        self._now = self._at(self._now.w)
        self._began = self._mark = self._size(self._now)

    def check_interval(self, asked: int) -> int:
        return 2

    def iterate(self, last: bool) -> float:
        self._now, part = self._search(self._rescaled())
        self._damping = min(max(self._damping * (1 / 3 if part == 1 else 2), 1e-6), 1e3)
        size = self._size(self._now)
        self._idle = self._idle + 1
        if size <= self._mark / 2:
            self._mark = size
            self._idle = 0
        if self._eased == 1 and size < self._least:
            self._least = size
            self._best = self._now.v
        if self._eased < 1 and size <= _FALL * self._began:
            self._ease(_RAISING)
            self._may_ease = False
        elif self._idle >= _SLOW and self._may_ease and self._eased > EPS:
            self._ease(1 / _EASING)
        self._may_ease &= self._least > _FALL**3 * self._cold
        if last:
            v = self._now.v if self._eased == 1 and size <= 2 * self._least else self._best
            self.point = [v[s] / mu for s, mu in zip(self._slices, self.step.mus, strict=True)]
            self.image = self.image_of(self.point, last)
        return size

    def current(self) -> Array:
        return primal_point(self.problem, [self._now.v[own] for own in self._slices])

    def measure(self) -> Measurement:
        measured = super().measure()
        if assess(measured).at_rounding:
            return measured._replace(finished=True)
        # An estimate needs the run to go on for as long again after the residual has fallen.
        near = self._least < _FALL**3 * self._cold
        if self._idle >= _PATIENCE + near * (self.done - self._idle):
            return measured._replace(failure=measured.failure or "stalled")
        return measured

    def _norm_was_low(self, residuals: list[Array]) -> bool:
        return False


class Semismooth(MatrixFree):
    name = "semismooth"
    iteration = _NewtonSteps
    needs_double = True
    may_restart = False
    turns = costs.SEMISMOOTH_TURNS

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        rows = form.size - form.unknowns
        require(form.on_numpy and form.space.alone, "NumPy data that are not distributed")
        # It takes a prox for each row, and with steps that are too long to solve for.
        is_coupled = any(f.has_coupled_gradient for f in form.functions)
        require(not is_coupled, "a prox for each function that couples its entries")
        require(rows <= _MOST_ROWS, f"a C of at most {_MOST_ROWS} rows")
        require(rows * form.unknowns <= _MOST_ENTRIES, f"a C of at most {_MOST_ENTRIES} entries")
        for block in form.blocks:
            block.examine()
        dtypes = [form.spec.dtype, *(block.map.range_dtype for block in form.blocks)]
        require(all(dtype.kind != "c" for dtype in dtypes), "real data and a real C")

    @classmethod
    def cost(cls, tools: Toolbox, problem: Problem) -> float:
        if tools.need(cls):
            return math.inf
        size = tools.form.size
        rows = size - tools.form.unknowns
        factorisation = rows**3 / (costs.STEP_FLOPS_PER_ENTRY * size + costs.STEP_FLOPS)
        return costs.SEMISMOOTH + costs.SEMISMOOTH_PER_ROW * (rows + factorisation)

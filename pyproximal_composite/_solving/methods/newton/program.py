"""A problem as a box-constrained quadratic program, and what is known of a trial point."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backends.arrays import EPS, Array, inner, matvec
from ...._model.functions.base import fraction
from ...._model.problem import Problem
from ...evidence.measurement import Gap, Measurement
from ...evidence.progress import ROUNDING, condition
from ...evidence.proof import slater_candidates
from ..matrices import length
from .template import Template

#: A bound such as 1e20, which is this many times further away than the data, is left out. An
#: interior point would start half way to it, and lose all the digits of the data.
_FAR = 1e9
#: A refined solution of a linear system meets each row within this many roundings.
_SOLVE_ROUNDING = 32
#: Bounds may count as moved by this many times that, which is ten digits below the data.
_PERTURBATION = 1e4
_DUAL_RANGE = 4


class Point(NamedTuple):
    """``x = y + metric * d``, and a dual ``p`` within its box."""

    d: Array
    p: Array


def _rows_in_range(template: Template, at_y: Array, row_sizes: Array, size: float) -> Array:
    """Mark the rows to keep. `at_y` has their values at data of this `size`."""
    rows = template.rows
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = at_y / row_sizes
    idle = np.where(at_y > 0, rows.high == 0, rows.low == 0) & (rows.high - rows.low == np.inf)
    idle &= rows.barrier == 0
    pushed = np.abs(distances[~idle & (row_sizes > 0)])
    scale = max(size, pushed.max(initial=0))
    far: Array = idle & (np.abs(distances) > _FAR * scale)
    return ~far if not far.all() else far


class Program:
    """Find ``d + A'p + force = 0``, with ``e + A d - curvature * p`` normal to the box at ``p``.

    The unknown is the change of ``x``, so a large common offset costs no precision.

    Attributes
    ----------
    hard : array of bool
        The rows that are constraints.
    resolution : array
        The rounding error of each entry of ``e``.
    """

    def __init__(self, template: Template, problem: Problem, dropped: Array | None = None) -> None:
        """The rows of the `dropped` entries are left out."""
        self.problem, self._y = problem, (y := problem.y.astype(float, copy=False))
        rows = template.rows
        tau = problem.largest_tau
        entries = template.matrices.entries()
        uniform = isinstance(problem.tau, float)
        self._metric = 1.0 if uniform else np.sqrt(np.asarray(problem.tau, float) / tau)
        at_y = matvec(entries.matrix, y)[rows.entry] + template.constant
        #: While x moves less than this, the rows that are left out are surely met.
        self._safe_move = math.inf
        kept: Array | slice = slice(None)
        if not problem.form.certified or problem.form.untilted_g is not None:
            row_sizes = matvec(entries.moduli, np.ones(y.size))[rows.entry]
            slope = problem.form.slope
            pull = 0.0 if slope is None else float(np.abs(problem.tau * slope).max())
            kept = _rows_in_range(template, at_y, row_sizes, max(np.abs(y).max(), pull))
            with np.errstate(divide="ignore"):
                self._safe_move = (np.abs(at_y[~kept]) / row_sizes[~kept]).min(initial=math.inf)
        if dropped is not None and dropped.size:
            kept = np.isin(rows.entry, dropped, invert=True) & (
                True if isinstance(kept, slice) else kept
            )
        self.entry = rows.entry[kept]
        self._slices = template.slices
        *_, self.system, self._moduli, lengths, empty = template.matrices.scaled(
            entries, self.entry, self._metric
        )
        self.A = self.system.A
        self.forward = self.system.forward
        self.adjoint = self.system.adjoint
        #: The pull of the linear term.
        self.force = None if problem.form.slope is None else tau * self._metric * problem.form.slope

        self._lengths = lengths
        self._to_dual = tau * lengths
        self.low = rows.low[kept] * self._to_dual
        self.high = rows.high[kept] * self._to_dual
        self.curvature = rows.curvature[kept] / (lengths * self._to_dual)
        #: The rows whose value must be ``barrier / -p``, and those constants.
        self.logs = np.flatnonzero(rows.barrier[kept])
        self.barrier = tau * rows.barrier[kept][self.logs]
        self.e = at_y[kept] / lengths
        sizes = matvec(entries.moduli, np.abs(y))[self.entry] + np.abs(template.constant[kept])
        self.resolution = 2 * EPS * sizes / lengths
        self.hard = (self.high - self.low == np.inf) & (self.curvature == 0)
        # An empty row that sits on its bound would leave the feasible set with no interior.
        empty = empty[np.abs(self.e[empty]) <= self.resolution[empty]]
        inwards = (self.high[empty] == 0) * 1.0 - (self.low[empty] == 0)
        self.e[empty] = inwards * np.abs(self.e).max()
        self._curved = bool(self.curvature.any())
        # The bounds of g are met exactly by clipping, so only those of f prevent a proof.
        self._clipped = problem.g is not None and not problem.g.finite
        self._of_f = self.entry < self._slices[len(problem.blocks) - 1].stop
        self.certified = not (self.hard & self._of_f).any()

    def adjoint_term(self, p: Array) -> Array:
        """Return ``A'p + force``, which is minus the ``d`` of this dual."""
        back: Array = self.adjoint(p)
        if self.force is not None:
            back += self.force
        return back

    def smooth(self, p: Array) -> Array:
        """Return the value that each row must have while its dual is inside the box."""
        values: Array = self.curvature * p
        with np.errstate(divide="ignore"):
            values[self.logs] = self.barrier / np.abs(p[self.logs])
        return values

    def slopes(self, p: Array) -> Array:
        """Return the derivative of `smooth`."""
        slopes: Array = self.curvature.copy()
        slopes[self.logs] = self.barrier / p[self.logs] ** 2
        return slopes

    @cached_property
    def unopposed(self) -> Array:
        """The value of each row for a dual of zero."""
        values: Array = self.e if self.force is None else self.e - self.forward(self.force)
        return values

    @cached_property
    def first_step(self) -> tuple[Array, float]:
        """The rows whose duals a step from zero would move, and the typical size of that move."""
        e = np.where(self.hard, self.unopposed, self.e)
        pushed = np.where(e > 0, self.high > 0, self.low < 0) & (e != 0)
        return pushed, length(e[pushed]) / math.sqrt(max(pushed.sum(), 1)) or 1.0

    def from_duals(self, duals: list[Array]) -> Array:
        """Take the duals of the blocks. That of ``g`` may follow, or is derived from them."""
        problem = self.problem
        duals = [v.real.astype(float) for v in duals]
        form = problem.form
        if (g := form.untilted_g) is not None and len(duals) == len(problem.blocks):
            adjoint_terms = (
                b.map.node.adjoint(v) + 0 for b, v in zip(problem.blocks, duals, strict=True)
            )
            free = self._y - problem.tau * sum(
                adjoint_terms, 0.0 if form.slope is None else form.slope
            )
            duals.append((free - g.prox(free, problem.tau)) / problem.tau)
        p: Array = np.concatenate(duals)[self.entry] * self._to_dual
        return p.clip(self.low, self.high)

    def to_duals(self, p: Array) -> list[Array]:
        """Return the duals of the blocks, and then that of ``g`` if there is one."""
        v = np.bincount(self.entry, p / self._to_dual, self._slices[-1].stop)
        return [v[where] for where in self._slices]

    def c_rounding(self, d: Array) -> Array:
        """Return the rounding error of each row's value."""
        rounding: Array = self.resolution + 2 * EPS * matvec(self._moduli, np.abs(d))
        return rounding

    def row_rounding(self, d: Array) -> Array:
        """Return how far rounding may leave each row from its condition, after a solve for `d`."""
        sizes = np.abs(d)
        # The errors of an elimination spread, so the largest entry counts in every row.
        spread = matvec(self._moduli, sizes) + sizes.max()
        rounding: Array = self.resolution + _SOLVE_ROUNDING * EPS * spread
        return rounding

    def x_of(self, d: Array) -> Array:
        x: Array = self._y + self._metric * d
        return x

    def measure(self, point: Point) -> Measurement:
        """Test the optimality conditions of `point` row by row, and take its gap if it has one.

        Its ``x`` is ``x(p)`` for an input that is ``d + A'p`` away, and a prox is nonexpansive.
        """
        g = self.problem.g
        d, p = point
        x = self.x_of(d)
        if g is not None and self._clipped:
            inside = g.nearest(x)
            x, d = inside, np.where(inside == x, d, (inside - self._y) / self._metric)
        c = self.e + self.forward(d)
        adjoint_term = self.adjoint_term(p)
        p_length = length(p) + (0.0 if self.force is None else length(self.force))
        mismatch = length(d + adjoint_term)
        sizes = self.problem.y_norm + length(d) + p_length
        if not p[self.logs].all():
            return Measurement(x, length(self._metric * d), math.inf, solve_error=math.inf)
        smooth = self.smooth(p)
        residual = np.clip(c - smooth, self.low - p, self.high - p)
        displacement = length(self._metric * d)
        residual_norm = length(residual * self._lengths)
        if displacement >= self._safe_move:
            return Measurement(x, displacement, residual_norm, solve_error=math.inf)

        solve_error = math.inf
        if mismatch <= _SOLVE_ROUNDING * EPS * sizes:
            misses = np.abs(residual)
            if (misses <= self.row_rounding(d) + ROUNDING * EPS * np.abs(smooth)).all():
                active = length(np.where(p != 0, np.maximum(self.resolution, misses), misses))
                amplified = condition(p_length, length(adjoint_term), EPS) * active
                solve_error = amplified + mismatch + ROUNDING * EPS * sizes
        return Measurement(
            x,
            displacement,
            residual_norm,
            scaled_residual=length(residual) + mismatch,
            term_size=sizes - p_length,
            dual_scale=p_length,
            gaps=self._gaps(Point(d, p), c, mismatch),
            solve_error=solve_error,
        )

    def perturbation_error(self, point: Point) -> float:
        """Estimate the error of a point that is exact for bounds moved by far less than the data.

        Rows that are given with a few digits can contradict each other in their last ones. Moving
        the bounds by ``r`` moves ``x`` by at most the root of ``<p - p*, r>``, and we take ``p*``
        to be no more than a few times ``p``.
        """
        d, p = point
        misses = np.abs(np.clip(self.e + self.forward(d), self.low - p, self.high - p))
        mismatch = length(d + self.adjoint_term(p))
        near = (misses <= _PERTURBATION * self.row_rounding(d)).all()
        if (
            self._curved
            or self.logs.size
            or not near
            or length(self._metric * d) >= self._safe_move
        ):
            return math.inf
        return math.sqrt(_DUAL_RANGE * length(p) * length(misses)) + mismatch

    @cached_property
    def _inwards(self) -> tuple[Array, Array]:
        """The constraints of f, and the sign that each one's value has inside the set."""
        rows = np.flatnonzero(self.hard & self._of_f)
        return rows, (self.high[rows] == 0) * 1.0 - (self.low[rows] == 0)

    @cached_property
    def _slater_point(self) -> tuple[Array, Array] | None:
        """The ``d`` of a point that lies strictly inside those constraints, and its row values."""
        rows, signs = self._inwards
        for x in slater_candidates(self.problem) if signs.all() else []:
            d = (x - self._y) / self._metric
            c = self.e + self.forward(d)
            if (signs * c[rows] > 2 * self.row_rounding(d)[rows]).all():
                return d, c
        return None

    def _gaps(self, point: Point, c: Array, off: float) -> list[Gap]:
        """Return the gap at a feasible point, if one is known. `point` is `off` from primal."""
        if not self.certified:
            if self._slater_point is None:
                return []
            rows, signs = self._inwards
            inner_d, inner_c = self._slater_point
            slack = self.row_rounding(np.abs(inner_d) + np.abs(point.d))[rows]
            kept = fraction(signs * (inner_c - c)[rows], signs * inner_c[rows] - slack)
            c = inner_c + kept * (c - inner_c)
            off = off + 2 * (1 - kept) * length(inner_d - point.d)
            if kept == 0:
                return []
        gap = self._gap(c, point.p)
        if gap == math.inf:
            return []
        rounding = inner(np.abs(point.p), 2 * self.c_rounding(point.d)) + 2 * ROUNDING * EPS * gap
        return [Gap(gap, rounding, EPS, off)]

    def _gap(self, c: Array, p: Array) -> float:
        best = np.where(c > 0, self.high, self.low)
        if self._curved:
            curved = self.curvature > 0
            best[curved] = np.clip(
                c[curved] / self.curvature[curved], self.low[curved], self.high[curved]
            )
        # These rows are met, so their best dual is zero whatever sign rounding gave to c.
        best[self.hard] = 0
        terms = (best - p) * (c - self.curvature * (best + p) / 2)
        if self.logs.size:
            excess = -p[self.logs] * c[self.logs] / self.barrier - 1
            if excess.min() <= -1:
                return math.inf
            terms[self.logs] = self.barrier * (excess - np.log1p(excess))
        return float(np.abs(terms).sum())

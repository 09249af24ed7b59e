"""A problem as a box-constrained quadratic program, and the error of a trial point."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import EPS, Array, Matrix, Values, consecutive_slices, inner, matvec
from ...._model.formulation import Formulation
from ...._model.linear.map import LinearMap
from ...._model.linear.nodes import stack_matrices
from ...._model.problem import Problem
from ...certificate import shrinkage
from ...stopping import Progress
from .rows import join, rows_of
from .systems import DenseSystem, SparseSystem, System


class Point(NamedTuple):
    """``x = y + metric * d``, and a dual ``p`` within its box."""

    d: Array
    p: Array


class _Scaled(NamedTuple):
    system: System
    #: Length of each row before it was scaled to 1.
    lengths: Array
    moduli: Matrix
    empty_rows: Array


def length(a: Array) -> float:
    return math.sqrt(inner(a, a))


def _entries(linear: LinearMap) -> Matrix:
    matrix = linear.matrix
    if matrix is None:
        columns = np.eye(linear.node.shape[1])
        matrix = np.column_stack([linear.forward(column).copy() for column in columns])
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise linear.not_finite()
    return matrix


def _scale(form: Formulation, entry: Array, metric: Values) -> _Scaled:
    matrices = [_entries(block.map) for block in form.blocks]
    if form.g is not None:
        matrices.append(sp.eye_array(form.unknowns, format="csr"))
    A = stack_matrices([m.astype(float, copy=False) for m in matrices])[entry]
    if sp.issparse(A):
        A.sum_duplicates()
        A.data *= np.broadcast_to(metric, A.shape[1])[A.indices]
    else:
        A = A * metric
    lengths = np.sqrt((A * A).sum(axis=1))
    empty = np.flatnonzero(lengths == 0)
    lengths[empty] = 1
    if sp.issparse(A):
        A.data /= np.repeat(lengths, np.diff(A.indptr))
        return _Scaled(SparseSystem(A), lengths, abs(A), empty)
    A /= lengths[:, None]
    return _Scaled(DenseSystem(A), lengths, abs(A), empty)


class Template:
    """The part of a program that does not depend on ``y``. The function `g` adds rows to ``A``."""

    def __init__(self, form: Formulation, previous: "Template | None") -> None:
        self.form, self._maps = form, [block.map for block in form.blocks]
        sizes = [linear.node.shape[0] for linear in self._maps]
        sizes += [] if form.g is None else [form.unknowns]
        self.slices = consecutive_slices(sizes)
        parts = list(map(rows_of, form.functions, sizes))
        self.rows = join(parts, [s.start for s in self.slices])
        offsets = np.zeros(self.slices[-1].stop)
        for block, where in zip(form.blocks, self.slices, strict=False):
            offsets[where] = 0.0 if block.offset is None else block.offset
        self.constant = offsets[self.rows.entry] - self.rows.target
        self.explicit = all(linear.matrix is not None for linear in self._maps)
        #: The metric that the matrix was last scaled for, and the outcome.
        self._scaled: tuple[Values, _Scaled] | None = None
        same = previous and (previous._maps, previous.slices) == (self._maps, self.slices)
        if previous and same and np.array_equal(previous.rows.entry, self.rows.entry):
            self._scaled = previous._scaled

    def scaled(self, metric: Values | None = None) -> _Scaled:
        """Return the matrix for this metric, or for any if it is None."""
        kept = self._scaled
        # A matrix that was read by products may have changed unseen, so it is read again.
        if not (kept and self.explicit and (metric is None or np.array_equal(kept[0], metric))):
            metric = 1.0 if metric is None else metric
            kept = self._scaled = metric, _scale(self.form, self.rows.entry, metric)
        return kept[1]


class Program:
    """Find ``d + A'p = 0``, with ``e + A d - curvature * p`` normal to the box at ``p``.

    The unknown is the change of ``x``, so a large common offset costs no precision.
    """

    def __init__(self, template: Template, problem: Problem) -> None:
        self._problem, self._y = problem, problem.y.astype(float, copy=False)
        rows, tau = template.rows, problem.largest_tau
        self._entry, self._slices = rows.entry, template.slices
        uniform = isinstance(problem.tau, float)
        self._metric = 1.0 if uniform else np.sqrt(np.asarray(problem.tau, float) / tau)
        self.system, lengths, moduli, empty = template.scaled(self._metric)
        self.A, self.forward, self.adjoint = self.system.A, self.system.forward, self.system.adjoint

        constant = template.constant / lengths
        self._to_dual = tau * lengths
        self.low, self.high = rows.low * self._to_dual, rows.high * self._to_dual
        self.curvature = rows.curvature / (lengths * self._to_dual)
        self.e = self.forward(self._y / self._metric) + constant
        # An empty row that sits on its bound would leave the feasible set with no interior.
        empty = empty[self.e[empty] == 0]
        inwards = (self.high[empty] == 0) * 1.0 - (self.low[empty] == 0)
        self.e[empty] = inwards * np.abs(self.e).max()
        self._moduli, self._lengths = moduli, lengths
        self._curved = bool(self.curvature.any())
        # The bounds of g are met exactly by clipping; any other constraint rules out a proof.
        self._clipped = problem.g is not None and not problem.g.finite
        self._proved = all(block.function.finite for block in problem.blocks)
        self._unbounded = np.flatnonzero((self.high - self.low == np.inf) & (self.curvature == 0))
        #: The rounding error of each entry of ``e``.
        self.resolution = (
            2 * EPS * (matvec(moduli, np.abs(self._y / self._metric)) + np.abs(constant))
        )

    def from_duals(self, duals: list[Array]) -> Array:
        problem, duals = self._problem, [v.real.astype(float) for v in duals]
        if problem.g is not None:
            pulls = (b.map.node.adjoint(v) + 0 for b, v in zip(problem.blocks, duals, strict=True))
            free = self._y - problem.tau * sum(pulls)
            duals.append((free - problem.g.prox(free, problem.tau)) / problem.tau)
        p: Array = np.concatenate(duals)[self._entry] * self._to_dual
        return p.clip(self.low, self.high)

    def to_duals(self, p: Array) -> list[Array]:
        v = np.bincount(self._entry, p / self._to_dual, self._slices[-1].stop)
        return [v[where] for where in self._slices[: len(self._problem.blocks)]]

    def assess(self, point: Point) -> Progress:
        """Bound or estimate the error of `point`.

        Its ``x`` is ``x(p)`` for an input that is ``d + A'p`` away. That distance, plus the
        root of the duality gap there, bounds the error.
        """
        g, (d, p) = self._problem.g, point
        x = self._y + self._metric * d
        if g is not None and self._clipped:
            x = g.nearest(x)
            d = (x - self._y) / self._metric
        c = self.e + self.forward(d)
        pull = self.adjoint(p)
        pull_length, p_length = length(pull), length(p)
        rounding = 4 * EPS * (self._problem.y_norm + length(d) + p_length)
        mismatch = length(d + pull) + rounding
        resolution = self.resolution + 2 * EPS * matvec(self._moduli, np.abs(d))
        residual = np.clip(c - self.curvature * p, self.low - p, self.high - p)
        if self._proved:
            gap = self._gap(c, p)
            gap_rounding = inner(np.abs(p), 2 * resolution) + 8 * EPS * gap
            error = math.sqrt(max(gap, 0.0) + gap_rounding) + mismatch
            floor = math.sqrt(gap_rounding) + rounding
        else:
            conditioning = shrinkage(p_length, pull_length, EPS)
            error = conditioning * length(residual) + mismatch
            floor = conditioning * length(resolution[(p != 0) | (residual != 0)]) + rounding
        lengths = length(residual * self._lengths), length(self._metric * d)
        return Progress(x, error, self._proved, floor, *lengths)

    def _gap(self, c: Array, p: Array) -> float:
        best = np.where(c > 0, self.high, self.low)
        if self._curved:
            curved = self.curvature > 0
            best[curved] = np.clip(
                c[curved] / self.curvature[curved], self.low[curved], self.high[curved]
            )
        # These rows are met, so their best dual is zero whatever sign rounding gave to c.
        best[self._unbounded] = 0
        terms = (best - p) * (c - self.curvature * (best + p) / 2)
        return float(np.abs(terms).sum())

    def certifies_infeasibility(self, p: Array) -> bool:
        """Say whether the constraints' duals show that no feasible point is within reach."""
        if self._proved:
            return False
        ray = np.zeros_like(p)
        ray[self._unbounded] = p[self._unbounded]
        violation = inner(ray, self.e) - inner(np.abs(ray), 10 * self.resolution)
        # A feasible d has <ray, e + A d> <= 0, so |d| >= violation / |A' ray|.
        reach = 1e7 * (self._problem.y_norm + length(self.e[self.e * ray > 0]))
        return violation > reach * length(self.adjoint(ray))

"""A problem as a box-constrained quadratic program, and the error of a trial point."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyproximal_composite._backends.arrays import EPS, inner, matvec
from pyproximal_composite._model.linear.map import LinearMap
from pyproximal_composite._model.linear.nodes import consecutive_slices, stack_matrices
from pyproximal_composite._model.problem import Problem

from ...certificate import shrinkage
from ...stopping import Progress
from .rows import join, rows_of
from .systems import DenseSystem, SparseSystem, System


class Point(NamedTuple):
    """``x = y + metric * d``, and a dual ``p`` within its box."""

    d: np.ndarray
    p: np.ndarray


class _Scaled(NamedTuple):
    system: System
    #: Length of each row before it was scaled to 1.
    lengths: np.ndarray
    moduli: Any
    empty_rows: np.ndarray


def length(a: np.ndarray) -> float:
    return math.sqrt(inner(a, a))


def _entries(linear: LinearMap) -> Any:
    matrix = linear.matrix
    if matrix is None:
        columns = np.eye(linear.node.shape[1])
        matrix = np.column_stack([linear.forward(column).copy() for column in columns])
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise linear.not_finite()
    return matrix


def _scale(problem: Problem, entry: np.ndarray, metric: Any) -> _Scaled:
    matrices = [_entries(block.map) for block in problem.blocks]
    if problem.g is not None:
        matrices.append(sp.eye_array(problem.y.size, format="csr"))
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


class Program:
    """Find ``d + A'p = 0``, with ``e + A d - curvature * p`` normal to the box at ``p``.

    The function `g` is more rows of ``A``. The unknown is the change of ``x``, so a large
    common offset costs no precision.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._y = problem.y.astype(float, copy=False)
        self._sizes = [block.map.node.shape[0] for block in problem.blocks]
        self._sizes += [] if problem.g is None else [problem.y.size]
        self._slices = consecutive_slices(self._sizes)
        parts = list(map(rows_of, problem.functions, self._sizes))
        rows = join(parts, [s.start for s in self._slices])
        self._entry = rows.entry
        tau = problem.largest_tau
        self._metric = 1.0 if problem.uniform_tau else np.sqrt(problem.tau.astype(float) / tau)

        maps = [block.map for block in problem.blocks]
        key = (
            maps,
            self._sizes,
            hash(rows.entry.tobytes()),
            hash(np.asarray(self._metric).tobytes()),
        )
        # A matrix read by products may have changed unseen, so it is read again.
        if problem.cache.get("newton", (None,))[0] != key or any(m.matrix is None for m in maps):
            problem.cache["newton"] = key, _scale(problem, rows.entry, self._metric)
        self.system, lengths, moduli, empty = problem.cache["newton"][1]
        self.A, self.forward, self.adjoint = self.system.A, self.system.forward, self.system.adjoint

        offsets = np.zeros(self._slices[-1].stop)
        for block, where in zip(problem.blocks, self._slices, strict=False):
            offsets[where] = 0.0 if block.offset is None else block.offset
        constant = (offsets[rows.entry] - rows.target) / lengths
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

    def from_duals(self, duals: list[np.ndarray]) -> np.ndarray:
        problem, duals = self._problem, [v.real.astype(float) for v in duals]
        if problem.g is not None:
            pulls = (b.map.node.adjoint(v) + 0 for b, v in zip(problem.blocks, duals, strict=True))
            free = self._y - problem.tau * sum(pulls)
            duals.append((free - problem.g.prox(free, problem.tau)) / problem.tau)
        return np.clip(np.concatenate(duals)[self._entry] * self._to_dual, self.low, self.high)

    def to_duals(self, p: np.ndarray) -> list[np.ndarray]:
        v = np.bincount(self._entry, p / self._to_dual, self._slices[-1].stop)
        return [v[where] for where in self._slices[: len(self._problem.blocks)]]

    def assess(self, point: Point) -> Progress:
        """The error of `point`.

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
        return Progress(
            x,
            error,
            self._proved,
            floor,
            length(residual * self._lengths),
            length(self._metric * d),
        )

    def _gap(self, c: np.ndarray, p: np.ndarray) -> float:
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

    def certifies_infeasibility(self, p: np.ndarray) -> bool:
        """Whether the constraints' duals show that no feasible point is within reach."""
        if self._proved:
            return False
        ray = np.zeros_like(p)
        ray[self._unbounded] = p[self._unbounded]
        violation = inner(ray, self.e) - inner(np.abs(ray), 10 * self.resolution)
        # A feasible d has <ray, e + A d> <= 0, so |d| >= violation / |A' ray|.
        reach = 1e7 * (self._problem.y_norm + length(self.e[self.e * ray > 0]))
        return violation > reach * length(self.adjoint(ray))

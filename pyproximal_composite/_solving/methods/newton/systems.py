"""The linear systems of a Newton step, ``dx + A' dp = a`` and ``A dx - D dp = b``.

``D`` is diagonal and non-negative; an infinite entry pins that entry of ``dp`` to zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, blas, lapack

from ...._backends.arrays import Array, Matrix, matvec
from .factor import FILL_LIMIT, NARROW, Ordering, Solve, dense_cholesky, ones_at
from .quasidefinite import QuasiDefinite

PairSolve = Callable[[Array, Array], tuple[Array, Array]]
#: The normal equations, both equations with pivoting, or both without it in QDLDL's order.
Factoring = Literal["reduced", "unreduced", "quasidefinite"]

_PINNED = 1e100
#: Added to D. Eliminating dp divides by D, so it needs more than eliminating dx does.
_DUAL_RIDGE = 1e-14
_PRIMAL_RIDGE = 1e-10
#: Weight of the first block of the unreduced system, so that pivoting prefers the entries of A.
_BALANCE = 1e-7
#: Its ridge, which dependent rows need, and the one for a band, whose singular values go lower.
_UNREDUCED_RIDGE = 1e-18
_BAND_RIDGE = 1e-30
#: Rows with at least this D can be eliminated without loss.
_LOOSE = 1e-4
#: A band of fewer unknowns is solved sooner by PIQP than by our steps, which run in Python.
_LONG = 300


class System(ABC):
    """Factorisations for one matrix ``A`` with rows of unit length."""

    def __init__(self, A: Matrix) -> None:
        self.A = A
        self.transpose = sp.csr_array(A.T) if sp.issparse(A) else A.T
        self._kept: tuple[Array, Factoring, PairSolve] | None = None

    @property
    @abstractmethod
    def flops(self) -> float:
        """The estimated work of `reduced`, which is infinite if the factor would not fit."""

    @property
    def narrow(self) -> bool:
        """Whether it is a narrow band, where `unreduced` costs little more than `reduced`."""
        return False

    @property
    def compiled_band(self) -> Array | None:
        """``A A'`` in the form that the band kernels take, if they suit it."""
        return None

    @cached_property
    def is_long_band(self) -> bool:
        """Whether each row of a sparse matrix joins only a few neighbours. It needs no ordering."""
        columns = self.A.indices
        starts = self.A.indptr[:-1][np.diff(self.A.indptr) > 0]
        spans = np.maximum.reduceat(columns, starts) - np.minimum.reduceat(columns, starts)
        return bool(self.A.shape[1] >= _LONG and spans.max(initial=0) <= NARROW)

    @cached_property
    def quasidefinite(self) -> QuasiDefinite:
        return QuasiDefinite(self.A if sp.issparse(self.A) else sp.csr_array(self.A))

    def factored(self, D: Array, by: Factoring) -> PairSolve:
        """Factor for an active-set step. The last factor is kept for the next call."""
        kept = self._kept
        self._kept = None
        if kept is None or kept[1] != by or not np.array_equal(kept[0], D):
            kept = D, by, getattr(self, by)(D)
        self._kept = kept
        return kept[2]

    def forward(self, x: Array) -> Array:
        return matvec(self.A, x)

    def adjoint(self, p: Array) -> Array:
        return matvec(self.transpose, p)

    @abstractmethod
    def _reduced(self, D: Array, ridge: float) -> PairSolve: ...

    @abstractmethod
    def unreduced(self, D: Array) -> PairSolve:
        """Factor both equations at once, which does not square the condition number."""

    @staticmethod
    def _balanced(solve: Solve, a: Array, b: Array) -> tuple[Array, Array]:
        both = solve(np.append(_BALANCE * a, b))
        return both[: a.size], both[a.size :] / _BALANCE

    def reduced(self, D: Array, ridge: float = 1.0) -> PairSolve:
        """Factor the normal equations. If that fails, raise `ridge` and try again."""
        while True:
            try:
                return self._reduced(D, ridge)
            except LinAlgError:
                if ridge > 1e8:
                    raise
                ridge = max(100 * ridge, 1.0)

    def _without_dx(self, solve: Solve) -> PairSolve:
        def pair(a: Array, b: Array) -> tuple[Array, Array]:
            dp = solve(self.forward(a) - b)
            return a - self.adjoint(dp), dp

        return pair

    def _without_dp(self, solve: Solve, weights: Array) -> PairSolve:
        def pair(a: Array, b: Array) -> tuple[Array, Array]:
            dx = solve(a + self.adjoint(weights * b))
            return dx, weights * (self.forward(dx) - b)

        return pair


def _row_products(rows: Array) -> Array:
    """Return the upper triangle of ``rows @ rows.T``."""
    return np.transpose(blas.dsyrk(1.0, rows.T, trans=1, lower=1))


class DenseSystem(System):
    """Eliminates whichever unknown leaves the smaller matrix, counting free rows only."""

    @property
    def flops(self) -> float:
        rows, columns = map(float, self.A.shape)
        if min(rows, columns) ** 2 > FILL_LIMIT:
            return np.inf
        return rows**3 / 3 if rows <= columns else columns**2 * (rows + columns / 3)

    @cached_property
    def _gram(self) -> Array:
        return _row_products(self.A)

    def _reduced(self, D: Array, ridge: float) -> PairSolve:
        free = np.flatnonzero(D < _PINNED)
        rows, columns = self.A.shape
        if free.size > columns:
            weights = 1 / (D + max(ridge, 1e-3) * _PRIMAL_RIDGE)
            matrix = blas.dsyrk(1.0, (self.A[free] * np.sqrt(weights[free, None])).T, lower=1).T
            matrix.flat[:: columns + 1] += 1
            return self._without_dp(dense_cholesky(matrix), weights)
        if free.size == 0:
            return self._without_dx(np.zeros_like)
        if rows <= 2 * columns:
            matrix = self._gram.copy() if free.size == rows else self._gram[free].take(free, axis=1)
        else:
            matrix = _row_products(self.A[free])
        matrix.flat[:: free.size + 1] += D[free] + ridge * _DUAL_RIDGE
        solve = dense_cholesky(matrix)

        def spread(right: Array) -> Array:
            dp = np.zeros(rows)
            dp[free] = solve(right[free])
            return dp

        return self._without_dx(spread)

    def unreduced(self, D: Array) -> PairSolve:
        tight = np.flatnonzero(D < _LOOSE)
        columns = self.A.shape[1]
        if (tight.size + columns) ** 2 > FILL_LIMIT:
            raise LinAlgError
        weights = np.where(D < _LOOSE, 0.0, 1 / np.maximum(D, _LOOSE))
        upper = np.triu(_row_products(self.transpose * np.sqrt(weights)))
        corner = _BALANCE * (np.eye(columns) + upper + np.triu(upper, 1).T)
        lower = np.diag(-(D[tight] + _UNREDUCED_RIDGE) / _BALANCE)
        factor, pivots, failed = lapack.dgetrf(
            np.block([[corner, self.A[tight].T], [self.A[tight], lower]])
        )
        if failed:
            raise LinAlgError

        def pair(a: Array, b: Array) -> tuple[Array, Array]:
            a = a + self.adjoint(weights * b)
            dx, held = self._balanced(
                lambda right: lapack.dgetrs(factor, pivots, right)[0], a, b[tight]
            )
            dp = weights * (self.forward(dx) - b)
            dp[tight] = held
            return dx, dp

        return pair


class _Side(NamedTuple):
    flops: float
    on_dual: bool
    ordering: Ordering


class SparseSystem(System):
    """Eliminates whichever unknown leaves the factorisation with less work."""

    def _width_of_rows(self) -> int:
        """Return the bandwidth of ``A A'`` as it stands, without forming it."""
        rows = self.transpose.indices
        starts = self.transpose.indptr
        self.transpose.sort_indices()
        used = np.diff(starts) > 0
        return int((rows[starts[1:][used] - 1] - rows[starts[:-1][used]]).max(initial=0))

    @cached_property
    def _best_side(self) -> _Side | None:
        A = self.A
        best = None
        if A.shape[0] <= A.shape[1] and (width := self._width_of_rows()) <= NARROW:
            ordering = Ordering(A.shape[0], width)
            return _Side(ordering.flops, True, ordering)
        # One dense row fills A'A, and one dense column fills AA', so we count before multiplying.
        sides = {True: (A, self.transpose), False: (self.transpose, A)}
        counts = {k: float(np.sum(np.diff(b.indptr) ** 2.0)) for k, (_, b) in sides.items()}
        for on_dual in sorted(sides, key=lambda k: counts[k] * (1 if k else 1.5)):
            good_enough = best and (best.ordering.width <= NARROW or best.flops < counts[on_dual])
            if good_enough or counts[on_dual] > FILL_LIMIT:
                continue
            first, second = sides[on_dual]
            ordering = Ordering(first.shape[0], ones_at(first) @ ones_at(second))
            flops = ordering.flops + (0 if on_dual else 100 * counts[on_dual])
            if flops < (best.flops if best else np.inf):
                best = _Side(flops, on_dual, ordering)
        return best

    @property
    def _side(self) -> _Side:
        if self._best_side is None:
            raise LinAlgError
        return self._best_side

    @property
    def flops(self) -> float:
        return self._best_side.flops if self._best_side else np.inf

    @property
    def narrow(self) -> bool:
        return self._best_side is not None and self._best_side.ordering.width <= NARROW

    @cached_property
    def _gram(self) -> Matrix:
        return self._side.ordering.pack(self.A @ self.transpose, definite=True)

    @property
    def compiled_band(self) -> Array | None:
        side = self._best_side
        suits = side and side.on_dual and side.ordering.is_compiled and side.ordering.is_natural
        return self._gram.T if suits else None

    def _reduced(self, D: Array, ridge: float) -> PairSolve:
        _, on_dual, ordering = self._side
        if on_dual:
            diagonal = np.minimum(D, _PINNED) + ridge * _DUAL_RIDGE
            return self._without_dx(ordering.factor(self._gram, diagonal, definite=True))
        weights = 1 / (D + max(ridge, 1e-3) * _PRIMAL_RIDGE)
        weighted = self.A.copy()
        weighted.data *= np.repeat(weights, np.diff(weighted.indptr))
        packed = ordering.pack(self.transpose @ weighted, definite=True)
        return self._without_dp(ordering.factor(packed, 1.0, definite=True), weights)

    @cached_property
    def _whole(self) -> tuple[Ordering, Matrix]:
        matrix = sp.block_array([[None, self.transpose], [self.A, None]], format="csr")
        ordering = Ordering(matrix.shape[0], matrix)
        if ordering.flops == np.inf:
            raise LinAlgError
        return ordering, ordering.pack(matrix, definite=False)

    def unreduced(self, D: Array) -> PairSolve:
        ordering, packed = self._whole
        rows, columns = self.A.shape
        ridge = _BAND_RIDGE if self.narrow and rows <= columns else _UNREDUCED_RIDGE
        lower = -(np.minimum(D, _PINNED) + ridge) / _BALANCE
        solve = ordering.factor(
            packed, np.append(np.full(columns, _BALANCE), lower), definite=False
        )
        return partial(self._balanced, solve)

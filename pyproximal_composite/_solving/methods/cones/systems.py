"""The linear systems of the Newton steps, ``(ridge + K' W K) dx = right``.

``W`` is a function of the derivative of the proxes. If it is symmetric, that product is not
formed, since it would square the condition number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, lapack
from scipy.sparse.linalg import splu

from ...._backends.arrays import Array, Matrix, VectorMap
from ..matrices import is_long_row
from .linearised import Directions
from .stacking import Stack, scaled_rows

_LONG_ROW = 2.0**-40


class Ratio(NamedTuple):
    """The function ``(top + top_slope * J) / (bottom + bottom_slope * J)`` of a matrix ``J``."""

    top: float
    top_slope: float
    bottom: float = 1.0
    bottom_slope: float = 0.0

    def of(self, eigenvalues: Array) -> Array:
        top = self.top + self.top_slope * eigenvalues
        return top / (self.bottom + self.bottom_slope * eigenvalues)

    def times(self, matrix: Array, operand: Array) -> Array:
        bottom = self.bottom * np.eye(len(matrix)) + self.bottom_slope * matrix
        return np.linalg.solve(bottom, self.top * operand + self.top_slope * matrix @ operand)


COMPLEMENT = Ratio(1.0, -1.0)


class Jacobian:
    """The derivative ``J`` of the proxes of all pieces at `w`, and functions of that matrix."""

    def __init__(self, stack: Stack, w: Array, penalty: float) -> None:
        self._stack = stack
        self._diagonal = np.empty_like(w)
        sets: list[Directions] = []
        self._unsymmetric: list[tuple[slice, Array]] = []
        for piece in stack.pieces:
            self._diagonal[piece.rows], found, matrix = piece.derivative(w, 1 / penalty)
            self._unsymmetric += [] if matrix is None else [(piece.rows, matrix)]
            sets += [own._replace(places=own.places + piece.rows.start) for own in found]
        self._vectors: Matrix = None
        if any(own.before.size for own in sets):
            lengths = np.concatenate(
                [np.full(own.before.size, own.places.shape[1]) for own in sets]
            )
            places, values, self._before, self._after = (
                np.concatenate([array.ravel() for array in field])
                for field in zip(*sets, strict=True)
            )
            starts = np.append(0, np.cumsum(lengths))
            self._vectors = sp.csr_array((values, places, starts), (lengths.size, w.size))
            self._columns = self._vectors.T

    def _times(self, function: Callable[[Array], Array], operand: Array) -> Array:
        """Return a function of the eigenvalues of the symmetric part, times `operand`."""
        product = (function(self._diagonal) * operand.T).T
        if self._vectors is not None:
            changes = function(self._after) - function(self._before)
            product += self._columns @ (changes * (self._vectors @ operand).T).T
        return product

    def apply(self, function: Ratio, operand: Array) -> Array:
        """Return ``function(J)`` times a vector or a dense matrix."""
        product = self._times(function.of, operand)
        for rows, matrix in self._unsymmetric:
            product[rows] = function.times(matrix, operand[rows])
        return product

    def factor(self, weight: Ratio, ridge: float) -> VectorMap:
        """Factor the system with ``W = weight(J)``. Raises `LinAlgError` if that fails."""
        K = self._stack.K
        if self._unsymmetric:
            K = K.toarray() if sp.issparse(K) else K
            system = K.T @ self.apply(weight, K) + ridge * np.eye(K.shape[1])
            return lambda right: np.linalg.solve(system, right)
        if not sp.issparse(K):
            return _by_orthogonal_factor(self._times(lambda e: np.sqrt(weight.of(e)), K), ridge)
        weights = weight.of(self._diagonal)
        if self._vectors is not None:
            K = sp.vstack([K, self._vectors @ K], format="csr")
            weights = np.append(weights, weight.of(self._after) - weight.of(self._before))
        used = np.flatnonzero(weights)
        return _by_augmented_factor(K[used], weights[used], ridge)


def _by_orthogonal_factor(rows: Array, ridge: float) -> VectorMap:
    size = rows.shape[1]
    rows = np.asfortranarray(rows[rows.any(axis=1)])
    triangle = np.sqrt(ridge) * np.eye(size, order="F")
    if len(rows):
        triangle = lapack.dtpqrt(0, min(size, 32), triangle, rows, overwrite_a=1, overwrite_b=1)[0]
    return lambda right: lapack.dpotrs(triangle, right)[0]


def _by_augmented_factor(rows: Matrix, weights: Array, ridge: float) -> VectorMap:
    count, size = rows.shape
    # Rows of unit length, and a small first block, let pivoting prefer the entries of the rows.
    # A long row is made small, so that it is the last pivot and does not fill the factor.
    gains = np.where(is_long_row(np.diff(rows.indptr), size), _LONG_ROW, 1.0)
    entries = scaled_rows(rows, gains).tocoo()
    balance = np.sqrt(ridge)
    every = np.arange(size + count)
    diagonal = np.append(np.full(size, balance), -balance * gains**2 / weights)
    first = np.concatenate([every, entries.col, entries.row + size])
    second = np.concatenate([every, entries.row + size, entries.col])
    values = np.concatenate([diagonal, entries.data, entries.data])
    try:
        factor = splu(sp.csc_array((values, (first, second))), relax=1, panel_size=1)
    except RuntimeError as error:
        raise LinAlgError from error
    return lambda right: factor.solve(np.append(right / balance, np.zeros(count)))[:size]

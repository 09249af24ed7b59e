"""The part of a quadratic program that does not depend on ``y``: its rows and their matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array, Matrix, Values, consecutive_slices
from ...._model.formulation import Formulation
from ...._model.linear.algebra import stack_matrices
from ...._model.linear.map import LinearMap
from .rows import join, rows_of
from .systems import DenseSystem, SparseSystem, System

#: An array with a smaller part of its entries in use is treated as a sparse matrix.
_SPARSE = 0.05


class Entries(NamedTuple):
    """The user's own numbers, one row for each entry of the functions' arguments."""

    matrix: Matrix
    moduli: Matrix


class UnitRows(NamedTuple):
    """The matrix of some rows in some metric, with each row scaled to length 1."""

    metric: Values
    entry: Array
    system: System
    moduli: Matrix
    lengths: Array
    empty_rows: Array


def _matrix(linear: LinearMap) -> Matrix:
    matrix = linear.matrix
    if matrix is None:
        columns = np.eye(linear.node.shape[1])
        matrix = np.column_stack([linear.forward(column).copy() for column in columns])
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise linear.not_finite()
    if not sp.issparse(matrix) and np.count_nonzero(matrix) < _SPARSE * matrix.size:
        matrix = sp.csr_array(matrix)
    return matrix.astype(float, copy=False)


def _scale(matrix: Matrix, entry: Array, metric: Values) -> UnitRows:
    A = matrix[entry]
    if sp.issparse(A):
        A.sum_duplicates()
        A.data *= np.broadcast_to(metric, A.shape[1])[A.indices]
        counts = np.diff(A.indptr)
        lengths = np.sqrt(
            np.bincount(np.repeat(np.arange(entry.size), counts), A.data**2, entry.size)
        )
    else:
        A = A * metric
        lengths = np.sqrt((A * A).sum(axis=1))
    empty = np.flatnonzero(lengths == 0)
    lengths[empty] = 1
    if sp.issparse(A):
        A.data /= np.repeat(lengths, counts)
        return UnitRows(metric, entry, SparseSystem(A), abs(A), lengths, empty)
    A /= lengths[:, None]
    return UnitRows(metric, entry, DenseSystem(A), abs(A), lengths, empty)


class Template:
    """The rows of all functions. Those of `g` come last, with the identity as their matrix."""

    def __init__(self, form: Formulation, previous: "Template | None") -> None:
        self.form = form
        self._maps = [block.map for block in form.blocks]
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
        self._entries: Entries | None = None
        self._scaled: UnitRows | None = None
        if previous and (previous._maps, previous.slices) == (self._maps, self.slices):
            self._entries = previous._entries
            self._scaled = previous._scaled

    def entries(self) -> Entries:
        # A matrix that was read by products may have changed unseen, so it is read again.
        if self._entries is None or not self.explicit:
            matrices = list(map(_matrix, self._maps))
            if self.form.g is not None:
                matrices.append(sp.eye_array(self.form.unknowns, format="csr"))
            alone = len(matrices) == 1 and getattr(matrices[0], "format", "csr") == "csr"
            matrix = matrices[0] if alone else stack_matrices(matrices)
            self._entries = Entries(matrix, abs(matrix))
            self._scaled = None
        return self._entries

    def scaled(self, entries: Entries, entry: Array, metric: Values) -> UnitRows:
        last = self._scaled
        if not (last and np.array_equal(last.metric, metric) and np.array_equal(last.entry, entry)):
            last = self._scaled = _scale(entries.matrix, entry, metric)
        return last

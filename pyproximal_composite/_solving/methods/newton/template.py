"""The part of a quadratic program that does not depend on ``y``: its rows and their matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array, Matrix, Values, consecutive_slices
from ...._model.formulation import Formulation
from ...._model.linear.algebra import stack_matrices
from ...._model.linear.map import LinearMap
from ...._model.memo import Memo
from ..matrices import real_matrix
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
    matrix = real_matrix(linear)
    if not sp.issparse(matrix) and np.count_nonzero(matrix) < _SPARSE * matrix.size:
        matrix = sp.csr_array(matrix)
    return matrix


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


class Matrices:
    """The matrices of some operators, stacked. With `identity`, that matrix comes last."""

    def __init__(self, maps: list[LinearMap], identity: bool) -> None:
        self._maps = maps
        self._identity = identity
        self.explicit = all(linear.matrix is not None for linear in maps)
        self._entries: Entries | None = None
        self._scaled: UnitRows | None = None

    def refresh(self) -> None:
        """Begin a solve. A matrix that was read by products may have changed unseen."""
        if not self.explicit:
            self._entries = None

    def entries(self) -> Entries:
        if self._entries is None:
            matrices = list(map(_matrix, self._maps))
            if self._identity:
                matrices.append(sp.eye_array(matrices[0].shape[1], format="csr"))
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


class Template:
    """The rows of all functions. Those of `g` come last, with the identity as their matrix."""

    def __init__(self, form: Formulation, memo: Memo) -> None:
        self.form = form
        maps = [block.map for block in form.blocks]
        g = form.untilted_g
        has_g = g is not None
        functions = [block.function for block in form.blocks] + ([g] if g else [])
        sizes = [linear.node.shape[0] for linear in maps] + [form.unknowns] * has_g
        self.slices = consecutive_slices(sizes)
        parts = list(map(rows_of, functions, sizes))
        self.rows = join(parts, [s.start for s in self.slices])
        offsets = np.zeros(self.slices[-1].stop)
        for block, where in zip(form.blocks, self.slices, strict=False):
            offsets[where] = 0.0 if block.offset is None else block.offset
        self.constant = offsets[self.rows.entry] - self.rows.target
        key = [linear.state for linear in maps], has_g
        self.matrices = memo.get(Matrices, key, lambda: Matrices(maps, has_g))

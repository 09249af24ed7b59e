"""A single one-sided difference, seen as independent lines of samples."""

import math

import numpy as np

from ..._backends.arrays import Array, Matrix
from ..._model.formulation import Formulation
from ..._model.linear.map import canonical
from ..._model.linear.nodes import Stored
from ..._model.linear.stencil import Difference, Stencil
from ..._stencil.scattering import Scattering
from .base import require


def _as_difference(matrix: Matrix) -> tuple[Stencil, Array] | None:
    """Recognise the differences of neighbours along one axis, all scaled alike and in any order.

    Also return the row of the difference that begins at each entry, or -1.
    """
    size = matrix.shape[1]
    lines = size - matrix.nnz // 2
    if not 0 < lines < size or size % lines or matrix.dtype.kind == "c":
        return None
    counts = np.diff(matrix.indptr)
    empty = np.flatnonzero(counts != 2)
    if empty.size not in (0, lines) or counts[empty].any():
        return None
    starts, ends = matrix.indices.reshape(-1, 2).T
    stride = int(ends[0] - starts[0])
    length = size // lines
    coefficient = float(matrix.data[1])
    alike = (matrix.data[1::2] == coefficient).all() and (matrix.data[::2] == -coefficient).all()
    if not alike or lines % stride or (ends - starts != stride).any():
        return None
    dims = lines // stride, length, stride
    rows = np.full(dims, -1)
    rows.ravel()[starts] = np.flatnonzero(counts)
    if rows[:, :-1].min() < 0:
        return None
    if empty.size:
        rows[:, -1] = empty.reshape(-1, stride)
    return Stencil(dims, (Difference(1, True, coefficient, length),)), rows.ravel()


class Lines:
    """Turns flat vectors into rows and back. The constructor raises `NotApplicable`."""

    def __init__(self, form: Formulation) -> None:
        linear = form.blocks[0].map
        matrix = linear.sparse
        if matrix is None and isinstance(linear.node, Stored) and not linear.node.has_dense_part:
            matrix = canonical(linear.node.entries)
        found = None if matrix is None else _as_difference(matrix)
        stencil = found[0] if found else linear.stencil
        single = stencil is not None and len(stencil.differences) == 1 and 0 < stencil.norm < np.inf
        require(single, "one forward or backward derivative as C")
        require(form.on_numpy, "NumPy data")
        require(form.space.alone, "arrays that are not distributed")
        require(form.spec.dtype.kind != "c", "real data")
        assert stencil is not None
        self._dims = stencil.dims
        self._axis, self._forward, self.coefficient, self.length = stencil.differences[0]
        self.count = form.unknowns // self.length
        self._along_last = math.prod(self._dims[self._axis + 1 :]) == 1
        self._size = linear.node.shape[0]
        #: Whether each line has a row of zeros, as PyLops' derivatives have.
        self.is_padded = self._size == form.unknowns
        self._rows = Scattering(found[1]) if found else None

    def of(self, flat: Array) -> Array:
        if not self._along_last:
            flat = flat.reshape(self._dims).swapaxes(self._axis, -1)
        rows = np.ascontiguousarray(flat, float).reshape(-1, self.length)
        # Numba compiles once for writable arrays and once for read-only ones, so we pass one kind.
        rows.setflags(write=False)
        return rows

    def edges(self, flat: Array) -> Array:
        """Return rows of values that belong to the differences, with the padding last."""
        flat = self._rows.gather(flat, 0.0) if self._rows else flat
        # A backward difference is a forward one whose row comes one place later.
        return self.of(flat if self._forward else self.flat(np.roll(self.of(flat), -1, axis=1)))

    def flat(self, rows: Array) -> Array:
        if self._along_last:
            return rows.ravel()
        dims = list(self._dims)
        dims[self._axis], dims[-1] = dims[-1], dims[self._axis]
        return rows.reshape(dims).swapaxes(self._axis, -1).ravel()

    def dual(self, rows: Array) -> Array:
        """Undo `edges`."""
        flat = self.flat(rows if self._forward else np.roll(rows, 1, axis=1))
        if self._rows is None:
            return flat
        dual = np.empty(self._size)
        self._rows.scatter(flat, dual, 0)
        return dual

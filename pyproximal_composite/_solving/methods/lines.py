"""A single one-sided difference, seen as independent lines of samples."""

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix
from ..._model.formulation import Formulation
from ..._model.linear.nodes import Stored
from ..._model.linear.stencil import Difference, Stencil
from .base import require


def _as_difference(matrix: Matrix) -> Stencil | None:
    """Recognise a sparse matrix whose rows are the differences of neighbours, all scaled alike."""
    rows, columns = matrix.shape
    if not (sp.issparse(matrix) and rows == columns - 1 and matrix.nnz == 2 * rows):
        return None
    above = matrix.diagonal(1)
    if matrix.dtype.kind == "c" or not (above == above[0]).all():
        return None
    difference = Difference(0, True, float(above[0]), columns)
    return Stencil((columns,), (difference,)) if (matrix.diagonal() == -above[0]).all() else None


class Lines:
    """Turns flat vectors into rows and back. The constructor raises `NotApplicable`."""

    def __init__(self, form: Formulation) -> None:
        node = form.blocks[0].map.node
        #: Whether each line has a row of zeros, as PyLops' derivatives have.
        self._padded = not isinstance(node, Stored)
        stencil = (
            _as_difference(node.entries) if isinstance(node, Stored) else form.blocks[0].map.stencil
        )
        single = stencil is not None and len(stencil.differences) == 1 and 0 < stencil.norm < np.inf
        require(single, "one forward or backward derivative as C")
        require(form.on_numpy, "NumPy data")
        require(form.space.alone, "arrays that are not distributed")
        require(form.spec.dtype.kind != "c", "real data")
        assert stencil is not None
        self._dims = stencil.dims
        self._axis, self._forward, self.coefficient, self.length = stencil.differences[0]
        self.count = form.unknowns // self.length
        self._along_last = self._axis == len(self._dims) - 1

    def of(self, flat: Array) -> Array:
        if not self._along_last:
            flat = flat.reshape(self._dims).swapaxes(self._axis, -1)
        rows = np.ascontiguousarray(flat, float).reshape(-1, self.length)
        # Numba compiles once for writable arrays and once for read-only ones, so we pass one kind.
        rows.setflags(write=False)
        return rows

    def edges(self, flat: Array) -> Array:
        """Return rows of values that belong to the differences, with the padding last."""
        flat = flat if self._padded else np.append(flat, flat[-1])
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
        return flat if self._padded else flat[:-1]

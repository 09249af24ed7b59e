"""A single one-sided difference, seen as independent lines of samples."""

import numpy as np

from ..._backends.arrays import Array
from ..._model.formulation import Formulation
from .base import require


class Lines:
    """Turns flat vectors into rows and back. The constructor raises `NotApplicable`."""

    def __init__(self, form: Formulation) -> None:
        stencil = form.blocks[0].map.stencil
        single = stencil is not None and len(stencil.differences) == 1 and stencil.norm > 0
        require(single, "one forward or backward derivative as C")
        require(form.on_numpy, "NumPy data")
        require(form.space.alone, "arrays that are not distributed")
        require(form.kind.dtype.kind != "c", "real data")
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
        return self.flat(rows if self._forward else np.roll(rows, 1, axis=1))

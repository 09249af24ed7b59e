"""A field whose rows lie anywhere in the user's vector, and need not cover the grid."""

import numpy as np

from .._backends.arrays import Array


class Scattering:
    """`rows` has the row of each point of the grid, or -1."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        self._absent = np.flatnonzero(rows < 0)

    def gather(self, flat: Array | complex, fill: float, origin: int = 0) -> Array:
        """Return a value for each point. The first entry of `flat` belongs to the row `origin`."""
        if isinstance(flat, np.ndarray):
            values = flat.take(self._rows - origin if origin else self._rows, mode="clip")
        else:
            values = np.full(self._rows.size, flat)
        values[self._absent] = fill
        return values

    def scatter(self, values: Array, flat: Array, start: int) -> None:
        """Write the `values` of the points from `start` on into `flat`."""
        rows = self._rows[start : start + values.size]
        present = rows >= 0
        flat[rows[present]] = values.ravel()[present]

"""An operator between stacks of arrays, given as a sum of shifted windows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, Shape, namespace
from .coefficients import within
from .nodes import Node
from .taps import Field, Place, Shifts, Traced


class Window(NamedTuple):
    """Adds `coefficient` times array `column`, from `offset` further on, to array `row`."""

    row: int
    column: int
    coefficient: float
    offset: Shape
    #: So many entries at the end of each axis get nothing.
    margin: Shape


class Windows(Node):
    explicit = True

    def __init__(self, dims: Shape, rows: int, windows: list[Window]) -> None:
        self._dims = dims
        self._windows = tuple(windows)
        self._size = math.prod(dims)
        columns = 1 + max(w.column for w in windows)
        self.shape = rows * self._size, columns * self._size
        self._all_places = list(map(self._places, windows))

    def _places(self, window: Window) -> list[tuple[slice, ...]]:
        """Return the part of the output that `window` adds to, and the part of the input."""
        lengths = [max(n - m, 0) for n, m in zip(self._dims, window.margin, strict=True)]
        starts = (window.row, *[0] * len(lengths)), (window.column, *window.offset)
        return [
            tuple(slice(a, a + n) for a, n in zip(s, (1, *lengths), strict=True)) for s in starts
        ]

    def _apply(self, vector: Array, adjoint: bool) -> Array:
        xp = namespace(vector)
        source = vector.reshape(-1, *self._dims)
        total = xp.zeros((self.shape[adjoint] // self._size, *self._dims), vector.dtype)
        for window, places in zip(self._windows, self._all_places, strict=True):
            to, start = places[:: -1 if adjoint else 1]
            part = window.coefficient * source[start]
            if isinstance(total, np.ndarray):
                total[to] += part
            elif part.size:
                total += xp.pad(
                    part, [(s.start, n - s.stop) for s, n in zip(to, total.shape, strict=True)]
                )
        return total.ravel()

    def forward(self, x: Array) -> Array:
        return self._apply(x, adjoint=False)

    def adjoint(self, v: Array) -> Array:
        return self._apply(v, adjoint=True)

    def grids(self) -> Iterator[Shape]:
        yield self._dims

    def matrix(self) -> Matrix:
        indices = [np.arange(n).reshape(-1, *self._dims) for n in self.shape]
        rows, columns = (
            [indices[k][places[k]].ravel() for places in self._all_places] for k in (0, 1)
        )
        values = np.repeat([window.coefficient for window in self._windows], list(map(len, rows)))
        return sp.csr_array((values, (np.concatenate(rows), np.concatenate(columns))), self.shape)

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        parts: list[tuple[Place, Field]] = []
        if not adjoint:
            # An array that no window adds to is still a field, of zeros.
            places = vector.between(0, self._size).fields
            starts = range(0, self.shape[0], self._size)
            parts += [(Place(p.start + start, p.strides), {}) for start in starts for p in places]
        for row, column, coefficient, offset, margin in self._windows:
            shifts = Shifts(self._dims, {offset: within(coefficient, margin, self._dims)})
            if adjoint:
                row, column, shifts = column, row, shifts.adjoint()
            own = vector.between(column * self._size, (column + 1) * self._size)
            parts += own.shifted(shifts).moved(row * self._size).fields.items()
        return vector.summed(parts)

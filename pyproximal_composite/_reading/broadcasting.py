"""Fitting an array of parameters to the input or the output of an operator."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, Shape, namespace
from .._backends.transfer import to_numpy
from .._model.linear.nodes import Node


class Frame(NamedTuple):
    """The `shapes` that a vector may have, and the `operator` whose output it is, if any."""

    shapes: list[Shape]
    operator: Node | None = None

    def _edges(self, size: int) -> Iterator[tuple[Shape, Array]]:
        """Yield the shapes of the rows that are not a derivative's padding, with their mask."""
        node = self.operator
        if node is None or not node.has_derivative or node.shape[0] != size:
            return
        probe = np.random.default_rng(0).uniform(1, 2, node.shape[1])
        rows = node.padding(namespace(probe)) & (node.forward(probe) == 0)
        rows = ~rows
        for shape in self.shapes if 0 < rows.sum() < size else []:
            if math.prod(shape) == size:
                grid = rows.reshape(shape)
                others = (tuple(set(range(grid.ndim)) - {k}) for k in range(grid.ndim))
                inner = tuple(int(grid.any(axis=axes).sum()) for axes in others)
                yield inner if math.prod(inner) == rows.sum() else (int(rows.sum()),), rows
                yield (int(rows.sum()),), rows

    def fit(self, values: Array, size: int, name: str, padding: float) -> Array:
        """Broadcast `values` to `size` entries, or raise an error that names shapes that fit."""
        shapes = [shape for shape in self.shapes if math.prod(shape) == size]
        for shape in shapes:
            with suppress(ValueError):
                return namespace(values).broadcast_to(values, shape)
        for shape, rows in self._edges(size):
            shapes.append(shape)
            with suppress(ValueError):
                given = np.broadcast_to(to_numpy(values), shape).ravel()
                whole = np.full(size, padding, given.dtype)
                whole[rows] = given
                return whole
        others = [str(shape) for shape in dict.fromkeys(shapes) if shape != (size,)]
        choice = f", or broadcast to the shape {' or '.join(others)}" if others else ""
        raise ValueError(
            f"{name} has {values.size} entries, but must have 1 or {size}{choice}. "
            f"Its shape is {values.shape}"
        )

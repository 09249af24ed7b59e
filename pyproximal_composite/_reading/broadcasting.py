"""Fitting an array of parameters to the input or the output of an operator."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, Shape, namespace
from .._backends.transfer import to_numpy
from .._model.linear.algebra import Stack
from .._model.linear.nodes import Node
from .warning import warn_user


class Frame(NamedTuple):
    """The `shapes` that a vector may have, and the `operator` whose output it is, if any."""

    shapes: list[Shape]
    operator: Node | None = None
    #: Those of the `shapes` that take a flat output for a stack of arrays like the input.
    guessed: Sequence[Shape] = ()

    def _is_stack(self) -> bool:
        """Say whether the structure of the operator shows its output to be such a stack."""
        node = self.operator
        if node is None or next(node.grids(), None) is not None:
            return True
        return isinstance(node, Stack) and all(p.shape[0] == p.shape[1] for p in node.parts)

    def _check(self, fits: list[Array], values: Array, name: str) -> None:
        """Warn if the first way to broadcast `values` is a guess, or if another differs from it."""
        first = fits[0]
        if first.shape in self.guessed and first.shape != self.shapes[0] and not self._is_stack():
            warn_user(
                f"{name} has {values.size} entries, but the operator has {first.size} rows. It is "
                f"repeated to the shape {first.shape}, as if the output were a stack of arrays "
                f"like x. Give {first.size} entries, or put what belongs to x itself into g"
            )
            return
        for other in fits[1:]:
            if bool((other.ravel() != first.ravel()).any()):
                warn_user(
                    f"{name} of shape {values.shape} can be read in two ways. It is broadcast to "
                    f"{first.shape}, and not to {other.shape}. Give all {first.size} entries"
                )
                return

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
        fits = []
        for shape in dict.fromkeys(shapes):
            with suppress(ValueError):
                fits.append(namespace(values).broadcast_to(values, shape))
        if fits:
            self._check(fits, values, name)
            return fits[0]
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

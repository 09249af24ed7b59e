"""The gradients in the weight of a multiple and in an offset, from the change of one piece."""

import math

import numpy as np

from .._backends.arrays import Array, Shape, Values
from .._model.linear.nodes import Node
from .._model.model import Change


def numbered(shape: Shape) -> Array:
    return np.arange(1.0, math.prod(shape) + 1).reshape(shape)


def summed_by_source(gradient: Array, sources: Values, shape: Shape) -> Array:
    """Undo a broadcast. `sources` is what it made of `numbered`, with 0 for padding."""
    if np.size(sources) == 1:
        return np.full(shape, gradient.sum())
    places = np.broadcast_to(sources, gradient.shape).ravel().astype(np.intp)
    sums = np.zeros(math.prod(shape) + 1, gradient.dtype)
    np.add.at(sums, places, gradient.ravel())
    return sums[1:].reshape(shape)


def in_weight(weight: float, shape: Shape, change: Change, factor: float) -> Array:
    """The dual is in proportion to the weight. That of a constraint is normal to the move."""
    return np.full(shape, -float(np.vdot(change.dual, change.argument_move).real) / weight)


def in_offset(
    inside: Node | None, sources: Values, shape: Shape, change: Change, factor: float
) -> Array:
    """The offset reaches the piece through the operator `inside` its function, if any."""
    moved = change.dual_move if inside is None else inside.adjoint(change.dual_move)
    return summed_by_source(-moved, sources, shape)

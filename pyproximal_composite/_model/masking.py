"""Which entries of ``x`` the masks inside a model leave alone, so that they may be NaN."""

from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array
from .linear.nodes import Node, Slice
from .linear.saved_product import positive_probe
from .model import Model


class MaskedOut(NamedTuple):
    #: The entries outside a mask that nothing reads, and those that nothing joins to others.
    unread: Array
    uncoupled: Array


def _columns(node: Node, rows: Array | bool) -> Array:
    """Mark the columns that have an entry in these rows. A matrix-free operator has them all."""
    if not node.explicit:
        return np.ones(node.shape[1], bool)
    return np.not_equal(node.adjoint(positive_probe(node.shape[0]) * rows), 0)


def masked_out(model: Model) -> MaskedOut:
    outside = np.zeros(model.size, bool)
    read = outside.copy()
    coupled = outside.copy()
    for piece in model.pieces():
        node = piece.operator or Slice(model.size)
        if piece.mask:
            outside |= _columns(piece.mask.operator, ~piece.mask.kept)
            own = _columns(piece.mask.operator, piece.mask.kept)
        else:
            own = _columns(node, True)
        read |= own
        if not (piece.function.separable and isinstance(node, Slice)):
            coupled |= own
    return MaskedOut(outside & ~read, outside & ~coupled)

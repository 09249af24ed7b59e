"""Picking entries, and joining many small operators into one."""

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, is_complex, namespace
from ..._backends.transfer import to_numpy
from .algebra import Stack, stack_matrices
from .nodes import Node, Slice, Stored

#: From this many operators on, calling each in turn costs more than their arithmetic.
MANY = 16


def sums_by_index(indices: Array, values: Array, size: int = 0) -> Array:
    """Add up the real or complex `values` that share an index, in double precision."""
    real = np.bincount(indices, values.real, size)
    return real + 1j * np.bincount(indices, values.imag, size) if is_complex(values) else real


class Selection(Node):
    """The entries at `indices`, which may repeat, of a vector of `size` entries."""

    explicit = True
    traceable = False

    def __init__(self, size: int, indices: Array) -> None:
        self.indices = indices
        self.shape = (indices.size, size)

    def forward(self, x: Array) -> Array:
        return x.take(namespace(x).asarray(self.indices))

    def adjoint(self, v: Array) -> Array:
        sums = sums_by_index(self.indices, to_numpy(v), self.shape[1])
        return namespace(v).asarray(sums, dtype=v.dtype)

    def matrix(self) -> Matrix:
        rows = self.shape[0]
        return sp.csr_array((np.ones(rows), self.indices.copy(), np.arange(rows + 1)), self.shape)

    def reached_from(self, columns: Array) -> Array:
        return self.forward(columns)


def _indices(node: Node) -> Array | None:
    if isinstance(node, Slice):
        return np.arange(node.where.start, node.where.stop)
    return node.indices if isinstance(node, Selection) else None


def stacked(nodes: list[Node]) -> Node:
    """Return the stack of `nodes`. Many that only have matrices become one matrix."""
    stack = Stack(nodes)
    if len(nodes) < MANY or stack.traceable or stack.has_derivative or not stack.explicit:
        return stack
    picks = [own for own in map(_indices, nodes) if own is not None]
    if len(picks) == len(nodes):
        return Selection(stack.shape[1], np.concatenate(picks))
    matrices = [own for own in (node.matrix() for node in nodes) if own is not None]
    if len(matrices) < len(nodes):
        return stack
    matrix = stack_matrices(matrices)
    return Stored(matrix.astype(np.result_type(matrix.dtype, float), copy=False))

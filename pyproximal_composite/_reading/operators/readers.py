"""How each class of PyLops is taken apart, and how its constructor would build it again."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pylops
import scipy.sparse as sp
from pylops import LinearOperator

from ..._backends.arrays import Shape, consecutive_slices, is_complex
from ..._model.linear import algebra, axes, nodes
from ..._model.linear.diagonal import Diagonal
from ..._model.linear.nodes import Node
from ..._model.linear.selection import Selection, stacked
from ..inputs import as_array
from .confirmation import probe
from .leaves import Leaf, ManyBlocks

#: Reads a part of an operator.
Read = Callable[[LinearOperator], Node]
#: A Kronecker product is written out if it has at most this many entries for each row or column.
_MOST_ENTRIES = 16


class Recipe(NamedTuple):
    """What we know of one class. The class itself is that of the example."""

    #: Builds a small operator by public means.
    example: Callable[[], LinearOperator]
    read: Callable[[LinearOperator, Read], Node]
    #: Builds an operator again from its public attributes.
    rebuild: Callable[[LinearOperator], LinearOperator]
    #: Whether `rebuild` makes all the parts anew. If not, it shares them.
    builds_parts: bool = False


def read_matrix(source: object, name: str, copy: bool = False) -> Node:
    entries = sp.csr_array(source) if sp.issparse(source) else as_array(source, name)
    if entries.ndim != 2 or 0 in entries.shape:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, got shape {entries.shape}")
    if entries.dtype.char not in "fdFD":
        entries = entries.astype(complex if is_complex(entries) else float)
    return nodes.Stored(entries.copy() if copy else entries)


def _diagonal(op: LinearOperator, read: Read) -> Node:
    if not isinstance(op.diag, np.ndarray):
        return Leaf(op)
    weights = as_array(np.broadcast_to(op.diag, op.dims).flatten(), "the diagonal")
    return Diagonal(weights.astype(np.result_type(weights, "f"), copy=False))


def _diagonal_again(op: LinearOperator) -> LinearOperator:
    if op.diag.shape == op.dims:
        return pylops.Diagonal(op.diag, None, op.axis, op.dtype)
    return pylops.Diagonal(op.diag.ravel(), op.dims, op.axis, op.dtype)


def _scaled(op: LinearOperator, read: Read) -> Node:
    part = op.args[0]
    factor = complex(op.args[1])
    return algebra.Scaled(factor if factor.imag else factor.real, read(part))


def _power(op: LinearOperator, read: Read) -> Node:
    part, exponent = op.args
    # Squaring keeps the tree shallow.
    square = read(part)
    node: Node = nodes.Slice(int(part.shape[1]))
    for bit in reversed(f"{int(exponent):b}"):
        node = algebra.compose(square, node) if bit == "1" else node
        square = algebra.compose(square, square)
    return node


def _side_by_side(op: LinearOperator, read: Read) -> Node:
    return algebra.Adjoint(algebra.Stack([algebra.Adjoint(read(part)) for part in op.ops]))


def _block_diagonal(op: LinearOperator, read: Read) -> Node:
    parts = [read(part) for part in op.ops]
    columns = consecutive_slices([part.shape[1] for part in parts])
    picks = [nodes.Slice(columns[-1].stop, s.start, s.stop) for s in columns]
    tree = algebra.Stack([algebra.compose(*pair) for pair in zip(parts, picks, strict=True)])
    # The adjoint of each block is padded to the whole vector, so only a few are applied one by one.
    return tree if len(parts) <= 4 else ManyBlocks(op, tree)


def _dims(op: LinearOperator) -> Shape:
    return tuple(map(int, op.dims))


def _restriction(op: LinearOperator, read: Read) -> Node:
    if not isinstance(op.iava, np.ndarray) or not op.iava.size:
        return Leaf(op)
    size = int(op.shape[1])
    if len(op.dims) == 1:
        return Selection(size, op.iava.astype(np.intp))
    return Selection(size, np.arange(size).reshape(op.dims).take(op.iava, op.axis).ravel())


def _kronecker(op: LinearOperator, read: Read) -> Node:
    matrices = [read(part).matrix() for part in (op.Op1, op.Op2)]
    factors = [sp.csr_array(matrix) for matrix in matrices if matrix is not None]
    if len(factors) < 2:
        return Leaf(op)
    first, second = (factor.astype(np.result_type(factor.dtype, float)) for factor in factors)
    if first.nnz * second.nnz > _MOST_ENTRIES * max(op.shape):
        return Leaf(op)
    return nodes.Stored(sp.kron(first, second, format="csr"))


def _directional_again(op: LinearOperator) -> LinearOperator:
    return type(op)(op.dims, op.v, op.sampling, op.edge, op.kind, op.dtype)


def _inside(op: LinearOperator, read: Read) -> Node:
    return read(op.Op)


def _stack_again(op: LinearOperator) -> LinearOperator:
    return type(op)(list(op.ops), dtype=op.dtype)


def _part(k: int) -> LinearOperator:
    """Return one of several complex matrices with no symmetry."""
    return pylops.MatrixMult(probe(72).view(complex).reshape(4, 3, 3)[k], dtype=complex)


_RECIPES = [
    Recipe(
        lambda: pylops.Gradient((3, 4), (0.5, 2.0), kind="forward"),
        _inside,
        lambda op: pylops.Gradient(op.dims, op.sampling, op.edge, op.kind, op.dtype),
        builds_parts=True,
    ),
    Recipe(
        lambda: pylops.Laplacian((4, 5), weights=(2.0, 3.0)),
        _inside,
        lambda op: pylops.Laplacian(
            op.dims, op.axes, op.weights, op.sampling, op.edge, op.kind, op.dtype
        ),
        builds_parts=True,
    ),
    Recipe(
        lambda: pylops.Block([[_part(0), _part(1)], [_part(2), _part(3)]]),
        _inside,
        lambda op: pylops.Block([list(row.ops) for row in op.Op.ops]),
    ),
    # All that it holds beside its operator is the cache, which we bypass.
    Recipe(lambda: pylops.MemoizeOperator(_part(0)), _inside, lambda op: op),
    Recipe(lambda: pylops.Diagonal(probe(6).view(complex), (3, 2), 0), _diagonal, _diagonal_again),
    Recipe(
        lambda: pylops.Identity(3),
        lambda op, _: nodes.Slice(int(op.shape[0])) if op.dims == op.dimsd else Leaf(op),
        lambda op: pylops.Identity(op.dimsd, op.dims, op.inplace, dtype=op.dtype),
    ),
    Recipe(
        lambda: _part(0),
        lambda op, _: read_matrix(op.A, "the matrix") if op.shape == op.A.shape else Leaf(op),
        lambda op: pylops.MatrixMult(op.A, dtype=op.dtype),
    ),
    Recipe(
        lambda: pylops.VStack([_part(0), _part(1)]),
        lambda op, read: stacked([read(part) for part in op.ops]),
        _stack_again,
    ),
    Recipe(lambda: pylops.HStack([_part(0), _part(1)]), _side_by_side, _stack_again),
    Recipe(lambda: pylops.BlockDiag([_part(0), _part(1)]), _block_diagonal, _stack_again),
    Recipe(
        lambda: pylops.Restriction((3, 4), [2, 0]),
        _restriction,
        lambda op: pylops.Restriction(op.dims, op.iava, op.axis, op.inplace, dtype=op.dtype),
    ),
    Recipe(
        lambda: pylops.Kronecker(_part(0), _part(1), dtype=complex),
        _kronecker,
        lambda op: pylops.Kronecker(op.Op1, op.Op2, dtype=op.dtype),
    ),
    Recipe(
        lambda: pylops.Roll((3, 4), 1, 1),
        lambda op, _: axes.Roll(_dims(op), int(op.axis) % len(op.dims), int(op.shift)),
        lambda op: pylops.Roll(op.dims, op.axis, op.shift, op.dtype),
    ),
    Recipe(
        lambda: pylops.Transpose((2, 3, 4), (2, 0, 1)),
        lambda op, _: axes.Transpose(_dims(op), *map(int, op.axes)),
        lambda op: pylops.Transpose(op.dims, op.axes, op.dtype),
    ),
    Recipe(
        lambda: pylops.Sum((2, 3, 4), 0),
        lambda op, _: axes.SumOfBlocks(_dims(op)) if op.axis == 0 else Leaf(op),
        lambda op: pylops.Sum(op.dims, op.axis, dtype=op.dtype),
    ),
    Recipe(
        lambda: pylops.FirstDirectionalDerivative((4, 5), probe(2)), _inside, _directional_again
    ),
    Recipe(
        lambda: pylops.SecondDirectionalDerivative((4, 5), probe(2)), _inside, _directional_again
    ),
    Recipe(lambda: (2 + 3j) * _part(0), _scaled, lambda op: op.args[0] * op.args[1]),
    Recipe(
        lambda: _part(0) @ _part(1),
        lambda op, read: algebra.compose(*map(read, op.args)),
        lambda op: op.args[0] @ op.args[1],
    ),
    Recipe(
        lambda: _part(0) + _part(1),
        lambda op, read: algebra.Sum(*map(read, op.args)),
        lambda op: op.args[0] + op.args[1],
    ),
    Recipe(lambda: _part(0) ** 3, _power, lambda op: op.args[0] ** op.args[1]),
    Recipe(
        lambda: _part(0).H,
        lambda op, read: algebra.Adjoint(read(op.args[0])),
        lambda op: op.args[0].H,
    ),
]

RECIPES: dict[type, Recipe] = {}
for _recipe in _RECIPES:
    # A class whose example can no longer be built takes the general path.
    with suppress(Exception):
        RECIPES[type(_recipe.example())] = _recipe

"""Reading PyLops and SciPy operators and matrices into trees of nodes.

Only exact types are taken apart. A subclass, or an instance with a replaced product, is a leaf.
"""

from collections.abc import Callable
from functools import lru_cache, partial, reduce

import numpy as np
import pylops
import scipy.sparse as sp
from pylops import LinearOperator
from pylops import linearoperator as algebra
from scipy.sparse.linalg import LinearOperator as SciPyOperator

from .._backends.arrays import Shape, consecutive_slices, is_complex, is_foreign
from .._model.linear import nodes
from .._model.linear.nodes import Node
from .inputs import as_array
from .leaves import Derivative, Leaf
from .watch import Watch

_PRODUCTS = frozenset({"matvec", "rmatvec", "_matvec", "_rmatvec"})
#: Reads a part of an operator.
_Read = Callable[[LinearOperator], Node]


def _matrix(source: object, name: str, copy: bool = False) -> Node:
    entries = sp.csr_array(source) if sp.issparse(source) else as_array(source, name)
    if entries.ndim != 2 or 0 in entries.shape:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, got shape {entries.shape}")
    if entries.dtype.char not in "fdFD":
        entries = entries.astype(complex if is_complex(entries) else float)
    return nodes.Stored(entries.copy()) if copy else nodes.Stored(entries, source)


def _diagonal(op: LinearOperator, read: _Read) -> Node:
    if not isinstance(op.diag, np.ndarray):
        return Leaf(op)
    diagonal = as_array(np.broadcast_to(op.diag, op.dims).flatten(), "the diagonal")
    return _matrix(sp.diags_array(diagonal), "the diagonal", copy=True)


def _scaled(op: LinearOperator, read: _Read) -> Node:
    part, factor = op.args
    return nodes.Scaled(complex(factor) if np.iscomplexobj(factor) else float(factor), read(part))


def _power(op: LinearOperator, read: _Read) -> Node:
    part, exponent = op.args
    identity: Node = nodes.Slice(int(part.shape[1]))
    return reduce(nodes.compose, [read(part)] * int(exponent), identity)


def _side_by_side(op: LinearOperator, read: _Read) -> Node:
    return nodes.Adjoint(nodes.Stack([nodes.Adjoint(read(part)) for part in op.ops]))


def _block_diagonal(op: LinearOperator, read: _Read) -> Node:
    # The adjoint of each block is padded to the whole vector, so only a few are worth opening.
    if len(op.ops) > 4:
        return Leaf(op)
    parts = [read(part) for part in op.ops]
    columns = consecutive_slices([part.shape[1] for part in parts])
    picks = [nodes.Slice(columns[-1].stop, s.start, s.stop) for s in columns]
    return nodes.Stack([nodes.compose(*pair) for pair in zip(parts, picks, strict=True)])


_READERS: dict[type, Callable[[LinearOperator, _Read], Node]] = {
    pylops.FirstDerivative: lambda op, _: Derivative(op),
    pylops.SecondDerivative: lambda op, _: Derivative(op),
    pylops.Gradient: lambda op, read: read(op.Op),
    pylops.Laplacian: lambda op, read: read(op.Op),
    pylops.Block: lambda op, read: read(op.Op),
    pylops.MemoizeOperator: lambda op, read: read(op.Op),
    pylops.Diagonal: _diagonal,
    pylops.Identity: lambda op, _: nodes.Slice(int(op.shape[0])) if op.mode == "same" else Leaf(op),
    pylops.MatrixMult: lambda op, _: Leaf(op) if op.reshape else _matrix(op.A, "the matrix"),
    pylops.VStack: lambda op, read: nodes.Stack([read(part) for part in op.ops]),
    pylops.HStack: _side_by_side,
    pylops.BlockDiag: _block_diagonal,
    algebra._ScaledLinearOperator: _scaled,
    algebra._ProductLinearOperator: lambda op, read: nodes.compose(*map(read, op.args)),
    algebra._SumLinearOperator: lambda op, read: nodes.Sum(*map(read, op.args)),
    algebra._PowerLinearOperator: _power,
    algebra._AdjointLinearOperator: lambda op, read: nodes.Adjoint(read(op.args[0])),
}


def _read(watch: Watch | None, op: LinearOperator) -> Node:
    reader = _READERS.get(type(op))
    if reader is None or getattr(op, "nproc", 1) > 1 or not _PRODUCTS.isdisjoint(vars(op)):
        return Leaf(op)
    if watch is not None:
        watch.attributes(op)
    return reader(op, partial(_read, watch))


def is_operator(value: object) -> bool:
    return isinstance(value, LinearOperator | SciPyOperator)


def is_distributed(value: object) -> bool:
    """Say whether `value` is of a class from pylops-mpi, without importing that."""
    return any(base.__module__.startswith("pylops_mpi.") for base in type(value).__mro__)


def read_operator(
    operator: object, name: str, watch: Watch | None = None, *, copy: bool = False
) -> Node:
    """Return the tree of a PyLops or SciPy operator, an array or a sparse matrix."""
    if is_operator(operator):
        return _read(watch, operator)
    array = isinstance(operator, np.ndarray | list | tuple) or is_foreign(operator)
    if array or sp.issparse(operator):
        return _matrix(operator, name, copy)
    if is_distributed(operator):
        raise TypeError(f"{name} is distributed, which only C of the two prox classes may be")
    raise TypeError(
        f"{name} must be a PyLops or SciPy linear operator, an array or a sparse matrix, "
        f"got {type(operator).__name__}"
    )


@lru_cache(maxsize=8)
def forward_gradient(dims: Shape) -> Node:
    return _read(None, pylops.Gradient(dims, kind="forward"))

"""Reading PyLops and SciPy operators and matrices into trees of nodes.

Only exact types are opened. A subclass, or an instance with a replaced product, is a leaf.
"""

import math
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from pylops import linearoperator as algebra
from scipy.sparse.linalg import LinearOperator as SciPyOperator

from pyproximal_composite._backends.arrays import Array, is_complex, namespace
from pyproximal_composite._model.linear import nodes
from pyproximal_composite._model.linear.nodes import Difference, Node, Stencil

from .inputs import as_array

_PRODUCTS = frozenset({"matvec", "rmatvec", "_matvec", "_rmatvec"})
#: No row of a PyLops derivative reaches further than two samples from the diagonal.
_REACH = 2


class Leaf(Node):
    """An operator known only by its products."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self._keeps_input: dict[str, bool] = {}

    @cached_property
    def _real(self) -> bool:
        """Whether it maps reals to reals. Many such operators drop or reject imaginary parts."""
        if np.dtype(self.operator.dtype).kind == "c" or not getattr(self.operator, "clinear", True):
            return False
        return not is_complex(self.operator.matvec(np.linspace(1, 2, self.shape[1])))

    def _apply(self, name: str, x: Array) -> Array:
        if is_complex(x) and self._real:
            return self._apply(name, x.real).copy() + 1j * self._apply(name, x.imag)
        product = getattr(self.operator, name)
        if self._keeps_input.get(name):
            return namespace(x).asarray(product(x)).ravel()
        # The first call with something to overwrite shows whether the input needs protecting.
        scratch = x.copy()
        output = namespace(x).asarray(product(scratch)).ravel()
        if name not in self._keeps_input and x.any():
            self._keeps_input[name] = bool((scratch == x).all())
        return output

    def forward(self, x: Array) -> Array:
        return self._apply("matvec", x)

    def adjoint(self, v: Array) -> Array:
        return self._apply("rmatvec", v)

    def signature(self) -> Hashable:
        return id(self.operator)


class Derivative(Leaf):
    """A `FirstDerivative` or `SecondDerivative`."""

    explicit = True

    def __init__(self, operator: Any) -> None:
        super().__init__(operator)
        self._dims = tuple(map(int, operator.dims))
        self._axis = int(operator.axis)
        self._sampling = float(operator.sampling)
        # Assigning to `kind` or `order` changes nothing; the bound product tells the truth.
        self._scheme = operator._hmatvec.__name__.removeprefix("_matvec_")

    def signature(self) -> Hashable:
        settings = self._dims, self._axis, self._sampling, self._scheme, self.operator.edge
        return id(self.operator), settings

    def _apply(self, name: str, x: Array) -> Array:
        stencil = self.stencil()
        if stencil is None:
            return super()._apply(name, x)
        # The host's product transposes the array and rounds to its own dtype.
        return stencil.differences[0].apply(x.reshape(self._dims), name == "rmatvec").ravel()

    def stencil(self) -> Stencil | None:
        if type(self.operator) is pylops.SecondDerivative or self._scheme.startswith("centered"):
            return None
        forward, length = self._scheme == "forward", self._dims[self._axis]
        difference = Difference(self._axis, forward, 1 / self._sampling, length)
        return Stencil(self._dims, (difference,))

    def matrix(self) -> Any:
        length = self._dims[self._axis]
        order = {"order": 5} if self._scheme == "centered5" else {}
        line = type(self.operator)(
            length, -1, self._sampling, self._scheme.rstrip("35"), self.operator.edge, **order
        )
        # Columns further apart than the band do not overlap, so one comb reads many.
        period = 2 * _REACH + 1
        rows = np.arange(length)
        combs = np.array([line.matvec((rows % period == k) * 1.0) for k in range(period)])
        columns = rows[:, None] + np.arange(-_REACH, _REACH + 1)
        values = combs[columns % period, rows[:, None]]
        stored = values != 0
        starts = np.concatenate([[0], np.cumsum(stored.sum(axis=1))])
        band = sp.csr_array((values[stored], columns[stored], starts), shape=(length, length))
        if length == self.shape[0]:
            return band
        before, after = self._dims[: self._axis], self._dims[self._axis + 1 :]
        band = sp.kron(sp.eye_array(math.prod(before)), band, format="csr")
        return sp.kron(band, sp.eye_array(math.prod(after)), format="csr")


def _matrix(source: Any, name: str, copy: bool = False) -> Node:
    entries = sp.csr_array(source) if sp.issparse(source) else as_array(source, name)
    if entries.ndim != 2 or 0 in entries.shape:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, got shape {entries.shape}")
    if entries.dtype.char not in "fdFD":
        entries = entries.astype(complex if is_complex(entries) else float)
    return nodes.Matrix(entries.copy()) if copy else nodes.Matrix(entries, source)


def _diagonal(operator: Any) -> Node:
    if not isinstance(operator.diag, np.ndarray):
        return Leaf(operator)
    diagonal = as_array(np.broadcast_to(operator.diag, operator.dims).flatten(), "the diagonal")
    return _matrix(sp.diags_array(diagonal), "the diagonal", copy=True)


def _scaled(operator: Any) -> Node:
    part, factor = operator.args
    return nodes.Scaled(complex(factor) if np.iscomplexobj(factor) else float(factor), _read(part))


def _power(operator: Any) -> Node:
    part, exponent = operator.args
    identity: Node = nodes.Slice(int(part.shape[1]))
    return reduce(nodes.compose, [_read(part)] * int(exponent), identity)


def _block_diagonal(operator: Any) -> Node:
    parts = [_read(part) for part in operator.ops]
    columns = nodes.consecutive_slices([part.shape[1] for part in parts])
    picks = [nodes.Slice(columns[-1].stop, s.start, s.stop) for s in columns]
    return nodes.Stack([nodes.compose(*pair) for pair in zip(parts, picks, strict=True)])


_READERS: dict[type, Callable[[Any], Node]] = {
    pylops.FirstDerivative: Derivative,
    pylops.SecondDerivative: Derivative,
    pylops.Gradient: lambda op: _read(op.Op),
    pylops.Laplacian: lambda op: _read(op.Op),
    pylops.Block: lambda op: _read(op.Op),
    # Its cache answers for any input that is merely close to a stored one.
    pylops.MemoizeOperator: lambda op: _read(op.Op),
    pylops.Diagonal: _diagonal,
    pylops.Identity: lambda op: nodes.Slice(int(op.shape[0])) if op.mode == "same" else Leaf(op),
    pylops.MatrixMult: lambda op: Leaf(op) if op.reshape else _matrix(op.A, "the matrix"),
    pylops.VStack: lambda op: nodes.Stack([_read(part) for part in op.ops]),
    pylops.HStack: lambda op: nodes.Adjoint(nodes.Stack([nodes.Adjoint(_read(p)) for p in op.ops])),
    # A pick and its padding cost the whole vector, so only a few blocks are worth opening.
    pylops.BlockDiag: lambda op: _block_diagonal(op) if len(op.ops) <= 4 else Leaf(op),
    algebra._ScaledLinearOperator: _scaled,
    algebra._ProductLinearOperator: lambda op: nodes.compose(*map(_read, op.args)),
    algebra._SumLinearOperator: lambda op: nodes.Sum(*map(_read, op.args)),
    algebra._PowerLinearOperator: _power,
    algebra._AdjointLinearOperator: lambda op: nodes.Adjoint(_read(op.args[0])),
}


def _read(operator: Any) -> Node:
    reader = _READERS.get(type(operator))
    pooled = getattr(operator, "nproc", 1) > 1
    if reader is None or pooled or not _PRODUCTS.isdisjoint(vars(operator)):
        return Leaf(operator)
    return reader(operator)


def is_operator(value: Any) -> bool:
    return isinstance(value, pylops.LinearOperator | SciPyOperator)


def is_distributed(value: Any) -> bool:
    """Whether `value` is of a class from pylops-mpi, found without importing it."""
    return any(base.__module__.startswith("pylops_mpi.") for base in type(value).__mro__)


def read_operator(operator: Any, name: str, *, copy: bool = False) -> Node:
    """The tree of a PyLops or SciPy operator, an array or a sparse matrix."""
    if is_operator(operator):
        return _read(operator)
    array = isinstance(operator, np.ndarray | list | tuple) or namespace(operator) is not np
    if array or sp.issparse(operator):
        return _matrix(operator, name, copy)
    if is_distributed(operator):
        raise TypeError(f"{name} is distributed, which only C of the two prox classes may be")
    raise TypeError(
        f"{name} must be a PyLops or SciPy linear operator, an array or a sparse matrix, "
        f"got {type(operator).__name__}"
    )


def domain_shape(operator: Any, node: Node) -> tuple[int, ...]:
    return tuple(map(int, getattr(operator, "dims", node.shape[1:])))


@lru_cache(maxsize=8)
def forward_gradient(dims: tuple[int, ...]) -> Node:
    return _read(pylops.Gradient(dims, kind="forward"))

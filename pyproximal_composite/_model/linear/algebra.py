"""Nodes that are made of others."""

import copy
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Iterator
from operator import attrgetter

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, Namespace, Shape, consecutive_slices, namespace
from .nodes import Node, Slice, is_identity
from .stencil import Stencil, join_stencils
from .taps import Traced


class Combination(Node):
    """A node made of others."""

    def __init__(self, shape: tuple[int, int], *parts: Node) -> None:
        self.shape = shape
        self.parts = parts
        self.explicit = all(part.explicit for part in parts)
        self.has_derivative = any(part.has_derivative for part in parts)
        self.traceable = all(part.traceable for part in parts)
        self.filter_size = max(part.filter_size for part in parts)
        self.has_dense_part = any(part.has_dense_part for part in parts)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def forget(self) -> None:
        for part in self.parts:
            part.forget()

    def prepared(self) -> Node:
        if self.explicit:
            return self
        other = copy.copy(self)
        other.parts = tuple(part.prepared() for part in self.parts)
        return other

    def grids(self) -> Iterator[Shape]:
        for part in self.parts:
            yield from part.grids()

    def matrix(self) -> Matrix | None:
        matrices: list[Matrix] = [part.matrix() if self.explicit else None for part in self.parts]
        if any(matrix is None for matrix in matrices):
            return None
        # Products and sums of single-precision entries must not round.
        return self._combine([m.astype(np.result_type(m.dtype, float)) for m in matrices])

    @abstractmethod
    def _combine(self, matrices: list[Matrix]) -> Matrix: ...


class Scaled(Combination):
    def __init__(self, factor: complex, node: Node) -> None:
        super().__init__(node.shape, node)
        self.factor = factor
        self.range_space = node.range_space

    def forward(self, x: Array) -> Array:
        return self.factor * self.parts[0].forward(x)

    def adjoint(self, v: Array) -> Array:
        return self.parts[0].adjoint(self.factor.conjugate() * v)

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        factor = self.factor.conjugate() if adjoint else self.factor
        return self.parts[0].trace(vector, adjoint).times(np.array(factor))

    def padding(self, xp: Namespace) -> Array:
        return self.parts[0].padding(xp)

    def stencil(self) -> Stencil | None:
        stencil = self.parts[0].stencil()
        if stencil is None or isinstance(self.factor, complex):
            return None
        scaled = (d._replace(coefficient=self.factor * d.coefficient) for d in stencil.differences)
        return Stencil(stencil.dims, tuple(scaled))

    def factors(self) -> list[Matrix] | None:
        chain = self.parts[0].factors()
        return chain and [*chain[:-1], self.factor * chain[-1]]

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        return self.factor * matrices[0]


class Product(Combination):
    def __init__(self, outer: Node, inner: Node) -> None:
        super().__init__((outer.shape[0], inner.shape[1]), outer, inner)

    def forward(self, x: Array) -> Array:
        return self.parts[0].forward(self.parts[1].forward(x))

    def adjoint(self, v: Array) -> Array:
        return self.parts[1].adjoint(self.parts[0].adjoint(v))

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        first, second = self.parts if adjoint else self.parts[::-1]
        return second.trace(first.trace(vector, adjoint), adjoint)

    def padding(self, xp: Namespace) -> Array:
        outer, inner = self.parts
        rows = outer.padding(xp)
        return rows | outer.reached_from(inner.padding(xp)) if inner.has_derivative else rows

    def factors(self) -> list[Matrix] | None:
        chain = self.parts[0].factors()
        inner = self.parts[1].matrix() if chain else None
        return [chain[0] @ inner, *chain[1:]] if chain and sp.issparse(inner) else None

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        outer, inner = matrices
        # A product of thin factors may need far more memory than the factors do.
        if sp.issparse(outer) and sp.issparse(inner):
            entries = np.diff(outer.tocsc().indptr) @ np.diff(inner.tocsr().indptr).astype(float)
        else:
            entries = self.shape[0] * self.shape[1]
        return outer @ inner if entries <= 10 * (outer.size + inner.size) + 1e6 else None


def _cancelled(outer: Node, inner: Node) -> Node | None:
    """Return the product without an identity, or the blocks that a slice would throw away."""
    if isinstance(inner, Scaled) and is_identity(inner.parts[0]) and not inner.factor.imag:
        return Scaled(inner.factor, outer)
    if isinstance(outer, Slice) and isinstance(inner, Stack):
        return inner.between(outer.where)
    if isinstance(outer, Slice) and isinstance(inner, Slice):
        start = inner.where.start + outer.where.start
        return Slice(inner.shape[1], start, start + outer.shape[0])
    if isinstance(outer, Product) and isinstance(outer.parts[1], Slice):
        rest = _cancelled(outer.parts[1], inner)
        return rest and compose(outer.parts[0], rest)
    return None


def compose(outer: Node | None, inner: Node) -> Node:
    if outer is None or is_identity(outer):
        return inner
    return outer if is_identity(inner) else _cancelled(outer, inner) or Product(outer, inner)


class Sum(Combination):
    def __init__(self, first: Node, second: Node) -> None:
        super().__init__(first.shape, first, second)

    def forward(self, x: Array) -> Array:
        return self.parts[0].forward(x).copy() + self.parts[1].forward(x)

    def adjoint(self, v: Array) -> Array:
        return self.parts[0].adjoint(v).copy() + self.parts[1].adjoint(v)

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        parts = (part.trace(vector, adjoint) for part in self.parts)
        return vector.summed(item for part in parts for item in part.fields.items())

    def padding(self, xp: Namespace) -> Array:
        return self.parts[0].padding(xp) | self.parts[1].padding(xp)

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        return matrices[0] + matrices[1]


class Adjoint(Combination):
    def __init__(self, node: Node) -> None:
        super().__init__((node.shape[1], node.shape[0]), node)

    def forward(self, x: Array) -> Array:
        return self.parts[0].adjoint(x)

    def adjoint(self, v: Array) -> Array:
        return self.parts[0].forward(v)

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        return self.parts[0].trace(vector, not adjoint)

    def padding(self, xp: Namespace) -> Array:
        part = self.parts[0]
        rows = super().padding(xp)
        if isinstance(part, Adjoint):
            return part.parts[0].padding(xp)
        # Operators side by side are read as the adjoint of a stack of adjoints.
        for block in part.parts if isinstance(part, Stack) else ():
            rows = rows | Adjoint(block).padding(xp)
        return rows

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        return matrices[0].T.conj()


def stack_matrices(matrices: list[Matrix]) -> Matrix:
    """Stack matrices, as a dense one if a quarter or more of the entries are stored."""
    entries = sum(matrix.shape[0] * matrix.shape[1] for matrix in matrices)
    if 4 * sum(matrix.size for matrix in matrices) < entries:
        return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")
    return np.vstack([m.toarray() if sp.issparse(m) else m for m in matrices])


class Stack(Combination):
    """Operators on one domain, their outputs joined."""

    def __init__(self, parts: list[Node]) -> None:
        self._rows = consecutive_slices([part.shape[0] for part in parts])
        super().__init__((self._rows[-1].stop, parts[0].shape[1]), *parts)

    def between(self, where: slice) -> Node | None:
        """Return the blocks that give these rows, or None if that would cut one."""
        start = attrgetter("start")
        first = bisect_left(self._rows, where.start, key=start)
        last = bisect_left(self._rows, where.stop, key=start)
        if first == last or (self._rows[first].start, self._rows[last - 1].stop) != (
            where.start,
            where.stop,
        ):
            return None
        return self.parts[first] if last == first + 1 else Stack(list(self.parts[first:last]))

    def forward(self, x: Array) -> Array:
        if not isinstance(x, np.ndarray):
            return namespace(x).concatenate([part.forward(x) for part in self.parts])
        # Each output is stored at once, since parts may share a buffer.
        joined = np.empty(self.shape[0], x.dtype)
        for part, rows in zip(self.parts, self._rows, strict=True):
            output = part.forward(x)
            if output.dtype.kind == "c":
                joined = joined.astype(np.result_type(joined, np.complex64), copy=False)
            joined[rows] = output
        return joined

    def adjoint(self, v: Array) -> Array:
        summed = self.parts[0].adjoint(v[self._rows[0]]).copy()
        for part, rows in zip(self.parts[1:], self._rows[1:], strict=True):
            back = part.adjoint(v[rows])
            if back.dtype == summed.dtype:
                summed += back
            else:
                summed = summed + back
        return summed

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        parts = (
            part.trace(vector.between(rows.start, rows.stop), True)
            if adjoint
            else part.trace(vector, False).moved(rows.start)
            for part, rows in zip(self.parts, self._rows, strict=True)
        )
        return vector.summed(item for part in parts for item in part.fields.items())

    def padding(self, xp: Namespace) -> Array:
        return xp.concatenate([part.padding(xp) for part in self.parts])

    def stencil(self) -> Stencil | None:
        return join_stencils([part.stencil() for part in self.parts])

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        return stack_matrices(matrices)

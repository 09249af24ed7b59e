"""A linear operator as a tree, so that its structure can be read and its parts applied."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import (
    Array,
    Matrix,
    Namespace,
    Shape,
    consecutive_slices,
    matvec,
    namespace,
)
from ..._backends.space import Space
from ..._backends.transfer import Portable, to_numpy


class Difference(NamedTuple):
    """``coefficient`` times a one-sided difference along `axis`, zero where it has no pair."""

    axis: int
    forward: bool
    coefficient: float
    #: Samples along the axis, over all processes.
    length: int

    def apply(self, grid: Array, adjoint: bool) -> Array:
        head, tail = ((slice(None),) * self.axis + (s,) for s in (slice(-1), slice(1, None)))
        paired = head if self.forward else tail
        if not isinstance(grid, np.ndarray):
            xp, edge = namespace(grid), (1, 1) if adjoint else (0, 1) if self.forward else (1, 0)
            widths = [edge if axis == self.axis else (0, 0) for axis in range(grid.ndim)]
            if adjoint:
                return -self.coefficient * xp.diff(xp.pad(grid[paired], widths), axis=self.axis)
            return self.coefficient * xp.pad(grid[tail] - grid[head], widths)
        output = np.zeros_like(grid)
        if adjoint:
            output[tail] = grid[paired]
            output[head] -= grid[paired]
        else:
            np.subtract(grid[tail], grid[head], out=output[paired])
        if self.coefficient != 1:
            output *= self.coefficient
        return output


class Stencil(NamedTuple):
    """A stack of one-sided differences on one grid."""

    dims: Shape
    differences: tuple[Difference, ...]

    @property
    def norm(self) -> float:
        """The operator norm, or a bound on it if an axis has differences of both kinds."""
        gains = (
            d.coefficient * math.sin(math.pi / 2 * (1 - 1 / d.length)) for d in self.differences
        )
        return 2 * math.hypot(*gains)


class Node(ABC):
    """A real-linear map on flat vectors. Never write to what a product returns."""

    shape: tuple[int, int]
    #: Where its output lives, if not where its input does.
    range_space: Space | None = None
    #: Whether it is built of matrices and stencils alone, so that its adjoint is right.
    explicit = False
    #: Whether a derivative is part of it, so that it may have `padding`.
    has_derivative = False

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, v: Array) -> Array: ...

    @abstractmethod
    def signature(self) -> Hashable:
        """Return a value that changes when the parameters that were read change."""

    def stencil(self) -> Stencil | None:
        return None

    def matrix(self) -> Matrix | None:
        """Return the dense or sparse matrix if the structure gives it, else None."""
        return None

    def forget(self) -> None:  # noqa: B027
        """Drop whatever earlier products have shown, because the operator has changed."""

    def padding(self, xp: Namespace) -> Array:
        """Mark the rows into which a derivative's padding goes. They need not be zero."""
        return xp.zeros(self.shape[0], bool)

    def reached_from(self, columns: Array) -> Array:
        """Mark the rows that have an entry in the marked columns."""
        xp = namespace(columns)
        return xp.not_equal(self.forward(xp.asarray(_fingerprint_probe(columns.size)) * columns), 0)


@lru_cache(maxsize=8)
def _fingerprint_probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, size)


class Stored(Node):
    """A two-dimensional array or a sparse matrix."""

    explicit = True

    def __init__(self, entries: Matrix, source: object = None) -> None:
        self.entries = entries
        #: The user's object, which `entries` may be a view of.
        self._source = source
        self.shape = entries.shape
        self._transpose = entries.T
        self._dense = None if sp.issparse(entries) else Portable(entries)

    def _apply(self, transposed: bool, x: Array) -> Array:
        matrix = self._transpose if transposed else self.entries
        if self._dense is None:
            on_numpy = isinstance(x, np.ndarray)
            return matvec(matrix, x) if on_numpy else namespace(x).asarray(matrix @ to_numpy(x))
        if type(x) is not type(matrix):
            matrix = self._dense.beside(x).T if transposed else self._dense.beside(x)
        return matvec(matrix, x)

    def forward(self, x: Array) -> Array:
        return self._apply(False, x)

    def adjoint(self, v: Array) -> Array:
        if self.entries.dtype.kind == "c":
            return self._apply(True, v.conj()).conj()
        return self._apply(True, v)

    def signature(self) -> Hashable:
        probe = namespace(self.entries).asarray(_fingerprint_probe(self.shape[1]))
        with np.errstate(invalid="ignore"):
            image = to_numpy(matvec(self.entries, probe))
        return id(self._source), self.shape, hash(image.tobytes())

    def matrix(self) -> Matrix | None:
        return self.entries if self._dense is None else to_numpy(self.entries)


class Slice(Node):
    """The entries from `start` to `stop` of a vector of `size` entries."""

    explicit = True

    def __init__(self, size: int, start: int = 0, stop: int | None = None) -> None:
        self._start, self._stop = start, size if stop is None else stop
        self.shape = (self._stop - start, size)
        self.whole = self.shape[0] == size

    def forward(self, x: Array) -> Array:
        return x if self.whole else x[self._start : self._stop]

    def adjoint(self, v: Array) -> Array:
        return v if self.whole else namespace(v).pad(v, (self._start, self.shape[1] - self._stop))

    def signature(self) -> Hashable:
        return self.shape, self._start

    def matrix(self) -> Matrix | None:
        return sp.eye_array(*self.shape, k=self._start, format="csr")


def is_identity(node: Node | None) -> bool:
    return node is None or (isinstance(node, Slice) and node.whole)


class Combination(Node):
    """A node made of others."""

    def __init__(self, shape: tuple[int, int], *parts: Node) -> None:
        self.shape = shape
        self.parts = parts
        self.explicit = all(part.explicit for part in parts)
        self.has_derivative = any(part.has_derivative for part in parts)

    def forget(self) -> None:
        for part in self.parts:
            part.forget()

    def signature(self) -> Hashable:
        return type(self).__name__, *(part.signature() for part in self.parts)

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

    def signature(self) -> Hashable:
        return self.factor, super().signature()

    def padding(self, xp: Namespace) -> Array:
        return self.parts[0].padding(xp)

    def stencil(self) -> Stencil | None:
        stencil = self.parts[0].stencil()
        if stencil is None or isinstance(self.factor, complex):
            return None
        scaled = (d._replace(coefficient=self.factor * d.coefficient) for d in stencil.differences)
        return Stencil(stencil.dims, tuple(scaled))

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        return self.factor * matrices[0]


class Product(Combination):
    def __init__(self, outer: Node, inner: Node) -> None:
        super().__init__((outer.shape[0], inner.shape[1]), outer, inner)

    def forward(self, x: Array) -> Array:
        return self.parts[0].forward(self.parts[1].forward(x))

    def adjoint(self, v: Array) -> Array:
        return self.parts[1].adjoint(self.parts[0].adjoint(v))

    def padding(self, xp: Namespace) -> Array:
        outer, inner = self.parts
        rows = outer.padding(xp)
        return rows | outer.reached_from(inner.padding(xp)) if inner.has_derivative else rows

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        outer, inner = matrices
        # A product of thin factors may need far more memory than the factors do.
        if sp.issparse(outer) and sp.issparse(inner):
            entries = np.diff(outer.tocsc().indptr) @ np.diff(inner.tocsr().indptr).astype(float)
        else:
            entries = self.shape[0] * self.shape[1]
        return outer @ inner if entries <= 10 * (outer.size + inner.size) + 1e6 else None


def compose(outer: Node | None, inner: Node) -> Node:
    if outer is None or is_identity(outer):
        return inner
    return outer if is_identity(inner) else Product(outer, inner)


class Sum(Combination):
    def __init__(self, first: Node, second: Node) -> None:
        super().__init__(first.shape, first, second)

    def forward(self, x: Array) -> Array:
        return self.parts[0].forward(x).copy() + self.parts[1].forward(x)

    def adjoint(self, v: Array) -> Array:
        return self.parts[0].adjoint(v).copy() + self.parts[1].adjoint(v)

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

    def padding(self, xp: Namespace) -> Array:
        part, rows = self.parts[0], super().padding(xp)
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

    def padding(self, xp: Namespace) -> Array:
        return xp.concatenate([part.padding(xp) for part in self.parts])

    def stencil(self) -> Stencil | None:
        return join_stencils([part.stencil() for part in self.parts])

    def _combine(self, matrices: list[Matrix]) -> Matrix:
        return stack_matrices(matrices)


def join_stencils(stencils: list[Stencil | None]) -> Stencil | None:
    """Return one stencil for a stack, if all are stencils on the same grid."""
    known = [stencil for stencil in stencils if stencil is not None]
    if len(known) < len(stencils) or len({stencil.dims for stencil in known}) != 1:
        return None
    return Stencil(known[0].dims, tuple(d for stencil in known for d in stencil.differences))

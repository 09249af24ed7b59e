"""A linear operator as a tree, so that its structure can be read and its parts applied."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, Namespace, Shape, columns_of, matvec, namespace
from ..._backends.space import Space
from ..._backends.transfer import Portable, to_numpy
from .coefficients import NotLocal
from .saved_product import positive_probe
from .stencil import Stencil
from .taps import Traced


class Node(ABC):
    """A real-linear map on flat vectors. Never write to what a product returns.

    A node equals only itself, unless it is cheap enough to be built anew for each model.
    """

    shape: tuple[int, int]
    #: Where its output lives, if not where its input does.
    range_space: Space | None = None
    #: Whether it is built of matrices and stencils alone, so that its adjoint is right.
    explicit = False
    #: Whether a derivative is part of it, so that it may have `padding`.
    has_derivative = False
    #: Whether it has a `trace` of its own. If not, only its matrix can show that it is local.
    traceable = True
    #: Whether a dense matrix is part of it.
    has_dense_part = False
    #: The taps of the longest filter among its parts, as a hint that spares tracing it.
    filter_size = 1

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, v: Array) -> Array: ...

    def stencil(self) -> Stencil | None:
        return None

    def matrix(self) -> Matrix | None:
        """Return the dense or sparse matrix if the structure gives it, else None."""
        return None

    def prepared(self) -> "Node":
        """Return the map as it is now, in a form for many products. It sees no later change."""
        return self

    def factors(self) -> list[Matrix] | None:
        """Return better-conditioned sparse matrices that give it if applied in turn, or None."""
        return None

    def stable_forward(self, x: Array) -> Array:
        """Return the product by way of the `factors`, whose rounding errors do not add up."""
        factors = self.factors()
        return (
            reduce(lambda c, factor: Stored(factor).forward(c), factors, x)
            if factors
            else self.forward(x)
        )

    def dense(self) -> Array:
        """Return the matrix, by one product for each column."""
        return columns_of(self.forward, self.shape[1])

    def grids(self) -> Iterator[Shape]:
        """Yield the shapes of the arrays that its parts work on."""
        yield from ()

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        """Return the taps of its product with `vector`, or raise `NotLocal`."""
        raise NotLocal

    def forget(self) -> None:  # noqa: B027
        """Drop whatever earlier products have shown, because the operator has changed."""

    def padding(self, xp: Namespace) -> Array:
        """Mark the rows into which a derivative's padding goes. They need not be zero."""
        return xp.zeros(self.shape[0], bool)

    def reached_from(self, columns: Array) -> Array:
        """Mark the rows that have an entry in the marked columns."""
        xp = namespace(columns)
        return xp.not_equal(self.forward(xp.asarray(positive_probe(columns.size)) * columns), 0)


class Stored(Node):
    """A two-dimensional array or a sparse matrix."""

    explicit = True
    traceable = False

    def __init__(self, entries: Matrix, factors: Callable[[], list[Matrix]] | None = None) -> None:
        self.entries = entries
        self._factors = factors
        self.shape = entries.shape
        self._transpose = entries.T
        self.has_dense_part = not sp.issparse(entries)
        self._dense = Portable(entries) if self.has_dense_part else None

    def factors(self) -> list[Matrix] | None:
        return self._factors() if self._factors else None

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

    def matrix(self) -> Matrix | None:
        return self.entries if self._dense is None else to_numpy(self.entries)


class Slice(Node):
    """The entries from `start` to `stop` of a vector of `size` entries."""

    explicit = True

    def __init__(self, size: int, start: int = 0, stop: int | None = None) -> None:
        self._start = start
        self._stop = size if stop is None else stop
        self.shape = (self._stop - start, size)
        self.whole = self.shape[0] == size
        self.where = slice(start, self._stop)

    def __eq__(self, other: object) -> bool:
        return type(other) is Slice and (self.shape, self._start) == (other.shape, other._start)

    def forward(self, x: Array) -> Array:
        return x if self.whole else x[self._start : self._stop]

    def adjoint(self, v: Array) -> Array:
        return v if self.whole else namespace(v).pad(v, (self._start, self.shape[1] - self._stop))

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        return vector.moved(self._start) if adjoint else vector.between(self._start, self._stop)

    def matrix(self) -> Matrix | None:
        return sp.eye_array(*self.shape, k=self._start, format="csr")


def is_identity(node: Node | None) -> bool:
    return node is None or (isinstance(node, Slice) and node.whole)

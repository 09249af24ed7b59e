"""A linear operator as a tree, so that its structure can be read and its parts applied."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, Namespace, Shape, matvec, namespace
from ..._backends.space import Space
from ..._backends.transfer import Portable, to_numpy
from .coefficients import NotLocal
from .stencil import Stencil
from .taps import Traced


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
        self._start = start
        self._stop = size if stop is None else stop
        self.shape = (self._stop - start, size)
        self.whole = self.shape[0] == size

    def forward(self, x: Array) -> Array:
        return x if self.whole else x[self._start : self._stop]

    def adjoint(self, v: Array) -> Array:
        return v if self.whole else namespace(v).pad(v, (self._start, self.shape[1] - self._stop))

    def signature(self) -> Hashable:
        return self.shape, self._start

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        return vector.moved(self._start) if adjoint else vector.between(self._start, self._stop)

    def matrix(self) -> Matrix | None:
        return sp.eye_array(*self.shape, k=self._start, format="csr")


def is_identity(node: Node | None) -> bool:
    return node is None or (isinstance(node, Slice) and node.whole)

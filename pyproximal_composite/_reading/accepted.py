"""The types of the arguments that users may pass."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike

from .._backends.arrays import Array, DType


class HasProx(Protocol):
    def prox(self, x: Array, tau: float, /) -> Array: ...


class HasProxdual(Protocol):
    def proxdual(self, x: Array, tau: float, /) -> Array: ...


class HasProducts(Protocol):
    """A linear operator of PyLops, pylops-mpi or SciPy."""

    shape: tuple[int, int]
    dtype: DType

    def matvec(self, x: Array, /) -> Array: ...

    def rmatvec(self, x: Array, /) -> Array: ...


class Sparse(Protocol):
    def toarray(self) -> Array: ...


class Distributed(Protocol):
    """An array of pylops-mpi."""

    def asarray(self) -> Array: ...


#: A PyProximal operator, a `MonotoneOperator`, or the user's own class with a prox.
FunctionLike: TypeAlias = HasProx | HasProxdual
OperatorLike: TypeAlias = HasProducts | Sparse | ArrayLike
#: A number, or an array of NumPy, CuPy, JAX, pandas or pylops-mpi.
Numbers: TypeAlias = ArrayLike | Distributed

Functions: TypeAlias = FunctionLike | Sequence[FunctionLike]
Operators: TypeAlias = OperatorLike | Sequence[OperatorLike]
Offsets: TypeAlias = Numbers | Sequence[Numbers | None] | None
Norms: TypeAlias = float | Sequence[float | None] | None

"""Flat vectors of NumPy, CuPy or JAX, and the few operations that differ between them."""

from collections.abc import Callable
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pylops.utils.backend import get_array_module
from scipy.linalg.blas import dgemv

#: CuPy and JAX arrays follow NumPy's interface, so its type stands for all three.
Array: TypeAlias = NDArray[Any]
#: One real number for all entries, or one for each.
Values: TypeAlias = Array | float
#: The same, where complex numbers are allowed.
Constant: TypeAlias = Array | complex
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
#: A dense array or one of SciPy's sparse matrices, for which SciPy ships no types.
Matrix: TypeAlias = Any
VectorMap: TypeAlias = Callable[[Array], Array]

EPS = float(np.finfo(np.float64).eps)
_BLAS_THREADING_SIZE = 8192
_BLOCK = 256
#: A sum in single precision that is smaller, or larger than the inverse, may have lost terms.
_SAFE_SUM = 1e-25


class Namespace(Protocol):
    """A module with NumPy's functions."""

    ndarray: type[Array]
    fft: Any
    linalg: Any

    def __getattr__(self, name: str) -> Callable[..., Array]: ...


def namespace(array: object) -> Namespace:
    """Return the module that `array` belongs to."""
    on_numpy = isinstance(array, np.ndarray | float | int)
    return cast(Namespace, np if on_numpy else get_array_module(array))


def is_foreign(array: object) -> bool:
    """Say whether this is an array of CuPy or JAX."""
    return namespace(array).ndarray is not np.ndarray


def is_complex(array: object) -> bool:
    dtype = getattr(array, "dtype", None)
    return isinstance(array, complex) if dtype is None else bool(dtype.kind == "c")


@cache
def epsilon(dtype: DType) -> float:
    return max(float(np.finfo(dtype).eps), EPS)


def complex_dtype(dtype: DTypeLike) -> DType:
    return np.result_type(dtype, np.complex64)


def all_finite(array: Constant) -> bool:
    return bool(namespace(array).isfinite(array).all())


def _in_blocks(a: Array, b: Array) -> float:
    """Add up short runs in single precision, which errs no more than the entries do."""
    end = a.size - a.size % _BLOCK
    runs = np.einsum("ij,ij->i", a[:end].reshape(-1, _BLOCK), b[:end].reshape(-1, _BLOCK))
    return float(runs.sum(dtype=np.float64) + a[end:].astype(np.float64) @ b[end:])


def inner(a: Array, b: Array) -> float:
    """Return ``Re <a, b>`` over this process's entries, summed in double precision on NumPy."""
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return float(namespace(a).vdot(a, b).real)
    if a.size < _BLAS_THREADING_SIZE and a.dtype.char in "dD":
        return float(np.vdot(a, b).real)
    # einsum does not use BLAS, whose spinning threads would compete with those of our kernels.
    if a.dtype == b.dtype and a.flags.c_contiguous and b.flags.c_contiguous:
        a, b = a.view(a.real.dtype), b.view(a.real.dtype)
        if a.dtype.char == "f" and _SAFE_SUM < abs(quick := _in_blocks(a, b)) < 1 / _SAFE_SUM:
            return quick
    if is_complex(a) and is_complex(b):
        return inner(a.real, b.real) + inner(a.imag, b.imag)
    return float(np.einsum("i,i->", a.real, b.real, dtype=np.float64))


def total(array: Array) -> float:
    """Add up this process's entries, in double precision on NumPy."""
    return float(array.sum(dtype=np.float64) if isinstance(array, np.ndarray) else array.sum())


def matvec(matrix: Matrix, x: Array) -> Array:
    """Return ``matrix @ x``, computed by the BLAS that SciPy's factorisations use.

    NumPy ships its own BLAS, and two pools of spinning threads slow each other tenfold.
    """
    double = type(matrix) is type(x) is np.ndarray and matrix.dtype.char == x.dtype.char == "d"
    if double and matrix.flags.c_contiguous:
        return cast(Array, dgemv(1.0, matrix.T, x, trans=1))
    return cast(Array, dgemv(1.0, matrix, x) if double and matrix.flags.forc else matrix @ x)


def columns_of(product: VectorMap, count: int) -> Array:
    """Return the matrix of a map on NumPy vectors of `count` entries."""
    return np.column_stack([np.array(product(unit)) for unit in np.eye(count)])


def subtract(a: Array, b: Array, out: Array) -> Array:
    """Return ``a - b``. It is written to `out` only if that is a NumPy array."""
    return np.subtract(a, b, out=out) if isinstance(out, np.ndarray) else a - b


def consecutive_slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

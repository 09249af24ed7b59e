"""Flat vectors of any supported array library, and reductions over them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from pylops.utils.backend import get_array_module
from scipy.linalg.blas import dgemv

#: A NumPy, CuPy or JAX array. The three share no static type.
Array: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)
_BLAS_THREADING_SIZE = 8192


def namespace(array: Array) -> Any:
    """The NumPy-like module that `array` belongs to."""
    return np if isinstance(array, np.ndarray | float | int) else get_array_module(array)


def is_complex(array: Array) -> bool:
    dtype = getattr(array, "dtype", None)
    return isinstance(array, complex) if dtype is None else dtype.kind == "c"


def epsilon(dtype: Any) -> float:
    return max(float(np.finfo(dtype).eps), EPS)


def complex_dtype(dtype: Any) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def all_finite(array: Array) -> bool:
    return bool(namespace(array).isfinite(array).all())


def inner(a: Array, b: Array) -> float:
    """``Re <a, b>`` over this process's entries, summed in double precision on NumPy."""
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return float(namespace(a).vdot(a, b).real)
    if a.size < _BLAS_THREADING_SIZE and a.dtype.char in "dD":
        return float(np.vdot(a, b).real)
    # einsum keeps clear of BLAS, whose spinning threads would compete with the kernels'.
    if is_complex(a) and is_complex(b):
        return inner(a.real, b.real) + inner(a.imag, b.imag)
    return float(np.einsum("i,i->", a.real, b.real, dtype=np.float64))


def total(array: Array) -> float:
    """Sum of this process's entries, in double precision on NumPy."""
    return float(array.sum(dtype=np.float64) if isinstance(array, np.ndarray) else array.sum())


def matvec(matrix: Any, x: Array) -> Array:
    """``matrix @ x``, on the BLAS that SciPy's factorisations use.

    NumPy ships another copy, and two pools of spinning threads slow each other tenfold.
    """
    if type(matrix) is type(x) is np.ndarray and matrix.dtype.char == x.dtype.char == "d":
        if matrix.flags.c_contiguous:
            return dgemv(1.0, matrix.T, x, trans=1)
        if matrix.flags.f_contiguous:
            return dgemv(1.0, matrix, x)
    return matrix @ x


def subtract(a: Array, b: Array, out: Array) -> Array:
    """``a - b``, written to `out` if that is a NumPy array. Use the return value."""
    return np.subtract(a, b, out=out) if isinstance(out, np.ndarray) else a - b


class Space:
    """Reductions over vectors that one process holds whole.

    The subclass for vectors scattered over MPI ranks makes each of them global.
    """

    rank = 0
    ranks = 1
    #: Whether each rank holds different entries.
    scattered = False

    def sum(self, local: Any) -> Any:
        return local

    def max(self, local: float) -> float:
        return local

    def dot(self, a: Array, b: Array) -> float:
        return self.sum(inner(a, b))

    def norm(self, a: Array) -> float:
        return math.sqrt(self.dot(a, a))

    def finite(self, a: Array) -> bool:
        return not self.max(float(not all_finite(a)))

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block without communication; if it raises on one rank, it raises on all."""
        yield

    def swap_halos(self, first: Array, last: Array) -> tuple[Array | None, Array | None]:
        """Send edges to the neighbouring ranks; return what those before and after sent."""
        return None, None


SERIAL = Space()


@cache
def recycle_large_arrays() -> None:
    """Have the C allocator reuse freed arrays of a few megabytes.

    glibc hands such blocks back to the system, and faulting them in again takes a third of a
    solve. It stops doing so for sizes up to the largest block that it has seen freed.
    """
    np.empty(2**24 + 2**23, np.uint8)

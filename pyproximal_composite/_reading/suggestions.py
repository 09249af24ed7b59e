"""The shape and the dtype that a problem suggests for ``x``, when nothing else gives them."""

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from .._backends.arrays import Array, DType, Namespace, Shape, complex_dtype, is_complex, namespace
from .._backends.tensors import is_learnt, value_of
from .._model.model import Model
from .classes import is_instance
from .inputs import as_array

#: The attributes under which functions hold data, other arrays, and other functions.
_DATA = ("b", "g", "center", "counts")
_ARRAYS = (*_DATA, "lower", "upper", "v", "q", "sigma")
_FUNCTIONS = ("f", "g", "ops")


def _members(value: Any) -> list[Any]:
    many = isinstance(value, list | tuple) and any(hasattr(item, "prox") for item in value)
    return list(value) if many else [value]


def _shapes(value: Any) -> Iterator[Shape]:
    if not (hasattr(value, "prox") or hasattr(value, "proxdual")):
        if np.ndim(value) and not callable(value):
            yield np.shape(value)
        return
    operator = next(
        (op for name in ("C", "Op", "Q", "A") if (op := getattr(value, name, None)) is not None),
        None,
    )
    operator = (
        operator[0]
        if isinstance(operator, list | tuple) and hasattr(operator[0], "shape")
        else operator
    )
    dims = getattr(value, "dims", getattr(value, "dim", None))
    if hasattr(value, "_statement"):
        yield value._statement.dims
    elif operator is not None:
        yield tuple(np.atleast_1d(getattr(operator, "dims", np.shape(operator)[1:])).tolist())
    elif dims is not None and np.all(dims):
        yield tuple(np.atleast_1d(dims).tolist())
    elif getattr(value, "nx", None) is not None:
        yield (int(value.nx),)
    else:
        # A weight of L21 stands for a group, so it does not tell how many entries there are.
        unsized = {"sigma"} if is_instance(value, "L21") else set()
        for name in {*_ARRAYS, *_FUNCTIONS} - unsized:
            for member in _members(getattr(value, name, None)):
                yield from _shapes(member)
        if isinstance(size := getattr(value, "n", None), int):
            yield (size,)


def natural_shape(*parts: object) -> Shape | None:
    """Return the largest shape that any of these functions or arrays has, or None."""
    shapes = (shape for part in parts for member in _members(part) for shape in _shapes(member))
    return max(shapes, key=lambda shape: (math.prod(shape), len(shape), shape), default=None)


def _data(value: Any) -> Iterator[Array]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _data(item)
    elif hasattr(value, "prox"):
        yield from _data([getattr(value, name, None) for name in {*_DATA, *_FUNCTIONS}])
    elif is_learnt(value):
        yield from _data(as_array(value_of(value), "a parameter"))
    elif getattr(value, "ndim", 0) and isinstance(dtype := getattr(value, "dtype", None), np.dtype):
        yield from [value] * (dtype.kind in "fc")


def _is_complex(model: Model) -> bool:
    """Say whether the data or an operator make ``x`` complex, and no bound keeps it real."""
    pieces = model.pieces()
    if any(piece.function.real_only for piece in pieces):
        return False
    probe = np.cos(2.4 * np.arange(model.size))
    for piece in pieces:
        node = piece.operator
        rows = piece.function.complex_parameters or (node and is_complex(node.forward(probe)))
        # The adjoint of a real FFT is real, and so is its x.
        if rows and (node is None or is_complex(node.adjoint(np.full(node.shape[0], 1 + 1j)))):
            return True
    return False


def precision_of(*parts: object) -> DType:
    """Return single precision if all arrays of data have it, and else double."""
    found = [array.dtype for array in _data(parts)]
    single = bool(found) and all(np.finfo(dtype).bits <= 32 for dtype in found)
    return np.dtype(np.float32 if single else float)


def natural_library(*parts: object) -> Namespace:
    """Return CuPy if an array of data belongs to it. JAX's are solved far faster in NumPy."""
    libraries = map(namespace, _data(parts))
    return next((xp for xp in libraries if hasattr(xp, "asnumpy")), cast(Namespace, np))


def natural_dtype(model: Model, *parts: object) -> DType:
    real = precision_of(*parts)
    return complex_dtype(real) if _is_complex(model) else real

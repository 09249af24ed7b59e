"""Checks on the arrays and numbers that users pass, and the way back to their form."""

import copy
import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyproximal_composite._backends.arrays import (
    SERIAL,
    Array,
    Space,
    all_finite,
    is_complex,
    namespace,
)

#: Up to this size single-precision input is solved in double precision, at no real cost.
PROMOTION_SIZE = 2**15


def number(value: Any, name: str, *, zero: bool = False) -> float:
    """`value` as a finite float that is positive, or non-negative if `zero` is allowed."""
    if getattr(value, "size", None) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__}")
    value = float(value)
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        sign = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, got {value}")
    return value


def count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def as_array(value: Any, name: str) -> Array:
    """`value` as a floating array of its own library. It may share memory with `value`."""
    kind = type(value)
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array, whose mask would be ignored; fill it first")
    if isinstance(value, np.ndarray | np.generic | list | tuple | int | float | complex):
        array = np.asarray(value)
    elif any(base.__name__ == "Tracer" for base in kind.__mro__):
        raise TypeError(f"{name} is a traced JAX array; call the prox outside jit, grad and vmap")
    elif namespace(value) is not np:
        array = value
    elif kind.__module__.startswith("pylops_mpi."):
        raise TypeError(f"{name} is distributed, so C must be an operator from pylops-mpi")
    elif hasattr(value, "to_numpy"):
        array = np.asarray(value.to_numpy())
    else:
        raise TypeError(
            f"{name} must be a NumPy, CuPy or JAX array, got {kind.__module__}.{kind.__name__}"
        )
    if array.dtype.kind in "biu":
        return array.astype(float)
    if array.dtype.kind not in "fc":
        raise TypeError(f"{name} must hold numbers of a NumPy type, got dtype {array.dtype}")
    return array


def _local_entries(value: Any) -> Any:
    """This rank's part of a distributed parameter; anything else as it is."""
    if hasattr(value, "distarrays"):
        return np.concatenate([_local_entries(part).ravel() for part in value.distarrays])
    return getattr(value, "local_array", value)


def entries(value: Any, size: int | None, name: str, *, infinite: bool = False) -> Array:
    """A Python scalar, or a flat array of `size` entries (of any size if that is None)."""
    if not isinstance(value, float):
        value = as_array(_local_entries(value), name).ravel()
        if isinstance(value, np.ndarray):
            # Single-precision parameters would round products that the certificate takes as exact.
            value = value.astype(complex if is_complex(value) else float, copy=False)
        if value.size == 1:
            value = value.item()
        elif size is not None and value.size != size:
            raise ValueError(f"{name} has {value.size} entries, but must have 1 or {size}")
    if isinstance(value, float):
        valid = value == value if infinite else math.isfinite(value)
    else:
        valid = not namespace(value).isnan(value).any() if infinite else all_finite(value)
    if not valid:
        raise ValueError(f"{name} is not finite: it holds NaN" + ("" if infinite else " or inf"))
    return value


def check_axes(value: Any, shapes: list[tuple[int, ...]], name: str) -> None:
    """Refuse an array that is one of `shapes` transposed, which flattening would scramble."""
    if getattr(value, "ndim", 0) > 1 and hasattr(value, "shape"):
        given = [n for n in value.shape if n > 1]
        known = [[n for n in shape if n > 1] for shape in shapes]
        if given not in known and sorted(given) in map(sorted, known):
            raise ValueError(f"{name} has shape {value.shape}, with the axes of C in another order")


def anywhere(condition: Any) -> bool:
    """Whether a scalar or entrywise comparison holds at least once."""
    return condition if isinstance(condition, bool) else bool(condition.any())


def step_size(tau: Any, size: int) -> Array:
    """A positive float, or a flat array with one positive step for each entry of the input."""
    if isinstance(tau, bool | str) or tau is None:
        raise TypeError(f"tau must be a positive number or array, got {tau!r}")
    tau = entries(tau, size, "tau")
    if is_complex(tau) or anywhere(tau <= 0):
        raise ValueError("tau must be real and positive")
    if not isinstance(tau, float) and tau.size and bool(tau.min() == tau.max()):
        return float(tau[0])
    return tau


class Layout:
    """The user's array seen as a flat vector, and the way to give results the same form.

    Attributes
    ----------
    flat : array
        The entries in the working precision. Never write to it.
    dtype : numpy.dtype
        The dtype that results must have.
    """

    space: Space = SERIAL

    def __init__(self, value: Any, dims: list[tuple[int, ...]], name: str) -> None:
        array = as_array(value, name)
        size = math.prod(dims[0])
        # A flat `dims` says nothing of the layout, so then any shape of that size will do.
        shaped = [shape for shape in dims if len(shape) > 1]
        if array.size != size or (array.ndim > 1 and shaped and array.shape not in shaped):
            expected = " or ".join(dict.fromkeys(map(str, [(size,), *shaped])))
            raise ValueError(f"{name} has shape {array.shape}, but C expects shape {expected}")
        self._dims, self._shape = dims, array.shape
        self._hold(array.ravel(), size)

    def _hold(self, flat: Array, size: int) -> None:
        self.dtype = flat.dtype
        double = np.finfo(flat.dtype).bits > 32
        if isinstance(flat, np.ndarray) and not double:
            double = size <= PROMOTION_SIZE or not self._squares_fit(flat)
        names = ("complex64", "complex128") if is_complex(flat) else ("float32", "float64")
        self.flat = flat.astype(names[double], copy=False)

    def _squares_fit(self, flat: np.ndarray) -> bool:
        """Whether single precision can hold the squares of typical entries."""
        largest = self.space.max(float(np.abs(flat[:: flat.size // 1021 + 1]).max(initial=0)))
        return largest == 0 or 1e-12 < largest < 1e12

    def restore(self, flat: Array) -> Any:
        """`flat` with the shape, dtype and kind of the user's array."""
        return flat.astype(self.dtype, copy=False).reshape(self._shape)

    def flatten(self, value: Any) -> Array:
        """The inverse of `restore`."""
        return value.ravel()

    def in_double_precision(self) -> "Layout":
        other = copy.copy(self)
        other.flat = self.flat.astype(np.result_type(self.flat.dtype, float))
        return other

    def holding(self, flat: Array) -> "Layout":
        """This layout with other entries, whose dtype its results keep."""
        other = copy.copy(self)
        other.flat, other.dtype = flat, flat.dtype
        return other

    def step_size(self, tau: Any) -> Array:
        check_axes(tau, [*self._dims, self._shape], "tau")
        tau = step_size(tau, self.flat.size)
        if isinstance(tau, float):
            return tau
        return namespace(self.flat).asarray(tau, dtype=self.flat.real.dtype)

    def check(self, pieces: list[Any], term: int | None) -> None:
        """Refuse the pieces of a term, or of g, if they cannot act on this kind of array."""

    def join(self, duals: list[Array]) -> Any:
        """The duals of the terms as the one flat array that a `Result` shows."""
        dual = duals[0] if len(duals) == 1 else namespace(duals[0]).concatenate(duals)
        real = np.finfo(self.dtype).dtype
        return dual.astype(np.result_type(real, "F") if is_complex(dual) else real, copy=False)

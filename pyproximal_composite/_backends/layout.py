"""The user's array seen as a flat vector, and the way to give results the same form."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np

from .arrays import Array, DType, complex_dtype, is_complex, namespace
from .space import SERIAL, Space

#: An array of the kind that the user passed, which may be one of pylops-mpi's untyped classes.
UserArray: TypeAlias = Any
Callback: TypeAlias = Callable[[UserArray], object]
Observer: TypeAlias = Callable[[Array], object]

#: Up to this size, single-precision input is solved in double precision at no real cost.
_PROMOTION_SIZE = 2**15


class Layout:
    """An input that one process holds whole.

    Attributes
    ----------
    flat : array
        The entries in the working precision. Never write to it.
    dtype : numpy.dtype
        The dtype that results must have.
    """

    space: Space = SERIAL

    def __init__(self, array: Array) -> None:
        self.shape = array.shape
        self.dtype = array.dtype
        self.flat = flat = array.ravel()
        if flat.dtype.char != "d" or not flat.dtype.isnative:
            double = np.finfo(flat.dtype).bits > 32
            if isinstance(flat, np.ndarray) and not double:
                double = self.space.sum(flat.size) <= _PROMOTION_SIZE or not self._squares_fit()
            names = ("complex64", "complex128") if is_complex(flat) else ("float32", "float64")
            self.flat = flat.astype(names[double], copy=False)

    @property
    def on_numpy(self) -> bool:
        return type(self.flat) is np.ndarray

    def _squares_fit(self) -> bool:
        """Say whether single precision can hold the squares of typical entries."""
        sample = self.flat[:: self.flat.size // 1021 + 1]
        largest = self.space.max(float(np.abs(sample).max(initial=0)))
        return largest == 0 or 1e-12 < largest < 1e12

    def restore(self, flat: Array) -> UserArray:
        """Give `flat` the shape, dtype and kind of the user's array."""
        flat = flat if flat.dtype is self.dtype else flat.astype(self.dtype, copy=False)
        return flat if len(self.shape) == 1 else flat.reshape(self.shape)

    def flatten(self, value: UserArray) -> Array:
        """Undo `restore`."""
        return namespace(value).ravel(value)

    def holding(self, flat: Array, dtype: DType) -> Self:
        """Return this layout with other entries, for results of another dtype."""
        other = copy.copy(self)
        other.flat = flat
        other.dtype = dtype
        return other

    def in_double_precision(self) -> Self:
        return self.holding(
            self.flat.astype(np.result_type(self.flat, "d"), copy=False), self.dtype
        )

    def join(self, duals: list[Array]) -> UserArray:
        """Put the duals of the terms into the one flat array that a `Result` shows."""
        dual = duals[0] if len(duals) == 1 else namespace(duals[0]).concatenate(duals)
        if dual.dtype == self.dtype:
            return dual
        real = np.finfo(self.dtype).dtype
        return dual.astype(complex_dtype(real) if is_complex(dual) else real, copy=False)

    def observer(self, callback: Callback | None) -> Observer | None:
        """Return what passes each iterate to `callback`, without any auxiliary unknowns."""
        size = self.flat.size
        return None if callback is None else lambda flat: callback(self.restore(flat[:size]))


class Embedded(Layout):
    """The unknowns `inner`, from which `outward` computes the entries of the user's array."""

    def __init__(self, outer: Layout, inner: Array, outward: Callable[[Array], Array]) -> None:
        self.shape = outer.shape
        self.dtype = outer.dtype
        self.flat = inner
        self._outer = outer
        self._outward = outward

    def restore(self, flat: Array) -> UserArray:
        return self._outer.restore(self._outward(flat))

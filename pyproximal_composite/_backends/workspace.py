"""Scratch arrays that a solver reuses from one call to the next."""

import math
from collections.abc import Hashable

import numpy as np

from .arrays import Array, DType, Shape

_CACHE_LINE = 64
#: A larger workspace is given back after each call, since memory then matters more than time.
_KEPT_BYTES = 2**25


class Workspace:
    """Hands out arrays of zeros, which need about `size` bytes in all.

    Fresh memory costs a fault for each page, which can be a third of a short solve. So the arrays
    are cut from one block, and a slot gets the same array every time.
    """

    def __init__(self, size: int) -> None:
        self._keep = 0 < size <= _KEPT_BYTES
        self._free = np.empty(size if self._keep else 0, np.uint8)
        self._arrays: dict[tuple[Hashable, DType], Array] = {}

    def _cut(self, slot: Hashable, shape: Shape, dtype: DType, cleared: bool) -> Array:
        array = self._arrays.get((slot, dtype))
        if array is None or array.shape != shape:
            size = math.prod(shape) * dtype.itemsize
            fits = size + _CACHE_LINE <= self._free.size
            block = self._free if fits else np.zeros(size + _CACHE_LINE, np.uint8)
            # If the array starts on a cache line, no vector load straddles two.
            start = -block.ctypes.data % _CACHE_LINE
            array = block[start : start + size].view(dtype).reshape(shape)
            self._free, cleared = (block[start + size :], cleared) if fits else (self._free, False)
            if self._keep:
                self._arrays[slot, dtype] = array
        if cleared:
            array.fill(0)
        return array

    def zeros(self, slot: Hashable, shape: Shape, dtype: DType) -> Array:
        return self._cut(slot, shape, dtype, cleared=True)

    def converted(self, slot: Hashable, values: Array, dtype: DType) -> Array:
        """Return `values` if they have this dtype, and otherwise a copy that has."""
        if values.dtype == dtype:
            return values
        copy = self._cut(slot, values.shape, dtype, cleared=False)
        copy[:] = values
        return copy


def aligned_zeros(size: int, dtype: DType) -> Array:
    return Workspace(0).zeros(None, (size,), dtype)

"""Moving arrays between libraries. CuPy refuses to compute with an array of NumPy."""

from typing import cast

import numpy as np
from pylops.utils import deps
from pylops.utils.backend import get_module

from .arrays import Array, Constant, Namespace, is_foreign, namespace


def to_numpy(array: Constant) -> Array:
    if is_foreign(array) and hasattr(namespace(array), "asnumpy"):
        return namespace(array).asnumpy(cast(Array, array))
    return np.asarray(array)


def to_library(array: Array, xp: Namespace) -> Array:
    return to_numpy(array) if xp.ndarray is np.ndarray else xp.asarray(array)


def other_library(array: Array) -> Namespace | None:
    """Return the library to try if an operator refuses `array`."""
    if is_foreign(array):
        return cast(Namespace, np)
    return cast(Namespace, get_module("cupy")) if deps.cupy_enabled else None


class Portable:
    """A constant array that is copied once to each library in which it is needed."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self._copies = {namespace(array).ndarray: array}

    def beside(self, x: Array) -> Array:
        """Return the array in the library of `x`."""
        xp = namespace(x)
        if xp.ndarray not in self._copies:
            self._copies[xp.ndarray] = to_library(self._array, xp)
        return self._copies[xp.ndarray]

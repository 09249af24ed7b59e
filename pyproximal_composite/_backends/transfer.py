"""Moving arrays between libraries. CuPy refuses to compute with an array of NumPy."""

from typing import cast

import numpy as np

from .arrays import Array, Constant, Namespace, is_foreign, namespace


def to_numpy(array: Constant) -> Array:
    if is_foreign(array) and hasattr(namespace(array), "asnumpy"):
        return namespace(array).asnumpy(cast(Array, array))
    return np.asarray(array)


def to_library(array: Array, xp: Namespace) -> Array:
    return to_numpy(array) if xp.ndarray is np.ndarray else xp.asarray(array)


def mixes_with_numpy(xp: Namespace) -> bool:
    """Say whether code that is written for `xp` can be given arrays of NumPy."""
    try:
        xp.add(xp.ones(2), np.ones(2))
    except TypeError:
        return False
    return True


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

"""Putting the parameters of a model into the array library of its input."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .._backends.arrays import Array, Namespace, is_foreign
from .._backends.transfer import to_library
from .functions.base import Function
from .functions.opaque import Resolvent

T = TypeVar("T")
#: What a stack derives from its functions, and keeps.
_CACHED = ("_batched", "_parts")


def _mapped(value: T, change: Callable[[Any], Any]) -> T:
    """Return an array, a function or a list of them, with `change` applied to each array.

    Where that changes nothing, the value itself is returned. Nothing is changed in place.
    """
    if value is None or isinstance(value, float | int | Resolvent):
        # A resolvent runs code that looks after its own arrays.
        return value
    if isinstance(value, Function):
        before = {name: item for name, item in vars(value).items() if name not in _CACHED}
        after = {name: _mapped(item, change) for name, item in before.items()}
        if all(after[name] is item for name, item in before.items()):
            return value
        other = copy.copy(value)
        vars(other).clear()
        vars(other).update(after)
        return other
    if isinstance(value, list):
        items = [_mapped(item, change) for item in value]
        return value if all(a is b for a, b in zip(items, value, strict=True)) else cast(T, items)
    if isinstance(value, np.ndarray) or (hasattr(value, "dtype") and is_foreign(value)):
        return cast(T, change(value))
    return value


def placed(value: T, xp: Namespace) -> T:
    """Return `value` with all its arrays in the library `xp`."""
    return _mapped(value, lambda a: a if isinstance(a, xp.ndarray) else to_library(a, xp))


def narrowed(value: T) -> T:
    """Return `value` with its NumPy arrays in single precision, so that they widen no iterate."""
    done: dict[int, Array] = {}

    def narrow(array: Array) -> Array:
        if array.dtype.char in "dD" and id(array) not in done:
            with np.errstate(over="ignore"):
                done[id(array)] = array.astype("F" if array.dtype.kind == "c" else "f")
        return done.get(id(array), array)

    return _mapped(value, narrow)


def copied(value: T) -> T:
    """Return `value` with arrays of its own."""
    return _mapped(value, np.copy)

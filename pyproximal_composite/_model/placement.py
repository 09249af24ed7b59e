"""Putting the parameters of a model into the array library of its input."""

import copy
from typing import TypeVar, cast

import numpy as np

from .._backends.arrays import Namespace, is_foreign
from .._backends.transfer import to_library
from .functions.base import Function
from .functions.opaque import Resolvent

T = TypeVar("T")
#: What a stack derives from its functions, and keeps.
_CACHED = ("_batched", "_parts")


def placed(value: T, xp: Namespace) -> T:
    """Return an array, a function or a list of them, with all arrays in the library `xp`.

    What is there already is returned itself, and nothing is changed in place.
    """
    if value is None or isinstance(value, float | int | Resolvent):
        # A resolvent runs code that looks after its own arrays.
        return value
    if isinstance(value, Function):
        before = {name: item for name, item in vars(value).items() if name not in _CACHED}
        after = {name: placed(item, xp) for name, item in before.items()}
        if all(after[name] is item for name, item in before.items()):
            return value
        other = copy.copy(value)
        vars(other).update(after)
        vars(other).pop("_parts", None)
        return other
    if isinstance(value, list):
        items = [placed(item, xp) for item in value]
        return value if all(a is b for a, b in zip(items, value, strict=True)) else cast(T, items)
    if isinstance(value, np.ndarray) or (hasattr(value, "dtype") and is_foreign(value)):
        return cast(T, value if isinstance(value, xp.ndarray) else to_library(value, xp))  # type: ignore[arg-type]
    return value

"""Numba kernels on plain arrays. Importing this package alone does not import them."""

from functools import cache
from importlib import import_module


@cache
def available() -> bool:
    try:
        import_module("numba")
    except ImportError:
        return False
    return True

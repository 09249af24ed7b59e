"""Compiling kernels with Numba, which is imported only when a kernel is."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import TypeVar, cast

Kernel = TypeVar("Kernel")


@cache
def has_numba() -> bool:
    try:
        import_module("numba")
    except ImportError:
        return False
    return True


def compiled(**options: object) -> Callable[[Kernel], Kernel]:
    """Return a decorator that compiles a function to run without the GIL, and caches it on disk."""
    njit = import_module("numba").njit

    def decorate(function: Kernel) -> Kernel:
        try:
            return cast(Kernel, njit(cache=True, nogil=True, **options)(function))
        except (RuntimeError, OSError):
            # Numba found no folder that it may write to, so each process compiles for itself.
            return cast(Kernel, njit(nogil=True, **options)(function))

    return decorate


@contextmanager
def on_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` whenever Numba begins to compile, which a cached kernel does not need."""
    if not has_numba():
        yield
        return
    event = import_module("numba.core.event")
    methods = {"on_start": lambda *_: action(), "on_end": lambda *_: None}
    with event.install_listener("numba:compile", type("Listener", (event.Listener,), methods)()):
        yield

"""Whether Numba is there, and when it compiles. It is imported only when that is asked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module


@cache
def has_numba() -> bool:
    try:
        return not import_module("numba").config.DISABLE_JIT
    except ImportError:
        return False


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

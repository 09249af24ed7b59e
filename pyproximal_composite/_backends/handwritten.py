"""Compiling the package's handwritten loops through its cache. Importing this imports Numba."""

import hashlib
import inspect
import marshal
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

from .cache import Code, Compiled, describe, load

F = TypeVar("F", bound=Callable[..., Any])


class Loop:
    """A function that Python calls through the cache, and that compiled code calls directly."""

    def __init__(self, function: Callable[..., Any], options: dict[str, object]) -> None:
        self.function = function
        self._options = options
        self.dispatcher = numba.njit(**options)(function)
        #: Numba tells arrays apart itself, but it would convert a number to another type.
        self._versions: dict[tuple[type, ...], list[Compiled]] = defaultdict(list)

    def _code(self) -> Code:
        function = self.function
        module = sys.modules[function.__module__]
        loader: Any = module.__loader__
        try:
            text = inspect.getsource(module).encode()
        except OSError:
            text = marshal.dumps(loader.get_code(module.__name__))
        closure = inspect.getclosurevars(function).nonlocals
        numbers = {name: value for name, value in closure.items() if isinstance(value, int | float)}
        facts = function.__qualname__, hashlib.sha256(text).hexdigest(), describe(self._options)
        names = ", ".join(inspect.signature(function).parameters)
        source = f"def kernel({names}):\n    return loop({names})\n"
        return Code(source, {"loop": self.dispatcher}, self._options, repr((facts, numbers)))

    def __call__(self, *arguments: object) -> Any:
        versions = self._versions[tuple(map(type, arguments))]
        for version in versions:
            try:
                return version(*arguments)
            except TypeError:
                continue
        versions.insert(0, load(self._code(), arguments))
        return versions[0](*arguments)


@typeof_impl.register(Loop)  # type: ignore[untyped-decorator]
def _type_of_loop(loop: Loop, context: object) -> object:
    return numba.typeof(loop.dispatcher)


def compiled(**options: object) -> Callable[[F], F]:
    """Return a decorator that compiles a function to run without the GIL.

    The cache's key holds the function's own module, so it may call no loop from another.
    """

    def decorate(function: F) -> F:
        return cast(F, Loop(function, {"nogil": True, **options}))

    return decorate


def inlined(**options: object) -> Callable[[F], F]:
    """Return a decorator for a helper that only compiled code calls."""
    decorate: Callable[[F], F] = numba.njit(inline="always", **options)
    return decorate

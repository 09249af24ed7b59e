"""The classes of PyProximal and PyLops that we only recognise, and that a release may drop."""

from types import ModuleType

import pyproximal


def classes_of(module: ModuleType, *names: str) -> tuple[type, ...]:
    """Return those of the named classes that the module has."""
    return tuple(getattr(module, name) for name in names if hasattr(module, name))


def is_instance(f: object, *names: str) -> bool:
    """Say whether `f` is of one of these classes of PyProximal."""
    return isinstance(f, classes_of(pyproximal, *names))

"""Telling whether an object is as its constructor made it, and a class as it last was."""

from collections.abc import Callable, Hashable
from itertools import chain
from types import MethodType

import numpy as np

#: The outcomes of this many checks are remembered.
_REMEMBERED = 256
#: The members of the class are kept with each outcome, so that their ids stay theirs.
_passed: dict[Hashable, tuple[object, list[object]]] = {}


def _same(a: object, b: object, owners: tuple[object, object]) -> bool:
    if a is b:
        return True
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.dtype == b.dtype and np.array_equal(a, b)
    if isinstance(a, MethodType) and isinstance(b, MethodType):
        return a.__func__ is b.__func__ and a.__self__ is owners[0] and b.__self__ is owners[1]
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(_same(p, q, owners) for p, q in zip(a, b, strict=True))
    return same_state(a, b) if hasattr(a, "matvec") else (a == b) in (True,)


def same_state(first: object, second: object) -> bool:
    """Compare two operators by all that they hold, whatever it is called."""
    a = vars(first)
    b = vars(second)
    owners = (first, second)
    if type(first) is not type(second) or a.keys() != b.keys():
        return False
    return all(
        value is b[name] or name.endswith("count") or _same(value, b[name], owners)
        for name, value in a.items()
    )


def runs_other_code(owner: object) -> bool:
    """Say whether `owner` hides a method of its class, or holds a function from elsewhere."""
    return any(
        getattr(value, "__self__", None) is not owner or hasattr(type(owner), name)
        for name, value in vars(owner).items()
        if callable(value)
    )


def once(cls: type, settings: Hashable, check: Callable[[], object]) -> object:
    """Return the outcome of `check`, which tests `cls`, or None if it raises.

    A true outcome is remembered until a member of the class or of its bases is replaced. A failure
    is not, since its cause may lie in another class.
    """
    members = list(chain.from_iterable(vars(base).values() for base in cls.__mro__[:-1]))
    key = cls, settings, tuple(map(id, members))
    if (known := _passed.get(key)) is not None:
        return known[0]
    try:
        outcome = check()
    except Exception:
        return None
    if outcome:
        if len(_passed) >= _REMEMBERED:
            _passed.clear()
        _passed[key] = outcome, members
    return outcome

"""A cheap fingerprint of the user's objects, which tells when they must be read again."""

from operator import is_
from types import BuiltinMethodType, MethodType

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Array

#: Arrays are compared with a copy. A larger one is read again, which costs as little and no memory.
_COPIED_BYTES = 2**20
#: A list that holds itself is recognised within this many other lists.
_NESTING = 64
#: The sparse formats that keep their entries in NumPy arrays.
_ARRAY_FORMATS = ("csr", "csc", "coo", "bsr", "dia")
#: Values of these types are built anew at each access, so they are compared by equality.
_REBUILT = (MethodType, BuiltinMethodType, tuple)


def _only_counted(attributes: dict[str, object], values: list[object]) -> bool:
    """Say whether only counters of calls have changed, and bring `values` up to date if so."""
    pairs = zip(attributes.items(), values, strict=False)
    same = all(now is then or name.endswith("count") for (name, now), then in pairs)
    if same := same and len(attributes) == len(values):
        values[:] = attributes.values()
    return same


class Watch:
    """Remembers what was read, so that `changed` can compare it with what is there now.

    Attributes
    ----------
    blind : bool
        Whether something was read that cannot be watched. It then always counts as changed.
    """

    def __init__(self) -> None:
        self.blind = False
        self._objects: list[tuple[dict[str, object], list[object]]] = []
        self._members: list[tuple[object, str, object]] = []
        self._lists: list[tuple[list[object], list[object]]] = []
        self._arrays: list[tuple[Array, bytes]] = []

    def members(self, owner: object, *names: str) -> None:
        """Watch some attributes or methods of `owner`, but not what they contain."""
        self._members += [(owner, name, getattr(owner, name, None)) for name in names]

    def attributes(self, owner: object) -> None:
        """Watch all attributes of `owner` but its counters, and the arrays among them."""
        self.mapping(vars(owner))

    def mapping(self, items: dict[str, object]) -> None:
        self._objects.append((items, list(items.values())))
        self.contents(tuple(items.values()))

    def include(self, other: "Watch") -> None:
        """Watch all that `other` watches."""
        self.blind |= other.blind
        self._objects += other._objects
        self._members += other._members
        self._lists += other._lists
        self._arrays += other._arrays

    def distrust(self) -> None:
        self.blind = True

    def contents(self, value: object) -> None:
        """Watch the entries of `value`, if it is an array, a matrix or a list."""
        masked = isinstance(value, np.ma.MaskedArray)
        if isinstance(value, np.ndarray) and not masked and value.nbytes <= _COPIED_BYTES:
            self.members(value, "shape", "dtype")
            self._arrays.append((value, value.tobytes("A")))
        elif isinstance(value, list | tuple):
            if isinstance(value, list):
                if any(value is seen for seen, _ in self._lists[-_NESTING:]):
                    return
                self._lists.append((value, value.copy()))
            for item in value:
                self.contents(item)
        elif sp.issparse(value) and getattr(value, "format", None) in _ARRAY_FORMATS:
            self.attributes(value)
        elif not isinstance(value, float | int | str | type | np.generic):
            array_like = ("__array__", "to_numpy", "toarray", "asarray", "__cuda_array_interface__")
            self.blind |= any(hasattr(type(value), name) for name in array_like)

    def changed(self) -> bool:
        if self.blind:
            return True
        # Comparing all values of a dictionary at once is fastest, but it sees the counters too.
        for attributes, values in self._objects:
            same = len(attributes) == len(values) and all(map(is_, attributes.values(), values))
            if not (same or _only_counted(attributes, values)):
                return True
        for owner, name, value in self._members:
            now = getattr(owner, name, None)
            if now is not value and (type(now) not in _REBUILT or now != value):
                return True
        for items, values in self._lists:
            if len(items) != len(values) or not all(map(is_, items, values)):
                return True
        return bool(self._arrays) and any(a.tobytes("A") != saved for a, saved in self._arrays)

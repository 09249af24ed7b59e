"""A cheap fingerprint of the user's objects, which tells when they must be read again."""

import pickle
from collections.abc import Hashable
from functools import lru_cache
from operator import is_
from types import BuiltinMethodType, MethodType
from typing import cast

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Array
from .._backends.tensors import detached, from_tensor, is_tensor
from .._model.linear.saved_product import SavedProduct

#: Arrays up to this size are compared with a copy.
_COPIED_BYTES = 2**20
#: A list that holds itself is recognised within this many other lists.
_NESTING = 64
#: The sparse formats that keep their entries in NumPy arrays.
_ARRAY_FORMATS = ("csr", "csc", "coo", "bsr", "dia")
#: Values of these types are built anew at each access, so they are compared by equality.
_REBUILT = (MethodType, BuiltinMethodType, tuple)
#: These hold nothing that could change.
_PLAIN = frozenset({float, int, bool, str, type(None)})


@lru_cache(maxsize=256)
def _is_array_like(kind: object) -> bool:
    names = ("__array__", "to_numpy", "toarray", "asarray", "__cuda_array_interface__")
    return any(hasattr(kind, name) for name in names)


def _digest(value: object) -> int | None:
    try:
        if is_tensor(value):
            # A tensor that hides its entries raises here, and so always counts as changed.
            array = from_tensor(detached(value), "a parameter")
            return hash((array.tobytes(), array.shape, getattr(value, "requires_grad")))  # noqa: B009
        return hash(pickle.dumps(value))
    except Exception:
        return None


def _only_counted(attributes: dict[str, object], values: list[object]) -> bool:
    """Say whether only counters of calls have changed, and bring `values` up to date if so."""
    pairs = zip(attributes.items(), values, strict=False)
    same = all(now is then or name.endswith("count") for (name, now), then in pairs)
    if same := same and len(attributes) == len(values):
        values[:] = attributes.values()
    return same


class Watch:
    """Remembers what was read, so that `changed` can compare it with what is there now.

    Parameters
    ----------
    hashes : bool
        Whether a large array is watched by its hash. Otherwise it always counts as changed, which
        is as cheap where nothing costly was derived from it.

    Attributes
    ----------
    blind : bool
        Whether something was read that cannot be watched. It then always counts as changed.
    """

    def __init__(self, hashes: bool = False) -> None:
        self._hashes = hashes
        self.blind = False
        self._objects: list[tuple[dict[str, object], list[object]]] = []
        self._members: list[tuple[object, str, object]] = []
        self._lists: list[tuple[list[object], list[object]]] = []
        self._arrays: list[tuple[Array, bytes]] = []
        self._large_arrays: list[tuple[Array, int]] = []
        self._matrices: list[tuple[object, SavedProduct]] = []
        self._pickled: list[tuple[object, int]] = []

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
        self._large_arrays += other._large_arrays
        self._matrices += other._matrices
        self._pickled += other._pickled

    def matrix(self, value: object) -> None:
        """Watch a matrix. For a large one a product is cheaper than a hash."""
        entries = Watch()
        entries.contents(value)
        if entries.blind and getattr(value, "ndim", 0) == 2 and not is_tensor(value):
            self.members(value, "shape", "dtype")
            self._matrices.append((value, SavedProduct.of_matrix(value)))
        else:
            self.include(entries)

    def value(self, value: object) -> None:
        """Watch all that `value` holds, even if it is another library's array."""
        entries = Watch(hashes=True)
        entries.contents(value)
        if entries.blind and (digest := _digest(value)) is not None:
            self._pickled.append((value, digest))
        else:
            self.include(entries)

    def items(self, value: list[object]) -> None:
        """Watch which objects a list holds, but not what they contain."""
        self._lists.append((value, value.copy()))

    def always_reread(self) -> None:
        self.blind = True

    def contents(self, value: object) -> None:
        """Watch the entries of `value`, if it is an array, a matrix or a list."""
        if type(value) in _PLAIN or any(value is matrix for matrix, _ in self._matrices):
            return
        if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
            self._array(value)
        elif isinstance(value, list | tuple):
            if isinstance(value, list):
                if any(value is seen for seen, _ in self._lists[-_NESTING:]):
                    return
                self.items(value)
            for item in value:
                if type(item) not in _PLAIN:
                    self.contents(item)
        elif sp.issparse(value) and getattr(value, "format", None) in _ARRAY_FORMATS:
            self.attributes(value)
        elif not isinstance(value, float | int | str | type | np.generic):
            self.blind |= _is_array_like(cast(Hashable, type(value)))

    def _array(self, array: Array) -> None:
        self.members(array, "shape", "dtype")
        if array.nbytes <= _COPIED_BYTES:
            self._arrays.append((array, array.tobytes("A")))
        elif self._hashes:
            self._large_arrays.append((array, hash(array.tobytes("A"))))
        else:
            self.blind = True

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
        for array, saved in self._arrays:
            if array.tobytes("A") != saved:
                return True
        for array, digest in self._large_arrays:
            if hash(array.tobytes("A")) != digest:
                return True
        for value, digest in self._pickled:
            if _digest(value) != digest:
                return True
        return bool(self._matrices) and not all(saved.is_exact() for _, saved in self._matrices)

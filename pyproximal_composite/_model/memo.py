"""Keeping what is costly to make for as long as its source stays the same."""

from collections.abc import Callable
from typing import TypeVar, cast

T = TypeVar("T")


class Memo:
    """One value in each slot, with the key that it was made for.

    An operator that has not changed is read into the same node, and a node into the same
    `LinearMap`. So these objects serve as keys.
    """

    def __init__(self) -> None:
        self._slots: dict[object, tuple[object, object]] = {}

    def get(self, slot: object, key: object, make: Callable[[], T]) -> T:
        """Return the value in `slot`, which is made anew unless its key equals `key`."""
        if slot not in self._slots or self._slots[slot][0] != key:
            # The old value goes first, to keep the peak memory down.
            self._slots.pop(slot, None)
            self._slots[slot] = key, make()
        return cast(T, self._slots[slot][1])

    def drop(self, slot: object) -> None:
        del self._slots[slot]

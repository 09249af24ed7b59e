"""How far a force moves a solution."""

from typing import NamedTuple

from ..._backends.arrays import Array
from ..iterate import Iterate


class Move(NamedTuple):
    """The change of the unknowns, and of the dual of each block."""

    x: Array
    duals: list[Array]

    @classmethod
    def between(cls, start: Iterate, end: Iterate) -> "Move":
        """Return the difference of two iterates that hold their ``x``."""
        assert start.x is not None
        pairs = zip(start.duals, end.duals, strict=True)
        return cls(end.x - start.x, [new - old for old, new in pairs])

"""What a function is made of, in the terms that the specialised methods need."""

import math
from enum import Enum
from typing import NamedTuple, TypeVar, assert_never

from ..._backends.arrays import Array, Constant, Values

T = TypeVar("T", Values, Constant)


class PenaltyKind(Enum):
    """Match on a kind with ``assert_never`` last, so that mypy finds each place for a new one."""

    #: ``weight`` times the length of each group.
    NORM = 0
    #: The same, with Huber's function of the length.
    HUBER = 1
    #: ``weight * |c|^2 / 2``.
    SQUARE = 2
    #: ``lower <= c <= upper``.
    BOX = 3
    #: Anything that is known only by its prox. It takes the general methods.
    OTHER = 4
    #: ``-weight * log(c)``, for ``c >= lower``. That is 0, or -inf where there is no data.
    LOG = 5


def is_zero(values: Constant) -> bool:
    """Say whether a parameter is the number 0. An array never counts."""
    return isinstance(values, int | float | complex) and values == 0


def cut(values: T, where: slice) -> T:
    """Return a parameter for these entries."""
    return values if isinstance(values, int | float | complex) else values[where]


class Part(NamedTuple):
    """A penalty of ``c - centre``, plus ``Re <slope, c>``, on the slice `where` of a vector."""

    where: slice
    kind: PenaltyKind
    #: The penalty is a sum over the columns of ``c.reshape(group, -1)``. 0 if it is no such sum.
    group: int = 1
    weight: Values = 1.0
    smoothing: float = 0.0
    lower: Values = -math.inf
    upper: Values = math.inf
    centre: Constant = 0.0
    slope: Constant = 0.0
    #: Whether the value has a term that belongs to no entry.
    has_constant: bool = False

    @property
    def size(self) -> int:
        return int(self.where.stop - self.where.start)

    @property
    def is_entrywise(self) -> bool:
        """Whether it is a known penalty of each entry alone."""
        return self.group == 1 and self.kind is not PenaltyKind.OTHER

    @property
    def is_uniform_box(self) -> bool:
        """Whether it gives all entries the same two bounds."""
        scalar = isinstance(self.lower, float) and isinstance(self.upper, float)
        return scalar and self.is_plain(PenaltyKind.BOX)

    def is_plain(self, *kinds: PenaltyKind) -> bool:
        """Say whether it is of one of these kinds, with neither a centre nor a slope."""
        return self.kind in kinds and is_zero(self.centre) and is_zero(self.slope)

    def moved(self, start: int) -> "Part":
        return self._replace(where=slice(start + self.where.start, start + self.where.stop))

    def times(self, factor: float) -> "Part":
        return self._replace(weight=factor * self.weight, slope=factor * self.slope)

    def tilted(self, slope: Constant) -> "Part":
        own = cut(slope, self.where)
        return self._replace(slope=own if is_zero(self.slope) else self.slope + own)

    def shifted(self, scale: float, shift: Constant) -> "Part":
        """Return this part at ``scale * c + shift``."""
        centre = (self.centre - cut(shift, self.where)) / scale
        if scale == 1:
            return self._replace(centre=centre)
        if self.kind is PenaltyKind.LOG and scale < 0:
            return Part(self.where, PenaltyKind.OTHER)
        lower, upper = (self.lower, self.upper) if scale > 0 else (self.upper, self.lower)
        return self._replace(
            weight=self.weight * abs(scale) ** _degree(self.kind),
            smoothing=self.smoothing / abs(scale),
            lower=lower / scale,
            upper=upper / scale,
            centre=centre,
            slope=self.slope * scale,
        )

    def stretched(self, scales: Array) -> "Part":
        """Return this part at ``scales * c``, for positive scales. It has no smoothing."""
        own = scales[self.where]
        return self._replace(
            weight=self.weight * own ** _degree(self.kind),
            lower=self.lower / own,
            upper=self.upper / own,
            centre=self.centre if is_zero(self.centre) else self.centre / own,
            slope=self.slope if is_zero(self.slope) else self.slope * own,
        )


def _degree(kind: PenaltyKind) -> int:
    """Return the power with which a factor inside the penalty passes to its weight."""
    match kind:
        case PenaltyKind.NORM | PenaltyKind.HUBER:
            return 1
        case PenaltyKind.SQUARE:
            return 2
        case PenaltyKind.BOX | PenaltyKind.LOG | PenaltyKind.OTHER:
            return 0
        case _:
            assert_never(kind)

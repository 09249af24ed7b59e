"""Moving the wild values of a robust loss near to the other data.

Such a loss is linear beyond its kink. So a datum can move towards the fit without changing the
minimiser, as long as the fit does not reach it. That is checked after the solve.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, Constant, is_complex
from ..._backends.space import Space
from ..._backends.transfer import to_numpy
from ..arrangement import Summand
from ..functions.base import Function
from ..functions.calculus import Shifted, Tilted
from ..functions.norms import GroupNorm
from ..functions.parts import Part, PenaltyKind, is_zero
from ..functions.stacked import Stacked

#: A value is wild beyond this many times the typical spread of the data. Suite: whole-wild.
_FIRST_LIMIT = 30.0
#: The location and the spread are taken from about so many values.
_SAMPLES = 4096


def _location_and_spread(values: Array) -> tuple[complex, float]:
    """Return two medians. Equal values count once, so most of the data may be one fill value."""
    distinct = np.unique(values[:: values.size // _SAMPLES + 1])
    distinct = distinct if distinct.size > _SAMPLES // 4 else np.unique(values)
    distinct = distinct[np.argsort(abs(distinct))]
    middle = distinct[(distinct.size - 1) // 2]
    others = abs(distinct[distinct != middle] - middle)
    spread = np.sort(others)[(others.size - 1) // 2] if others.size > 1 else abs(middle) or 1.0
    return middle, float(spread)


class _Loss:
    """An entrywise norm or Huber loss on the rows ``part.where`` of a summand."""

    def __init__(self, part: Part, offset: Constant | None) -> None:
        self.part = part
        shift = np.broadcast_to(to_numpy(0.0 if offset is None else offset), part.size)
        self.data = to_numpy(part.centre) - shift
        self.weights = np.broadcast_to(to_numpy(part.weight), part.size)
        # With its weight, a row is in the units of the loss, whatever its own are.
        counted = self.weights > 0
        weighted = (self.weights * self.data)[counted]
        location, spread = _location_and_spread(weighted) if counted.any() else (0.0, 1.0)
        units = np.where(counted, self.weights, self.weights.max() or 1.0)
        self.spreads = spread / units
        self.anchors = location / units + 0 * self.data

    def clipped(self, limit: float) -> tuple[Array, Array]:
        """Mark the wild values, and return the data with those moved towards their anchors."""
        reach = limit * self.spreads + self.part.smoothing
        away = self.data - self.anchors
        wild = abs(away) > reach
        moved = self.anchors + reach * (away / np.where(wild, abs(away), 1))
        return wild, np.where(wild, moved, self.data)

    def function(self, data: Array, real_only: bool) -> Function:
        part = self.part
        loss: Function = GroupNorm(part.weight, 1, part.smoothing)
        loss.real_only = real_only
        if not is_zero(part.slope):
            loss = Tilted(loss, part.slope, part.size)
        return Shifted(loss, 1.0, -data, part.size)


def _members(f: Function, size: int) -> list[tuple[Function, slice]]:
    if isinstance(f, Stacked):
        return list(zip(f.functions, f.slices, strict=True))
    return [(f, slice(0, size))]


def _losses(summand: Summand) -> Iterator[tuple[int, _Loss]]:
    """Yield the robust losses with data, each with its place among the members of the function."""
    offset = summand.offset
    for index, (f, where) in enumerate(_members(summand.function, summand.rows)):
        part = f.only_part(where.stop - where.start).moved(where.start)
        robust = part.kind in (PenaltyKind.NORM, PenaltyKind.HUBER) and part.group == 1
        if robust and not summand.auxiliary and (offset is not None or not is_zero(part.centre)):
            yield index, _Loss(part, offset[where] if np.ndim(offset) else offset)  # type: ignore[index, arg-type]


class Verdict(NamedTuple):
    #: Whether the fit has come near a value that was moved.
    reached: bool
    #: How far the fit may be off before it could reach one.
    margin: float
    #: The largest angle by which a move has turned the pull of a complex value.
    turned: float


class Clipping:
    """The summands with their wild values moved, and the test of an answer for them.

    Attributes
    ----------
    summands : list of Summand
    is_exact : bool
        Whether nothing was moved.
    """

    def __init__(self, summands: list[Summand], space: Space) -> None:
        self._given = summands
        self._space = space
        self._losses = [dict(_losses(summand)) for summand in summands]
        self._limit = _FIRST_LIMIT
        self._clip()

    def _clip(self) -> None:
        self.summands = list(map(self._clipped, self._given, self._losses))
        each = zip(self.summands, self._given, strict=True)
        self._changed = [self._space.any(new is not old) for new, old in each]
        self.is_exact = not any(self._changed)

    def _clipped(self, summand: Summand, losses: dict[int, _Loss]) -> Summand:
        found = {index: loss.clipped(self._limit) for index, loss in losses.items()}
        if not self._space.any(any(wild.any() for wild, _ in found.values())):
            return summand
        # The offset goes into each function, since adding to a wild one would lose all digits.
        offset = summand.offset
        functions = []
        members = _members(summand.function, summand.rows)
        for index, (f, where) in enumerate(members):
            if index in found:
                f = losses[index].function(found[index][1], f.real_only)
            elif offset is not None:
                own = offset[where] if np.ndim(offset) else offset  # type: ignore[index]
                f = Shifted(f, 1.0, own, where.stop - where.start)
            functions.append(f)
        function = Stacked(functions, [w for _, w in members]) if members[1:] else functions[0]
        return summand._replace(function=function, offset=None)

    def judge(self, x: Array) -> Verdict:
        """Compare the fit of `x` with the values that were moved, and make it their anchor."""
        reached = False
        margin = math.inf
        turned = 0.0
        for summand, losses, changed in zip(self._given, self._losses, self._changed, strict=True):
            fit = to_numpy(summand.node.forward(x)) if changed else None
            for loss in losses.values() if fit is not None else ():
                wild, data = loss.clipped(self._limit)
                own = fit[loss.part.where]  # type: ignore[index]
                wild &= loss.weights > 0
                room = self._limit * loss.spreads - abs(own - loss.anchors)
                near = room < self._limit / 2 * loss.spreads
                margin = min(margin, room[wild].min(initial=math.inf))
                reached |= bool((wild & near).any())
                if is_complex(own) or is_complex(data):
                    angles = np.angle((data - own)[wild] / (loss.data - own)[wild])
                    turned = max(turned, abs(angles).max(initial=0))
                    loss.anchors = np.where(wild & ~near, own, loss.anchors)
        return Verdict(self._space.any(reached), self._space.min(margin), self._space.max(turned))

    def relax(self) -> None:
        """Move the values less far. A few such steps cover the whole range of numbers."""
        self._limit = min(self._limit * self._limit, 1e150)
        self._clip()

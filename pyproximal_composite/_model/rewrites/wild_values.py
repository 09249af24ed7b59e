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
#: If the fit reaches such a value, the limit grows at least so much.
_GROWTH = 1e3
_LAST_LIMIT = 1e150
#: A value so many times beyond another loss's data, or beyond the fit, is wild whatever its own
#: loss suggests. Its rounding would hide the fit. Each solve gains a dozen digits on it.
_REMOTE = 1e6
_MOST_CORRECTIONS = 3
#: Around a constant, the spread is at most this many times that constant, or 1.
_WIDEST = 1e4
#: The location and the spread are taken from about so many values.
_SAMPLES = 4096


def _medians(values: Array) -> tuple[complex, float]:
    """Return the value of median modulus, and the median distance of the others from it."""
    middle = values[np.argsort(abs(values))[(values.size - 1) // 2]]
    others = np.sort(abs(values[values != middle] - middle))
    spread = float(others[(others.size - 1) // 2]) if others.size else math.inf
    if 2 * others.size <= values.size:
        # Most values are equal, so all the others may be wild.
        spread = min(spread, _WIDEST * (abs(middle) or 1.0))
    return middle, spread


def _location_and_spread(values: Array) -> tuple[complex, float]:
    """Return the more modest of two estimates. Most of the data may be one fill value."""
    distinct = np.unique(values)
    samples = (own[:: own.size // _SAMPLES + 1] for own in (values, distinct))
    return min(map(_medians, samples), key=lambda found: abs(found[0]) + found[1])


class _Loss:
    """An entrywise norm or Huber loss on the rows ``part.where`` of a summand."""

    def __init__(self, part: Part, offset: Constant | None) -> None:
        self.part = part
        shift = np.broadcast_to(to_numpy(0.0 if offset is None else offset), part.size)
        self.data = to_numpy(part.centre) - shift
        self.weights = np.broadcast_to(to_numpy(part.weight), part.size)
        # With its weight, a row is in the units of the loss, whatever its own are.
        counted = self.weights > 0
        units = np.ones(part.size)
        location: complex = 0.0
        spread = 1.0
        self._weight = 0.0
        if counted.any():
            self._weight = float(np.median(self.weights[counted]))
            units[counted] = self.weights[counted] / self._weight
            location, spread = _location_and_spread((units * self.data)[counted])
            # Unequal weights would make many values of one fill value.
            plain = _location_and_spread(self.data[counted])
            if _REMOTE * (abs(plain[0]) + plain[1]) < abs(location) + spread:
                location, spread = plain
                units[:] = 1
        self.spreads = spread / units
        self.anchors = location / units + 0 * self.data
        self.limit = _FIRST_LIMIT
        #: The size of the typical datum, in the units of the loss.
        self.size = self._weight * (abs(location) + spread)
        self.least_datum = float(abs(self.data[self.data != 0]).min(initial=math.inf))
        self._corrections = 0

    def compare_with(self, size: float) -> None:
        """Take over the `size` of another loss's data, if all of these are far beyond that."""
        if self.size > _REMOTE * size:
            self.anchors = 0 * self.anchors
            self.spreads = self.spreads * 0 + size / self._weight

    def _finds_remote(self, fit: Array, data: Array) -> bool:
        """Say whether a solve for these `data` lacked digits, and move them nearer if so."""
        # A fit far below all data is zero for a good reason.
        size = max(abs(fit).max(), self.least_datum)
        remote = (abs(data) > _REMOTE * size + self.part.smoothing) & (self.weights > 0)
        if not remote.any() or self._corrections == _MOST_CORRECTIONS:
            return False
        self._corrections += 1
        self.anchors = np.where(remote, fit, self.anchors)
        self.spreads = np.where(remote, size * _FIRST_LIMIT / self.limit, self.spreads)
        return True

    def clipped(self) -> tuple[Array, Array]:
        """Mark the wild values, and return the data with those moved towards their anchors."""
        reach = self.limit * self.spreads + self.part.smoothing
        away = self.data - self.anchors
        wild = abs(away) > reach
        moved = self.anchors + reach * (away / np.where(wild, abs(away), 1))
        return wild, np.where(wild, moved, self.data)

    def judge(self, fit: Array) -> "Verdict":
        """Compare a fit with the values that were moved, and get ready to move them better."""
        wild, data = self.clipped()
        if self._finds_remote(fit, data):
            return Verdict(True, 0.0, 0.0)
        wild &= self.weights > 0
        reach = self.limit * self.spreads
        room = reach - abs(fit - self.anchors)
        near = wild & (room < reach / 2)
        turned = 0.0
        if is_complex(fit) or is_complex(data):
            turned = abs(np.angle((data - fit)[wild] * (self.data - fit)[wild].conj())).max(
                initial=0
            )
            self.anchors = np.where(wild & ~near, fit, self.anchors)
            self.limit = self.limit if near.any() else max(self.limit, _GROWTH)
        if near.any():
            # A few such steps cover the whole range of numbers.
            self.limit = min(max(_GROWTH * self.limit, self.limit**1.5), _LAST_LIMIT)
        return Verdict(bool(near.any()), room[wild].min(initial=math.inf), turned)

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
    #: Whether the fit has come near a value that was moved, or shows that others must be moved.
    fails: bool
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
        losses = [loss for own in self._losses for loss in own.values()]
        least = min((loss.size for loss in losses if loss.size), default=math.inf)
        least_datum = min((loss.least_datum for loss in losses), default=math.inf)
        for loss in losses:
            loss.compare_with(least)
            loss.least_datum = least_datum
        self.clip()

    def clip(self) -> None:
        """Move the values as the last verdict has it."""
        self.summands = list(map(self._clipped, self._given, self._losses))
        each = zip(self.summands, self._given, strict=True)
        self.is_exact = all(new is old for new, old in each)

    def _clipped(self, summand: Summand, losses: dict[int, _Loss]) -> Summand:
        found = {index: loss.clipped() for index, loss in losses.items()}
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
        """Say whether an answer for the moved values is one for the user's."""
        verdicts = [Verdict(False, math.inf, 0.0)]
        for summand, losses in zip(self._given, self._losses, strict=True):
            if self._space.any(losses):
                fit = to_numpy(summand.node.forward(x))
                verdicts += [loss.judge(fit[loss.part.where]) for loss in losses.values()]
        fails, margins, angles = zip(*verdicts, strict=True)
        space = self._space
        return Verdict(space.any(any(fails)), space.min(min(margins)), space.max(max(angles)))

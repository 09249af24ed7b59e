"""The domain of a separable function, which is an interval for each entry."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...._backends.arrays import Array, Values
from .checks import decreases
from .oracle import Oracle

#: A domain that reaches so far counts as having no end.
_FAR = 1e30
#: So many entries are tried one by one, to confirm an end that was found for many at once.
_SAMPLE = 32
#: A point counts as clear of an end by this part of the way from the start.
MARGIN = 0.01


class End(NamedTuple):
    """The lower or the upper end of the domain."""

    #: The last point inside, for each entry. It is infinite where none is known.
    known: Values
    #: If the value ends sooner at some entries, and the prox goes on: a limit that suits them all.
    safe: Values | None = None
    #: Whether the gradient ends only because it overflows, so that no answer may rest there.
    overflows: bool = False


def _ordered(bits: Array) -> Array:
    """Take the bits of doubles to integers in the same order, or back again."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def _last_inside(start: Array, far: float, is_outside: Callable[[Array], Array]) -> Array:
    """Bisect the doubles from `start` to `far`. An entry that gets there is infinite."""
    ends = is_outside(np.full_like(start, far))
    if not ends.any():
        return np.full_like(start, far * math.inf)
    inside = _ordered(start.view(np.int64))
    outside = np.where(ends, _ordered(np.array(far).view(np.int64)), inside)
    for _ in range(64):
        middle = (inside & outside) + ((inside ^ outside) >> 1)
        trial = _ordered(middle).view(float)
        fails = is_outside(trial)
        outside = np.where(fails, middle, outside)
        inside = np.where(fails, inside, middle)
    return np.where(ends, _ordered(inside).view(float), far * math.inf)


def _shown_by_gradient(oracle: Oracle, start: Array, far: float) -> Array:
    """Beyond its end, a formula gives no number, or one that no convex function could."""
    at_start = oracle.gradient(start)

    def is_outside(trial: Array) -> Array:
        gradient = oracle.gradient(trial)
        return np.asarray(decreases(trial - start, at_start, gradient) | ~np.isfinite(gradient))

    return _last_inside(start, far, is_outside)


def _shown_by_value(oracle: Oracle, start: Array, far: float, moving: Array) -> float:
    """Return how far the `moving` entries can go together, before the value is infinite."""

    def is_outside(trial: Array) -> Array:
        return np.array([oracle.value(np.where(moving, trial, start)) == math.inf])

    return float(_last_inside(start[:1], far, is_outside)[0])


def _beyond(start: Array, ends: Array) -> Iterator[Array]:
    """Yield points at which one entry alone has passed its end, for a sample of the finite ends."""
    entries = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(ends)))
    for entry in entries[:_SAMPLE]:
        z = start.copy()
        z[entry] = ends[entry] + MARGIN * (ends[entry] - start[entry])
        yield z


def _is_confirmed(oracle: Oracle, start: Array, ends: Array) -> bool:
    return all(oracle.gradient_inside(z) is None for z in _beyond(start, ends))


def _is_overflow(oracle: Oracle, start: Array, ends: Array) -> bool:
    return any(map(oracle.overflows, islice(_beyond(start, ends), 2)))


def _compact(ends: Array) -> Values:
    return float(ends[0]) if (ends == ends[0]).all() else ends


def end_of_domain(oracle: Oracle, start: Array, side: int) -> End | None:
    """Return the end on one `side` of the constant `start`, or None if it cannot be found."""
    far = side * _FAR
    ends = _shown_by_gradient(oracle, start, far)
    if not _is_confirmed(oracle, start, ends):
        return None
    # The gradient need not show an end, as for a count of zero. The value shows only the first.
    is_open = np.isinf(ends)
    common = _shown_by_value(oracle, start, far, is_open)
    closed = _compact(np.where(is_open, common, ends))
    shown = np.where(is_open, common, math.inf)
    overflows = _is_overflow(oracle, start, ends)
    if _is_confirmed(oracle, start, shown) and not _is_overflow(oracle, start, shown):
        return End(closed, None, overflows)
    return End(_compact(ends), closed, overflows)

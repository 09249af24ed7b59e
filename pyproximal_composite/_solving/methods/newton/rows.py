"""Entrywise piecewise linear-quadratic functions, described by their conjugates."""

from typing import NamedTuple

import numpy as np

from ...._backends.arrays import Array
from ...._model.functions.base import Function
from ...._model.functions.calculus import Shifted, Stacked
from ...._model.functions.norms import GroupNorm, SquaredNorm
from ...._model.functions.sets import Interval

#: No valid input reaches a bound beyond this, and its square would overflow.
_FAR = 1e150


class Rows(NamedTuple):
    """``sum_k max_{low_k <= v <= high_k} v (c[entry_k] - target_k) - curvature_k v^2 / 2``.

    An entry with two different finite bounds has two rows, and one that is free has none.
    """

    entry: Array
    low: Array
    high: Array
    target: Array
    curvature: Array


def _where(mask: Array, *columns: Array | float) -> Rows:
    return Rows(np.flatnonzero(mask), *(np.broadcast_to(c, mask.shape)[mask] for c in columns))


def join(parts: list[Rows], starts: list[int]) -> Rows:
    moved = [part._replace(entry=part.entry + s) for part, s in zip(parts, starts, strict=True)]
    return moved[0] if len(moved) == 1 else Rows(*map(np.concatenate, zip(*moved, strict=True)))


def has_rows(f: Function) -> bool:
    if type(f) is Shifted:
        return has_rows(f.f) and not f.complex_parameters
    if type(f) is Stacked:
        return all(map(has_rows, f.parts))
    return type(f) in (Interval, SquaredNorm) or (type(f) is GroupNorm and f.group == 1)


def rows_of(f: Function, size: int) -> Rows:
    """Return the rows of a function that `has_rows`."""
    if isinstance(f, Stacked):
        parts = [rows_of(p, s.stop - s.start) for p, s in zip(f.parts, f.slices, strict=True)]
        return join(parts, [s.start for s in f.slices])
    if isinstance(f, Shifted):
        entry, low, high, target, curvature = rows_of(f.f, size)
        low, high = (f.scale * low, f.scale * high)[:: 1 if f.scale > 0 else -1]
        target = (target - np.broadcast_to(f.shift, size)[entry]) / f.scale
        return Rows(entry, low, high, target, curvature / f.scale**2)
    if isinstance(f, Interval):
        lower, upper = (np.broadcast_to(b, size).astype(float) for b in (f.lower, f.upper))
        equal = lower == upper
        above = _where(upper < _FAR, np.where(equal, -np.inf, 0.0), np.inf, upper, 0.0)
        return join([above, _where((lower > -_FAR) & ~equal, -np.inf, 0.0, lower, 0.0)], [0, 0])
    assert isinstance(f, GroupNorm | SquaredNorm)
    weight = np.broadcast_to(f.weight, size).astype(float)
    inverse = 1 / np.where(weight > 0, weight, 1)
    if isinstance(f, SquaredNorm):
        return _where(weight > 0, -np.inf, np.inf, 0.0, inverse)
    return _where(weight > 0, -weight, weight, 0.0, f.smoothing * inverse)

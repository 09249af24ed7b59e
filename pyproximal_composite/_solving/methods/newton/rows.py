"""Entrywise piecewise linear-quadratic functions, described by their conjugates."""

from typing import NamedTuple, assert_never

import numpy as np

from ...._backends.arrays import Array, Constant
from ...._model.functions.base import Function
from ...._model.functions.parts import Part, PenaltyKind, is_zero

#: No valid input reaches a bound beyond this, and its square would overflow.
_FAR = 1e150


class Rows(NamedTuple):
    """``sum_k max_{low_k <= v <= high_k} v (c[entry_k] - target_k) - curvature_k v^2 / 2``.

    A row with a `barrier` has ``high = 0``, and ``barrier_k log(-v)`` is added to its term.

    An entry with two different finite bounds has two rows, and one that is free has none.
    """

    entry: Array
    low: Array
    high: Array
    target: Array
    curvature: Array
    barrier: Array


def _where(mask: Array, *columns: Array | float, barrier: Array | float = 0.0) -> Rows:
    spread = (np.broadcast_to(c, mask.shape)[mask] for c in (*columns, barrier))
    return Rows(np.flatnonzero(mask), *spread)


def join(parts: list[Rows], starts: list[int]) -> Rows:
    moved = [part._replace(entry=part.entry + s) for part, s in zip(parts, starts, strict=True)]
    return moved[0] if len(moved) == 1 else Rows(*map(np.concatenate, zip(*moved, strict=True)))


def has_rows(part: Part) -> bool:
    return part.is_entrywise and is_zero(part.slope) and not np.iscomplexobj(part.centre)


def _rows_of_part(part: Part) -> Rows:
    def spread(values: Constant) -> Array:
        return np.broadcast_to(values, part.size).astype(float)

    centre = spread(part.centre)
    match part.kind:
        case PenaltyKind.BOX:
            lower = spread(part.lower)
            upper = spread(part.upper)
            equal = lower == upper
            above = _where(upper < _FAR, np.where(equal, -np.inf, 0.0), np.inf, upper + centre, 0.0)
            below = _where((lower > -_FAR) & ~equal, -np.inf, 0.0, lower + centre, 0.0)
            return join([above, below], [0, 0])
        case PenaltyKind.NORM | PenaltyKind.HUBER:
            weight = spread(part.weight)
            curvature = part.smoothing / np.where(weight > 0, weight, 1)
            return _where(weight > 0, -weight, weight, centre, curvature)
        case PenaltyKind.SQUARE:
            weight = spread(part.weight)
            return _where(weight > 0, -np.inf, np.inf, centre, 1 / np.where(weight > 0, weight, 1))
        case PenaltyKind.LOG:
            bounded = spread(part.lower) == 0
            return _where(bounded, -np.inf, 0.0, centre, 0.0, barrier=spread(part.weight))
        case PenaltyKind.OTHER:
            raise AssertionError("`has_rows` is false for such a part")
        case _:
            assert_never(part.kind)


def rows_of(f: Function, size: int) -> Rows:
    """Return the rows of a function whose parts all have some."""
    parts = f.parts(size)
    return join(list(map(_rows_of_part, parts)), [part.where.start for part in parts])

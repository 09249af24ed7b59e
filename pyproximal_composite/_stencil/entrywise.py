"""The functions that the kernel knows, with their shifts and stacks taken apart."""

import math
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, Constant, Values
from .._model.functions.base import Function
from .._model.functions.calculus import Shifted, Stacked, Tilted
from .._model.functions.norms import GroupNorm, SquaredNorm
from .._model.functions.sets import Interval
from .._model.linear.coefficients import NotLocal
from .generator import PenaltyKind


class Part(NamedTuple):
    """A norm, a square or a box of ``c - centre``, plus ``<slope, c>``, on the slice `where`."""

    where: slice
    kind: PenaltyKind
    group: int = 1
    weight: Values = 1.0
    smoothing: float = 0.0
    lower: Values = -math.inf
    upper: Values = math.inf
    centre: Constant = 0.0
    slope: Constant = 0.0


def _cut(values: Constant, where: slice) -> Constant:
    return values[where] if isinstance(values, np.ndarray) else values


def _shifted(part: Part, scale: float, shift: Constant) -> Part:
    if scale != 1:
        lower, upper = (part.lower / scale, part.upper / scale)[:: 1 if scale > 0 else -1]
        weight = part.weight * abs(scale) ** (2 if part.kind is PenaltyKind.SQUARE else 1)
        smoothing = part.smoothing / abs(scale)
        slope = part.slope * scale
        part = part._replace(
            weight=weight, smoothing=smoothing, lower=lower, upper=upper, slope=slope
        )
    return part._replace(centre=(part.centre - _cut(shift, part.where)) / scale)


def parts_of(f: Function, size: int) -> list[Part]:
    """Return the parts of `f`, which cover its entries in order, or raise `NotLocal`."""
    if type(f) is GroupNorm:
        kind = PenaltyKind.HUBER if f.smooth else PenaltyKind.NORM
        return [Part(slice(0, size), kind, f.group, f.weight, f.smoothing)]
    if type(f) is SquaredNorm:
        return [Part(slice(0, size), PenaltyKind.SQUARE, weight=f.weight)]
    if type(f) is Interval:
        return [Part(slice(0, size), PenaltyKind.BOX, lower=f.lower, upper=f.upper)]
    if type(f) is Shifted:
        return [_shifted(part, f.scale, f.shift) for part in parts_of(f.f, size)]
    if type(f) is Tilted:
        return [p._replace(slope=p.slope + _cut(f.slope, p.where)) for p in parts_of(f.f, size)]
    if type(f) is Stacked:
        return [
            part._replace(where=slice(s.start + part.where.start, s.start + part.where.stop))
            for inner, s in zip(f.parts, f.slices, strict=True)
            for part in parts_of(inner, s.stop - s.start)
        ]
    raise NotLocal


def is_zero(values: Constant) -> bool:
    return not isinstance(values, np.ndarray) and values == 0


def g_parameters(g: Function | None, size: int) -> dict[str, Constant]:
    """Return those of the kernel's `G_PARAMETERS` that `g` has, over all of ``x``."""
    parts = [] if g is None else parts_of(g, size)
    if any(part.group > 1 for part in parts):
        raise NotLocal
    each: list[dict[str, Constant]] = []
    for part in parts:
        own: dict[str, Constant] = {"slope": part.slope, "smoothing": part.smoothing}
        if part.kind is PenaltyKind.BOX:
            own |= {"lower": part.lower + part.centre, "upper": part.upper + part.centre}
        else:
            name = "curvature" if part.kind is PenaltyKind.SQUARE else "threshold"
            own |= {name: part.weight, "centre": part.centre}
        optional = ("slope", "smoothing", "centre")
        each.append({k: v for k, v in own.items() if k not in optional or not is_zero(v)})
    if len(each) == 1:
        return each[0]

    def joined(name: str) -> Array:
        neutral = {"lower": -math.inf, "upper": math.inf}.get(name, 0.0)
        sizes = (part.where.stop - part.where.start for part in parts)
        pairs = zip(each, sizes, strict=True)
        return np.concatenate([np.broadcast_to(own.get(name, neutral), n) for own, n in pairs])

    return {name: joined(name) for name in {name for own in each for name in own}}

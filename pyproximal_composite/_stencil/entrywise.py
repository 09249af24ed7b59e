"""The parts that a kernel can take, as a term or as ``g``."""

import math
from typing import assert_never

import numpy as np

from .._backends.arrays import Array, Constant
from .._model.functions.base import Function
from .._model.functions.parts import Part, PenaltyKind, is_zero
from .._model.linear.coefficients import NotLocal


def fits_term(part: Part) -> bool:
    """Say whether the generator can write the dual step of this part."""
    match part.kind:
        case PenaltyKind.NORM | PenaltyKind.HUBER | PenaltyKind.SQUARE:
            return is_zero(part.slope)
        case PenaltyKind.BOX | PenaltyKind.LOG:
            return is_zero(part.slope)
        case PenaltyKind.OTHER:
            return False
        case _:
            assert_never(part.kind)


def _parameters_of(part: Part) -> dict[str, Constant]:
    own: dict[str, Constant]
    match part.kind:
        case PenaltyKind.NORM | PenaltyKind.HUBER:
            own = {"threshold": part.weight, "smoothing": part.smoothing, "centre": part.centre}
        case PenaltyKind.SQUARE:
            own = {"curvature": part.weight, "centre": part.centre}
        case PenaltyKind.BOX:
            own = {"lower": part.lower + part.centre, "upper": part.upper + part.centre}
        case PenaltyKind.LOG:
            own = {"barrier": part.weight, "centre": part.centre}
            own |= {"lower": part.lower + part.centre, "upper": math.inf}
        case PenaltyKind.OTHER:
            raise NotLocal
        case _:
            assert_never(part.kind)
    own["slope"] = part.slope
    optional = ("slope", "smoothing", "centre")
    return {name: v for name, v in own.items() if name not in optional or not is_zero(v)}


def neutral(name: str) -> float:
    """Return the value with which this parameter of ``g`` does nothing."""
    return {"lower": -math.inf, "upper": math.inf}.get(name, 0.0)


def g_parameters(g: Function | None, size: int) -> dict[str, Constant]:
    """Return those of the kernel's `G_PARAMETERS` that `g` has, over all of ``x``."""
    parts = [] if g is None else g.parts(size)
    if not all(part.is_entrywise for part in parts):
        raise NotLocal
    each = list(map(_parameters_of, parts))
    if len(each) == 1:
        return each[0]

    def joined(name: str) -> Array:
        pairs = zip(each, parts, strict=True)
        return np.concatenate(
            [np.broadcast_to(own.get(name, neutral(name)), p.size) for own, p in pairs]
        )

    return {name: joined(name) for name in {name for own in each for name in own}}

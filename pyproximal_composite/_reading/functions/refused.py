"""PyProximal's functions that the method cannot use, each with the reason."""

import pyproximal as pp

from ..classes import classes_of
from .examples import class_of

_NOT_CONVEX = classes_of(
    pp,
    "L0",
    "L0Ball",
    "L01Ball",
    "L10Ball",
    "RelaxedMumfordShah",
    "SCAD",
    "Log",
    "Log1",
    "ETP",
    "Geman",
    "QuadraticEnvelopeCard",
    "QuadraticEnvelopeCardIndicator",
)

REFUSED: dict[type, str] = {
    **dict.fromkeys(_NOT_CONVEX, "is not convex, and the method needs a convex function"),
    **dict.fromkeys(
        classes_of(pp, "RED"),
        "is not convex for most denoisers, and its prox is only a few fixed-point steps",
    ),
    **dict.fromkeys(
        classes_of(pp, "QuadraticEnvelopeRankL2"),
        "evaluates another function than its prox minimises",
    ),
    **dict.fromkeys(
        class_of(lambda: pp.L1().chain(pp.L1())),
        "is a chain of proxes, which is not the prox of a function; use + to add functions",
    ),
}

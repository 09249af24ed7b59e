"""PyProximal's functions that the method cannot use, each with the reason."""

import pyproximal as pp

from .examples import class_of

_NOT_CONVEX = (
    pp.L0,
    pp.L0Ball,
    pp.L01Ball,
    pp.L10Ball,
    pp.RelaxedMumfordShah,
    pp.SCAD,
    pp.Log,
    pp.Log1,
    pp.ETP,
    pp.Geman,
    pp.QuadraticEnvelopeCard,
    pp.QuadraticEnvelopeCardIndicator,
)

REFUSED: dict[type, str] = {
    **dict.fromkeys(_NOT_CONVEX, "is not convex, and the method needs a convex function"),
    pp.RED: "is not convex for most denoisers, and its prox is only a few fixed-point steps",
    pp.QuadraticEnvelopeRankL2: "evaluates another function than its prox minimises",
    **dict.fromkeys(
        class_of(lambda: pp.L1().chain(pp.L1())),
        "is a chain of proxes, which is not the prox of a function; pass a list of terms to add "
        "functions",
    ),
}

"""A user's function as a sum of pieces, each with an exact prox."""

from dataclasses import dataclass, replace

from pyproximal_composite._backends.arrays import Array, namespace

from .functions.base import Function
from .functions.calculus import Shifted
from .linear.nodes import Node, compose


@dataclass(frozen=True)
class Piece:
    """``function(operator c)``, or ``function(c)`` if `operator` is None.

    `TV`, `Sum`, `L2` with an operator and the like have inexact proxes. Taken apart into
    pieces, their operators join ``C`` and one iteration solves the whole problem.
    """

    function: Function
    operator: Node | None = None

    def after(self, operator: Node, offset: Array | None = None) -> "Piece":
        """This piece evaluated at ``operator c + offset``."""
        joined = compose(self.operator, operator)
        if offset is None:
            return replace(self, operator=joined)
        if self.operator is not None:
            spread = offset * namespace(offset).ones(operator.shape[0])
            offset = self.operator.forward(spread).copy()
        return Piece(Shifted(self.function, 1.0, offset, joined.shape[0]), joined)

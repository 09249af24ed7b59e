"""The user's functions and operators, once they are read. No input is part of them."""

from dataclasses import dataclass

from .._backends.arrays import Constant, Namespace, Shape, namespace
from .functions.base import Function
from .functions.calculus import Shifted
from .linear.algebra import compose
from .linear.nodes import Node


@dataclass(frozen=True)
class Piece:
    """``function(operator c)``, or ``function(c)`` if `operator` is None.

    PyProximal's `TV`, `Sum` and `L2` with an operator have inexact proxes. Taken apart into
    pieces with exact ones, their operators join ``C``, and one iteration solves the whole problem.
    """

    function: Function
    operator: Node | None = None

    @property
    def matrix_free(self) -> bool:
        """Say whether its operator may change unseen, so that `after` goes out of date."""
        return self.operator is not None and not self.operator.explicit

    def after(
        self, operator: Node, offset: Constant | None = None, xp: Namespace | None = None
    ) -> "Piece":
        """Return this piece at ``operator c + offset``, for a ``c`` of the library `xp`."""
        joined = compose(self.operator, operator)
        if offset is None:
            return Piece(self.function, joined)
        if self.operator is not None:
            spread = offset * (xp or namespace(offset)).ones(operator.shape[0])
            offset = self.operator.forward(spread).copy()
        return Piece(Shifted(self.function, 1.0, offset, joined.shape[0]), joined)


@dataclass(frozen=True)
class Term:
    """One ``f(Cx + b)``, where ``f`` is the sum of `pieces`."""

    pieces: list[Piece]
    operator: Node
    offset: Constant | None = None
    #: The user's bound on the norm of the operator.
    norm: float | None = None
    #: What follows ``f`` or ``C`` in messages, such as ``[1]``.
    suffix: str = ""


@dataclass(frozen=True, eq=False)
class Model:
    """``g(x) + sum_i f_i(C_i x + b_i)``, where ``g`` is a sum of pieces too."""

    g: list[Piece]
    terms: list[Term]
    #: The shape that each operator expects of ``x``.
    dims: list[Shape]
    #: Whether no function came from a subclass. The fast methods require that.
    plain: bool = True

    def pieces(self) -> list[Piece]:
        """Return the whole model as pieces that act on ``x``."""
        return self.g + [p.after(t.operator, t.offset) for t in self.terms for p in t.pieces]

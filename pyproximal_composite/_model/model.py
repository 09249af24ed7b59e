"""The user's functions and operators, once they are read. No input is part of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from .._backends.arrays import Array, Constant, Namespace, Shape, namespace
from .functions.base import Function
from .functions.calculus import Shifted, multiple
from .linear.algebra import Scaled, compose
from .linear.nodes import Node


class Auxiliary(NamedTuple):
    """Unknowns ``w`` that a piece minimises over. ``operator w`` joins its argument ``c``."""

    operator: Node
    #: Each gives a ``w`` for a ``c``: a smooth one to start from, and one that cancels most of it.
    first_guess: Callable[[Array], Array]
    best_fit: Callable[[Array], Array]

    def scaled(self, factor: complex) -> "Auxiliary":
        """Return the same unknowns in units that suit `factor` times ``c``."""
        return Auxiliary(
            Scaled(factor, self.operator),
            lambda c: self.first_guess(c / factor),
            lambda c: self.best_fit(c / factor),
        )


class Mask(NamedTuple):
    """A piece depends only on the `kept` entries of `operator` times its input."""

    kept: Array
    operator: Node


class Change(NamedTuple):
    """The argument and the dual of a piece at a solution, and how a force on ``x`` moves them."""

    argument: Array
    argument_move: Array
    dual: Array
    dual_move: Array


@dataclass(frozen=True, eq=False)
class Dependence:
    """How a piece depends on a `parameter` that asks for a gradient."""

    parameter: object
    #: Given the transposed change under a force ``w``, it returns the gradient of ``<w, x>``. It
    #: also takes `factor`.
    gradient: Callable[[Change, float], Array]
    #: The product of the weights that were put on the piece since.
    factor: float = 1.0


@dataclass(frozen=True)
class Piece:
    """``function(operator c)``, or ``function(c)`` if `operator` is None.

    PyProximal's `TV`, `Sum` and `L2` with an operator have inexact proxes. Taken apart into
    pieces with exact ones, their operators join ``C``, and one iteration solves the whole problem.
    """

    function: Function
    operator: Node | None = None
    #: A piece that has these has an operator too.
    auxiliary: Auxiliary | None = None
    mask: Mask | None = None
    #: A piece that has these has an operator too, so that no wrapper hides its argument.
    dependences: tuple[Dependence, ...] = ()

    @property
    def matrix_free(self) -> bool:
        """Say whether its operator may change unseen, so that `after` goes out of date."""
        return self.operator is not None and not self.operator.explicit

    def after(
        self, operator: Node, offset: Constant | None = None, xp: Namespace | None = None
    ) -> "Piece":
        """Return this piece at ``operator c + offset``, for a ``c`` of the library `xp`."""
        joined = compose(self.operator, operator)
        function = self.function
        if offset is not None:
            if self.operator is not None:
                spread = offset * (xp or namespace(offset)).ones(operator.shape[0])
                offset = self.operator.stable_forward(spread).copy()
            function = Shifted(function, 1.0, offset, joined.shape[0])
        auxiliary = self.auxiliary
        if auxiliary and isinstance(operator, Scaled) and operator.factor:
            auxiliary = auxiliary.scaled(abs(operator.factor))
        mask = self.mask and Mask(self.mask.kept, compose(self.mask.operator, operator))
        return Piece(function, joined, auxiliary, mask, self.dependences)

    def times(self, factor: float) -> "Piece":
        scaled = tuple(replace(own, factor=factor * own.factor) for own in self.dependences)
        return replace(self, function=multiple(self.function, factor), dependences=scaled)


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
    #: Whether the user gave no ``C``, so that it may serve as ``g`` just as well.
    lacks_operator: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """``g(x) + sum_i f_i(C_i x + b_i)``, where ``g`` is a sum of pieces too."""

    g: list[Piece]
    terms: list[Term]
    #: The shape that each operator expects of ``x``.
    dims: list[Shape]
    #: Whether no function came from a subclass. The fast methods require that.
    plain: bool = True
    #: The shapes that operators inside the functions expect of ``x``.
    inner_dims: tuple[Shape, ...] = ()

    @property
    def size(self) -> int:
        """The number of entries of ``x`` that this process holds."""
        return self.terms[0].operator.shape[1]

    @cached_property
    def given_pieces(self) -> list[Piece]:
        """The pieces of `g` and of each term, as they were read."""
        return self.g + [piece for term in self.terms for piece in term.pieces]

    @cached_property
    def hidden(self) -> int:
        """The number of auxiliary unknowns, which follow ``x``."""
        return sum(p.auxiliary.operator.shape[1] for p in self.given_pieces if p.auxiliary)

    @cached_property
    def has_masks(self) -> bool:
        return any(piece.mask for piece in self.given_pieces)

    @cached_property
    def parameters(self) -> list[object]:
        """Those that ask for a gradient, each once."""
        found = (own.parameter for piece in self.given_pieces for own in piece.dependences)
        return list({id(parameter): parameter for parameter in found}.values())

    def pieces(self) -> list[Piece]:
        """Return the whole model as pieces that act on ``x``."""
        return self.g + [p.after(t.operator, t.offset) for t in self.terms for p in t.pieces]

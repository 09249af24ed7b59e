"""Sorting the pieces of a model into one function of ``x`` itself, a linear term, and the rest.

A constraint in ``g`` is met exactly at every iteration, and so does not cost the certificate. A
linear term that is kept apart leaves each function in a form that the fast methods know.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Array, Constant, Namespace, is_complex, namespace
from .._backends.transfer import to_numpy
from .functions.base import Function
from .functions.calculus import Shifted
from .functions.norms import SquaredNorm
from .functions.parts import PenaltyKind, is_zero
from .functions.sets import Interval
from .functions.stacked import Stacked
from .linear.nodes import Node, Slice, Stored, is_identity
from .model import Auxiliary, Dependence, Model, Piece, Term
from .placement import placed


class Summand(NamedTuple):
    """``function(node x + offset)``, and where in the user's problem it came from."""

    function: Function
    node: Node
    name: str
    offset: Constant | None = None
    auxiliary: Auxiliary | None = None
    #: The user's bound on the norm of `node`.
    norm: float | None = None
    #: The index of the user's term. It is None for a part of ``g``.
    term: int | None = None
    #: The operator that was found inside that term's function.
    inside: Node | None = None
    #: The linear term that was taken out of `function`.
    slope: Constant = 0.0
    #: The summands that it stacks, if it was joined from many.
    members: "tuple[Summand, ...]" = ()
    #: The factors by which its rows were scaled. They take its dual back to the user's.
    gain: Array | None = None
    #: Whether its term has no ``C``.
    may_be_g: bool = False
    dependences: tuple[Dependence, ...] = ()

    @property
    def rows(self) -> int:
        return self.node.shape[0]

    @property
    def is_on_x(self) -> bool:
        return is_identity(self.node) and self.auxiliary is None

    @property
    def is_zero(self) -> bool:
        part = self.function.only_part(self.rows)
        return part.kind is PenaltyKind.SQUARE and is_zero(part.weight) and is_zero(part.slope)

    @property
    def has_data(self) -> bool:
        """Whether it is a misfit, and not a prior."""
        parts = self.function.parts(self.rows)
        centred = any(not is_zero(part.centre) or part.kind is PenaltyKind.LOG for part in parts)
        return centred or self.offset is not None

    def gradient(self, x: Array) -> Array:
        """Return its dual at `x`, if its function is a square."""
        xp = namespace(x)
        part = self.with_offset_inside().only_part(self.rows)
        weight, centre, slope = placed([part.weight, part.centre, part.slope], xp)
        return weight * (self.node.forward(x) - centre) + slope

    def with_offset_inside(self) -> Function:
        if self.offset is None:
            return self.function
        return Shifted(self.function, 1.0, self.offset, self.rows)


def _simplified(node: Node) -> Node:
    """Return an identity matrix as such, so that it does not hide the operator that follows it."""
    rows, columns = node.shape
    matrix = node.matrix() if isinstance(node, Stored) and rows == columns else None
    if matrix is None or not (matrix.diagonal() == 1).all():
        return node
    return Slice(rows) if (matrix != 0).sum() == rows else node


def _of_term(piece: Piece, term: Term, index: int, xp: Namespace) -> Summand:
    name = f"C{term.suffix}"
    if is_identity(piece.operator):
        auxiliary = piece.after(term.operator).auxiliary
        norm = None if auxiliary else term.norm
        own = Summand(piece.function, term.operator, name, term.offset, auxiliary, norm, index)
        return own._replace(may_be_g=term.lacks_operator, dependences=piece.dependences)
    whole = piece.after(_simplified(term.operator), placed(term.offset, xp), xp)
    assert whole.operator is not None
    own = Summand(whole.function, whole.operator, f"{name} or inside f", None, whole.auxiliary)
    return own._replace(term=index, inside=piece.operator, dependences=piece.dependences)


def summands_of(model: Model, xp: Namespace) -> list[Summand]:
    found = [
        _of_term(piece, term, index, xp)
        for index, term in enumerate(model.terms)
        for piece in term.pieces
    ]
    for piece in model.g:
        node = piece.operator or Slice(model.size)
        own = Summand(piece.function, node, "inside g", auxiliary=piece.auxiliary)
        found.append(own._replace(dependences=piece.dependences))
    return found


def untilted(summand: Summand) -> Summand:
    function, slope = summand.function.untilted(summand.rows)
    # A complex slope makes the argument complex, which the rest of the function may not show.
    if is_complex(slope) or summand.auxiliary:
        return summand
    return summand._replace(function=function, slope=slope)


def slope_of(summands: list[Summand], xp: Namespace, complex_x: bool) -> Array | None:
    """Return the gradient in ``x`` of the linear terms that were taken out, if there are any."""
    total = None
    for summand in summands:
        if not is_zero(summand.slope):
            back = summand.node.adjoint(placed(summand.slope, xp) * xp.ones(summand.rows))
            back = back if complex_x else back.real
            total = back.copy() if total is None else total + back
    return total


def bounds_of(summand: Summand, size: int) -> tuple[Array, Array] | None:
    """Return bounds on all of ``x`` if that is all that `summand` says."""
    if not (isinstance(summand.node, Slice) and summand.function.real_only) or summand.auxiliary:
        return None
    part = summand.with_offset_inside().only_part(summand.rows)
    if part.kind is not PenaltyKind.BOX or is_complex(part.centre) or not is_zero(part.slope):
        return None
    lower = np.full(size, -math.inf)
    upper = np.full(size, math.inf)
    lower[summand.node.where] = to_numpy(part.lower) + to_numpy(part.centre)
    upper[summand.node.where] = to_numpy(part.upper) + to_numpy(part.centre)
    return lower, upper


def _is_constraint(function: Function) -> bool:
    restricts = function.indicator or (function.exact and function.convex and not function.finite)
    return restricts and not function.complex_parameters


def _joined_boxes(summands: list[Summand], size: int) -> tuple[Function, list[int]] | None:
    """Return the intersection of the boxes on ``x`` and their indices, unless it is empty."""
    constraints = [k for k, summand in enumerate(summands) if summand.function.indicator]
    if len(constraints) == 1 and summands[constraints[0]].is_on_x:
        return None
    lower = np.array(-math.inf)
    upper = np.array(math.inf)
    taken = []
    for k in constraints:
        if bounds := bounds_of(summands[k], size):
            lower = np.maximum(lower, bounds[0])
            upper = np.minimum(upper, bounds[1])
            taken.append(k)
    if not 0 < len(taken) < len(summands) or (lower > upper).any():
        return None
    ends = (float(end[0]) if (end == end[0]).all() else end for end in (lower, upper))
    return Interval(*ends), taken


def choose_g(
    summands: list[Summand],
    size: int,
    uniform_tau: bool,
    promote: bool,
    projects: bool,
    takes_penalty: bool,
) -> tuple[Function | None, list[int]]:
    """Return ``g``, and the indices of the summands that it stands for. One is always left.

    With `promote`, a constraint among the terms may become ``g``. With `takes_penalty`, so may any
    separable function.
    """

    def fits(summand: Summand) -> bool:
        f = summand.function
        wanted = _is_constraint(f) or (takes_penalty and f.separable)
        allowed = summand.term is None or (promote and (wanted or summand.may_be_g))
        takes_step = uniform_tau or f.separable or (projects and f.indicator and f.exact)
        return allowed and summand.is_on_x and takes_step

    def rank(k: int) -> tuple[bool, bool]:
        return summands[k].function.finite, summands[k].term is not None

    best = min((k for k, s in enumerate(summands) if fits(s)), key=rank, default=None)
    boxes = _joined_boxes(summands, size) if promote else None
    if boxes and (best is None or best in boxes[1] or summands[best].function.finite):
        return boxes
    if best is None or len(summands) == 1:
        return None, []
    return summands[best].with_offset_inside(), [best]


def extended(g: Function, size: int, hidden: int) -> Function:
    """Return `g` as a function of ``x`` and of `hidden` further entries, which it leaves free."""
    free = Interval(-math.inf, math.inf) if g.indicator and g.real_only else SquaredNorm(0.0)
    return Stacked([g, free], [slice(0, size), slice(size, size + hidden)])

"""Finding the squares of single entries, which make a minimisation a prox."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Values, is_complex, namespace
from ..._backends.space import Space
from ..arrangement import Summand
from ..functions.norms import SquaredNorm
from ..functions.parts import PenaltyKind
from ..linear.nodes import Node, Slice, is_identity
from ..placement import placed


class QuadraticTerm(NamedTuple):
    """The `squares` add up to ``|x - y|^2 / (2 tau)``, but for a constant."""

    y: Array
    tau: Values
    squares: list[Summand]
    rest: list[Summand]


def _takes_single_entries(node: Node) -> bool:
    """Say whether each row has at most one entry."""
    if not node.explicit or node.has_derivative or node.filter_size > 1:
        return False
    matrix = node.matrix()
    return matrix is not None and (matrix != 0).sum(axis=1).max() <= 1


def _curvature(summand: Summand, like: Array) -> Values | None:
    """Return the Hessian of a summand, if it is constant and diagonal."""
    part = summand.function.only_part(summand.rows)
    if part.kind is not PenaltyKind.SQUARE or summand.auxiliary:
        return None
    if is_identity(summand.node):
        return part.weight
    if not (isinstance(like, np.ndarray) and _takes_single_entries(summand.node)):
        return None
    squares = sp.csr_array(abs(summand.node.matrix())).astype(float) ** 2  # type: ignore[arg-type]
    return np.asarray(squares.T @ np.broadcast_to(part.weight, summand.rows))


def quadratic_term(summands: list[Summand], like: Array, space: Space) -> QuadraticTerm | None:
    """Return that term if it weighs every entry of an ``x`` that is `like` this array."""
    xp = namespace(like)
    total: Values = 0.0
    squares: list[Summand] = []
    rest: list[Summand] = []
    for summand in summands:
        curvature = _curvature(summand, like)
        (rest if curvature is None else squares).append(summand)
        total = total if curvature is None else total + placed(curvature, xp)
    least = float(total) if isinstance(total, float) else float(total.min())
    if space.any(least <= 0):
        return None
    if not isinstance(total, float) and space.max(float(total.max())) == space.min(least):
        total = least
    zero = 0 * like
    pull = zero - sum(square.node.adjoint(square.gradient(zero)) for square in squares)
    y = (pull if is_complex(like) else pull.real) / total
    # A solve needs one block, even if its function is zero.
    rest = rest or [Summand(SquaredNorm(0.0), Slice(like.size), "inside g")]
    return QuadraticTerm(y, 1 / total, squares, rest)

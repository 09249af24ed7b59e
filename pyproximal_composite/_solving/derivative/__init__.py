"""How the answer of a solve responds to a small force, from which all its derivatives follow.

With the weights ``W = 1 / tau`` of the data and the curvature ``H`` of the function, a force ``w``
moves ``x`` by ``K w = inv(W + H) w``. The Jacobian in ``y`` is ``K W``, and its adjoint ``W K'``.
A minimisation has ``W = 0``.

`face` solves that system where the active set is known. `quotient` takes a difference quotient
elsewhere, and `transposition` lets it give ``K'`` for operators that are not symmetric.
`batch` finds the parts of a problem that must each be accurate by themselves.
`parameters` turns the move into the gradients in weights and offsets.
"""

from .batch import Batch
from .choice import (
    Response,
    for_derivative,
    for_each_member,
    for_learning,
    has_cheap_response,
    relative_error,
    response_of,
)
from .move import Move
from .parameters import parameter_gradients

__all__ = [
    "Batch",
    "Move",
    "Response",
    "for_derivative",
    "for_each_member",
    "for_learning",
    "has_cheap_response",
    "parameter_gradients",
    "relative_error",
    "response_of",
]

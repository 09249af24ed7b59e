"""The gradients in the parameters, from the move of a solution.

A change of a parameter changes the force of the pieces that depend on it. The loss then changes by
minus the inner product of that force with the transposed move under the loss's own gradient.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._backends.arrays import Array
from ..._model.arrangement import Summand, summands_of
from ..._model.duals import force_of_g, shares_of_g, split, summand_duals
from ..._model.model import Change, Dependence
from ..solver import Solution
from .move import Move


def _dual_moves(solution: Solution, move: Move, force: Array) -> Iterator[tuple[Summand, Array]]:
    """Yield how the dual of each summand moves, in the solver's units."""
    problem = solution.problem
    form = problem.form
    size = form.model.size
    for pair in zip(form.in_blocks, move.duals, strict=True):
        yield from split(*pair)
    for summand in form.dropped:
        yield summand, np.zeros(summand.rows)
    for square in form.squares:
        weight = square.function.only_part(square.rows).weight
        yield square, weight * square.node.forward(move.x[:size])
    if not any(summand.dependences for summand in form.in_g):
        return
    without_data = replace(problem, y=0 * problem.y, force=force)
    rest = force_of_g(without_data, move.duals, move.x)[:size]
    shares = shares_of_g(problem, solution.iterate.duals, solution.x)
    for summand, share in zip(form.in_g, shares, strict=True):
        own = summand.node.forward(rest)
        # Of several boxes, the one that holds an entry back takes the force on it.
        yield summand, own if len(shares) == 1 else np.where(share != 0, own, 0)


def _dependences(summand: Summand) -> tuple[Dependence, ...]:
    return summand.dependences


def _argument(summand: Summand, x: Array) -> Array:
    centre = summand.with_offset_inside().only_part(summand.rows).centre
    return summand.node.forward(x) - centre


def parameter_gradients(solution: Solution, move: Move, force: Array) -> dict[int, Array]:
    """Return the gradient of ``<force, x>`` for the id of each parameter of the model."""
    form = solution.problem.form
    units = 1.0 if form.units is None else form.units
    x = units * solution.x[: form.model.size]
    x_move = units * move.x[: form.model.size]
    found = summand_duals(solution.problem, solution.iterate.duals, solution.x, _dependences)
    duals = {summand.dependences: v.copy() for summand, v in found}
    dual_moves = {
        summand.dependences: (1.0 if summand.gain is None else summand.gain) * change
        for summand, change in _dual_moves(solution, move, force)
    }
    gradients: dict[int, Array] = {}
    for summand in summands_of(form.model, np):  # type: ignore[arg-type]
        if not (key := summand.dependences):
            continue
        change = Change(
            _argument(summand, x), summand.node.forward(x_move), duals[key], dual_moves[key]
        )
        for dependence in key:
            place = id(dependence.parameter)
            gradients[place] = gradients.get(place, 0) + dependence.gradient(
                change, dependence.factor
            )
    return gradients

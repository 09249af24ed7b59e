"""The residuals ``C x + b - z`` of all blocks, and the sums that a measurement takes from them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, inner
from ..._model.formulation import Block
from ..._model.problem import Problem
from ..evidence.progress import ROUNDING
from ..evidence.proof import BlockState
from ..step import Step, balanced_steps


def scaled_residual_of(block: Block, r: Array) -> Array:
    """Return a residual in the units of ``x``, with its small-norm rows raised."""
    gains = 1.0 if block.map.row_gains is None else block.map.row_gains
    return r * (gains / (block.map.norm or 1.0))


def cold_residual_of(problem: Problem, mus: list[float] | None = None) -> float:
    """Return the scaled residual of a cold start. A NaN raises an error that names its source."""
    step = Step(problem, mus or balanced_steps(problem))
    u = [block.map.zeros() for block in problem.blocks]
    with np.errstate(over="ignore", invalid="ignore"):
        step(u)
        each = zip(problem.blocks, u, strict=True)
        square = sum(block.map.range.norm(scaled_residual_of(block, r)) ** 2 for block, r in each)
    if not math.isfinite(square):
        step.blame()
    return math.sqrt(square)


class Residuals(NamedTuple):
    arrays: list[Array]
    states: list[BlockState]
    #: Their joint norm: as it is, in the units of ``x``, and also with small-norm rows raised.
    norm: float
    unraised: float
    scaled: float
    #: ``tau |C| |v|``, and the size of the terms of ``C x + b`` in the units of ``x``.
    dual_scale: float
    term_size: float
    precision: float
    #: Whether each is within the rounding of its ``C x + b``.
    negligible: bool


def residuals_of(
    problem: Problem,
    x_size: float,
    arguments: Sequence[Array],
    points: Sequence[Array],
    scaled_duals: Sequence[Array],
    mus: Sequence[float],
) -> Residuals:
    """Sum up the blocks, where ``mu`` times the scaled dual is a subgradient at the point."""
    tau = problem.largest_tau
    arrays = []
    states = []
    square = unraised = scaled = dual_scale = term_size = precision = 0.0
    negligible = True
    for block, c, z, u, mu in zip(
        problem.blocks, arguments, points, scaled_duals, mus, strict=True
    ):
        linear = block.map
        r = c - z
        local = [inner(r, r), inner(u, u), inner(c, c) + block.function.magnitude**2]
        r_square, u_square, c_square = linear.range.sums(np.array(local)).tolist()
        c_size = linear.norm * x_size + math.sqrt(c_square)
        v_norm = mu * math.sqrt(u_square)
        slack = ROUNDING * linear.precision * c_size
        arrays.append(r)
        states.append(BlockState(c, z, u, mu, v_norm, slack))
        square += r_square
        in_units_of_x = r_square / (linear.norm or 1.0) ** 2
        unraised += in_units_of_x
        if linear.row_gains is None:
            scaled += in_units_of_x
        else:
            scaled += linear.range.norm(scaled_residual_of(block, r)) ** 2
        dual_scale += tau * linear.norm * v_norm
        term_size += tau * linear.norm * mu * c_size
        precision = max(precision, linear.precision)
        negligible &= math.sqrt(r_square) <= slack
    norms = math.sqrt(square), math.sqrt(unraised), math.sqrt(scaled)
    return Residuals(arrays, states, *norms, dual_scale, term_size, precision, negligible)

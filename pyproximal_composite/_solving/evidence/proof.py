"""The first criterion: a proof.

A step gives a dual ``v`` that is a subgradient at a known point ``z``, and its primal point ``x``.
The problem and its dual are both strongly convex. So for any feasible ``p``, with the midpoint
``m`` of ``p`` and ``x``::

    |m - x*|^2 <= tau * gap(p, v) - |p - x|^2 / 4.

For a finite function ``p`` is ``x`` itself. Under a constraint it is ``x``, moved towards a
Slater point until it is feasible.
"""

from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array
from ..._model.problem import Problem
from .measurement import Gap
from .progress import ROUNDING


class BlockState(NamedTuple):
    """One block after a step: ``c = C x + b``, and ``mu * u`` is a subgradient at ``z``."""

    c: Array
    z: Array
    u: Array
    mu: float
    v_norm: float
    #: The rounding error of `c`.
    slack: float


class SlaterPoint(NamedTuple):
    """A point in the domain of ``g``, and its arguments ``C x + b``, which are interior."""

    x: Array
    arguments: list[Array]


def slater_candidates(problem: Problem) -> list[Array]:
    """Return the points that may be interior: the mean, which differences take to 0, and 0."""
    y = problem.y
    space = problem.space
    points = [0 * y + space.total(y) / space.sum(y.size), 0 * y]
    return points if problem.g is None else [problem.g.nearest(x).copy() for x in points]


def proxes_are_exact(problem: Problem) -> bool:
    """Say whether the proxes and the adjoints are exact, as the gap assumes."""
    sound = all(block.map.check_adjoint and block.function.exact for block in problem.blocks)
    return sound and (problem.g is None or (problem.g.exact and problem.g.convex))


def find_slater_point(problem: Problem) -> SlaterPoint | None:
    g = problem.g
    blocks = problem.blocks
    if g is not None and not (g.finite or g.indicator):
        return None
    for x in slater_candidates(problem):
        arguments = [block.argument(x).copy() for block in blocks]
        feasible_steps = [
            block.function.max_feasible_step(c, c, 0.0)
            for block, c in zip(blocks, arguments, strict=True)
        ]
        if not problem.space.any(min(feasible_steps) == 0):
            return SlaterPoint(x, arguments)
    return None


def gap_at(
    problem: Problem, states: list[BlockState], arguments: list[Array]
) -> tuple[float, float]:
    """Return the blocks' part of the gap at these arguments, and its rounding error."""
    gap = rounding = 0.0
    for block, state, c in zip(problem.blocks, states, arguments, strict=True):
        local = block.function.gap(c, state.z, state.mu * state.u)
        part, size = block.map.range.sums(np.array(local)).tolist()
        gap += part
        rounding += ROUNDING * block.map.precision * size + state.v_norm * state.slack
    return gap, rounding


def by_gap(problem: Problem, states: list[BlockState], precision: float) -> Gap:
    """Return the gap of finite functions, at ``x`` itself."""
    gap, rounding = gap_at(problem, states, [state.c for state in states])
    return Gap(problem.largest_tau * gap, problem.largest_tau * rounding, precision)


def by_slater_point(
    problem: Problem,
    states: list[BlockState],
    x: Array,
    adjoint_term: Array,
    slater_point: SlaterPoint,
    precision: float,
) -> Gap | None:
    """Return the gap at a feasible point near `x`. `adjoint_term` is ``tau C' v``."""
    g = problem.g
    space = problem.space
    tau = problem.largest_tau
    each = list(zip(problem.blocks, states, slater_point.arguments, strict=True))
    kept = space.min(
        min(block.function.max_feasible_step(c0, s.c, 2 * s.slack) for block, s, c0 in each)
    )
    if kept == 0:
        return None
    gap, rounding = gap_at(problem, states, [c0 + kept * (s.c - c0) for _, s, c0 in each])
    shift = (1 - kept) * (slater_point.x - x)
    if g is not None and kept < 1:
        local = g.gap(x + shift, x, (problem.y - adjoint_term - x) / problem.tau)
        part, size = space.sums(np.array(local)).tolist()
        gap = gap + part
        rounding = rounding + ROUNDING * each[0][0].map.precision * size
    # The shift adds half its square to the gap, and the midpoint takes off a quarter.
    gap += space.dot(shift, shift / problem.tau) / 4
    return Gap(tau * gap, tau * rounding, precision, space.norm(shift) / 2)


def by_spectrum(problem: Problem, residual: float, precision: float) -> Gap | None:
    """Return the distance ``residual / sqrt(c)`` to a gap of zero, if ``C C' >= c I`` is known.

    It needs neither a value of ``f`` nor a feasible point.
    """
    form = problem.form
    block, *others = problem.blocks
    # A linear term only shifts the input.
    has_g = problem.g is not None and (problem.g is not form.g or form.untilted_g is not None)
    applies = not (others or has_g) and form.spec.uniform_tau and block.function.exact
    if not (applies and block.map.smallest):
        return None
    amplification = 1 + block.map.norm / block.map.smallest
    return Gap(0.0, 0.0, amplification * precision, residual / block.map.smallest)

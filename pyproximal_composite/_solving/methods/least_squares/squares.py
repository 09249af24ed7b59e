"""The objective as a sum of weighted squares, and a linear term."""

from typing import NamedTuple

import numpy as np

from ...._backends.arrays import Array, Constant, Values
from ...._model.functions.parts import Part
from ...._model.linear.map import LinearMap
from ...._model.linear.nodes import Slice
from ...._model.problem import Problem


class Square(NamedTuple):
    """``weight * |map x - centre|^2 / 2 + Re <slope, map x>``."""

    map: LinearMap
    weight: Values
    centre: Constant
    slope: Constant = 0.0

    @property
    def curvature(self) -> float:
        """A bound on the norm of its Hessian."""
        return float(np.max(self.weight)) * self.map.norm**2

    def dual(self, x: Array) -> Array:
        return self.weight * (self.map.forward(x) - self.centre) + self.slope


def _joined(parts: list[Part], field: str) -> Array:
    values = [getattr(part, field) for part in parts]
    each = zip(values, parts, strict=True)
    return (
        np.concatenate([np.broadcast_to(v, p.size) for v, p in each]) if values[1:] else values[0]
    )


def _square(linear: LinearMap, parts: list[Part], offset: Constant | None = None) -> Square:
    weight, centre, slope = (_joined(parts, field) for field in ("weight", "centre", "slope"))
    return Square(linear, weight, centre if offset is None else centre - offset, slope)


def squares_of(problem: Problem) -> list[Square]:
    """Return one square for each block, and then those of ``x`` itself."""
    form = problem.form
    for block in form.blocks:
        block.examine()
    squares = [_square(b.map.prepared(), b.parts, b.offset) for b in form.blocks]
    identity = LinearMap(Slice(form.unknowns), form.spec.xp, form.spec.dtype, form.space, "g")
    identity.norm = 1.0
    if form.untilted_g:
        squares.append(_square(identity, form.untilted_g.parts(form.unknowns)))
    if form.spec.has_quadratic:
        squares.append(Square(identity, 1 / problem.tau, problem.y))
    if form.slope is not None:
        squares.append(Square(identity, 0.0, 0.0, form.slope))
    return squares

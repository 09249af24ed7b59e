"""One-sided differences, whose norm is known and which `direct` solves exactly."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, Shape, namespace
from .coefficients import inside
from .taps import Shifts


class Difference(NamedTuple):
    """``coefficient`` times a one-sided difference along `axis`, zero where it has no pair."""

    axis: int
    forward: bool
    coefficient: float
    #: Samples along the axis, over all processes.
    length: int

    def apply(self, grid: Array, adjoint: bool) -> Array:
        head, tail = ((slice(None),) * self.axis + (s,) for s in (slice(-1), slice(1, None)))
        paired = head if self.forward else tail
        if not isinstance(grid, np.ndarray):
            xp = namespace(grid)
            edge = (1, 1) if adjoint else (0, 1) if self.forward else (1, 0)
            widths = [edge if axis == self.axis else (0, 0) for axis in range(grid.ndim)]
            if adjoint:
                return -self.coefficient * xp.diff(xp.pad(grid[paired], widths), axis=self.axis)
            return self.coefficient * xp.pad(grid[tail] - grid[head], widths)
        output = np.zeros_like(grid)
        if adjoint:
            output[tail] = grid[paired]
            output[head] -= grid[paired]
        else:
            np.subtract(grid[tail], grid[head], out=output[paired])
        if self.coefficient != 1:
            output *= self.coefficient
        return output

    def shifts(self, dims: Shape) -> Shifts:
        step = 1 if self.forward else -1
        origin = (0,) * len(dims)
        values = step * self.coefficient * inside(self.axis, step, dims)
        offset = tuple(step * (axis == self.axis) for axis in range(len(dims)))
        return Shifts(dims, {origin: -values, offset: values})


class Stencil(NamedTuple):
    """A stack of one-sided differences on one grid."""

    dims: Shape
    differences: tuple[Difference, ...]

    @property
    def norm(self) -> float:
        """The operator norm, or a bound on it if an axis has differences of both kinds."""
        gains = (
            d.coefficient * math.sin(math.pi / 2 * (1 - 1 / d.length)) for d in self.differences
        )
        return 2 * math.hypot(*gains)


def join_stencils(stencils: list[Stencil | None]) -> Stencil | None:
    """Return one stencil for a stack, if all are stencils on the same grid."""
    known = [stencil for stencil in stencils if stencil is not None]
    if len(known) < len(stencils) or len({stencil.dims for stencil in known}) != 1:
        return None
    return Stencil(known[0].dims, tuple(d for stencil in known for d in stencil.differences))

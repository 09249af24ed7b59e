"""The rows of a sparse matrix in their groups, and its columns as points of a grid."""

import math
from functools import cached_property

import numpy as np

from ..._backends.arrays import Array, Matrix, Shape
from ..._model.functions.parts import Part
from ..._model.linear.taps import Traced, strides_of
from ..scattering import Scattering

#: Each tap of a stencil lies within so many steps along every axis.
MOST_REACH = 16
_SAMPLE = 48
_GOLDEN = (math.sqrt(5) - 1) / 2


def groups_of(part: Part) -> Array:
    """Return the rows of `part`, with one column for each of its groups."""
    return np.arange(part.where.start, part.where.stop).reshape(part.group, -1)


def sample_of(values: Array) -> Array:
    """Return a few places along the last axis, which are spread evenly but follow no period."""
    places = np.arange(1, _SAMPLE + 1) * _GOLDEN % 1 * values.shape[-1]
    return values[..., places.astype(np.intp)]


def columns_of(matrix: Matrix, rows: Array) -> list[int]:
    """Return the sorted columns in which these few rows have entries."""
    starts = matrix.indptr
    return sorted({c for r in rows for c in matrix.indices[starts[r] : starts[r + 1]].tolist()})


class Points:
    """The channel of each entry of ``x``, and its point of the grid, as a flat index."""

    def __init__(self, x: Traced, margin: int) -> None:
        """The grid reaches `margin` points beyond ``x`` at each end of its axes."""
        widths = [margin * (n > 1) for n in x.dims]
        self.dims = tuple(n + 2 * width for n, width in zip(x.dims, widths, strict=True))
        self.size = math.prod(self.dims)
        self.channels = len(x.fields)
        self.channel = np.empty(self.channels * math.prod(x.dims), np.intp)
        self.point = np.empty_like(self.channel)
        inner = (slice(width, width + n) for n, width in zip(x.dims, widths, strict=True))
        covered = np.arange(self.size).reshape(self.dims)[*inner]
        for channel, place in enumerate(x.fields):
            place.view(self.channel, x.dims)[:] = channel
            place.view(self.point, x.dims)[:] = covered

    def scatterings(self) -> list[Scattering]:
        """Return where each channel lies in ``x``."""
        entries = np.full((self.channels, self.size), -1)
        entries[self.channel, self.point] = np.arange(self.point.size)
        return list(map(Scattering, entries))

    @cached_property
    def point_codes(self) -> Array:
        """An index on a grid twice as wide, so that a difference of two tells their offset."""
        strides = strides_of(tuple(2 * n for n in self.dims))
        axes = np.ix_(*(np.arange(n) * s for n, s in zip(self.dims, strides, strict=True)))
        return np.ravel(sum(axes))

    @cached_property
    def codes(self) -> Array:
        """The same for each entry of ``x``, with its channel as a further axis."""
        if self.channels == 1 and self.point.size == self.size:
            return self.point_codes
        codes: Array = self.point_codes[self.point] + self.channel * (self.size << len(self.dims))
        return codes

    def coordinates(self, points: Array | int) -> Array:
        return np.array(np.unravel_index(points, self.dims)).T

    def offsets(self, differences: Array) -> Array:
        """Return the shortest way to go so far, which may lead around the ends."""
        half = (np.array(self.dims) - 1) // 2
        offsets: Array = (differences + half) % self.dims - half
        return offsets

    def offset(self, column: int, point: int) -> Shape:
        apart = self.coordinates(self.point[column]) - self.coordinates(point)
        return tuple(self.offsets(apart).tolist())

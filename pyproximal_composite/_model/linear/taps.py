"""A vector as a linear function of ``x`` on a grid, and what simple operators make of it.

``x`` is cut into channels that each cover the grid. Any vector that a local operator computes from
it is cut into fields that do so too. At each point, a field is a sum of taps: a coefficient times
the entry of some channel at some offset. Offsets wrap around, so a border that does not wrap has
coefficients of zero.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._backends.arrays import Array, Shape
from . import coefficients
from .coefficients import NotLocal

#: More taps in a field, or more fields, would cost more to compile and to set up than they save.
MOST_TAPS = 128
MOST_FIELDS = 1024

#: The coefficients of each pair of a channel and an offset.
Field: TypeAlias = dict[tuple[int, Shape], Array]


class Place(NamedTuple):
    """Where a field lies in its flat vector, in entries."""

    start: int
    strides: Shape

    def view(self, flat: Array, dims: Shape) -> Array:
        return as_strided(flat[self.start :], dims, [s * flat.strides[0] for s in self.strides])

    def end(self, dims: Shape) -> int:
        return self.start + 1 + sum(s * (n - 1) for s, n in zip(self.strides, dims, strict=True))


def strides_of(dims: Shape) -> Shape:
    return tuple(math.prod(dims[axis + 1 :]) for axis in range(len(dims)))


class Shifts(NamedTuple):
    """An operator from one grid to itself: the coefficients of each offset."""

    dims: Shape
    taps: dict[Shape, Array]

    def adjoint(self) -> "Shifts":
        backwards = ((tuple(-step for step in offset), c) for offset, c in self.taps.items())
        return Shifts(
            self.dims, {o: coefficients.shifted(c, o, self.dims).conj() for o, c in backwards}
        )

    def apply(self, x: Array) -> Array:
        field = {(0, offset): values for offset, values in self.taps.items()}
        return evaluate(field, [x.reshape(self.dims)]).ravel()


def evaluate(field: Field, channels: list[Array]) -> Array:
    dims = channels[0].shape
    total = np.zeros(dims, np.result_type(channels[0], *{c.dtype for c in field.values()}))
    for (channel, offset), values in field.items():
        moved = np.roll(channels[channel], [-step for step in offset], tuple(range(len(dims))))
        total += coefficients.spread(values, dims) * moved
    return total


def is_difference(field: Field) -> bool:
    """Say whether at each point the taps are zero, or two that are opposite."""
    taps = list(field.values())
    if not taps or any(values.dtype.kind == "c" for values in taps):
        return not taps
    counts = reduce(coefficients.add, ((values != 0) * 1 for values in taps))
    return bool(counts.max() <= 2 and not reduce(coefficients.add, taps).any())


class Traced(NamedTuple):
    """The fields of a vector, by their places. Entries that no field covers are zero."""

    dims: Shape
    fields: dict[Place, Field]

    def all_coefficients(self) -> list[Array]:
        return [values for field in self.fields.values() for values in field.values()]

    def summed(self, parts: Iterable[tuple[Place, Field]]) -> "Traced":
        """Return the sum of these fields, on the same grid."""
        fields: dict[Place, Field] = {}
        for place, field in parts:
            total = fields.setdefault(place, {})
            for key, values in field.items():
                total[key] = coefficients.add(total[key], values) if key in total else values
            if len(total) > MOST_TAPS or len(fields) > MOST_FIELDS:
                raise NotLocal
        return Traced(self.dims, fields)

    def times(self, weights: Array) -> "Traced":
        """Multiply by a flat array, or by a number in an array of no dimensions."""
        fields = {}
        for place, field in self.fields.items():
            own = (
                place.view(weights, self.dims)
                if weights.ndim
                else weights.reshape([1] * len(self.dims))
            )
            own = coefficients.without_repeats(own)
            fields[place] = {key: coefficients.multiply(own, c) for key, c in field.items()}
        return Traced(self.dims, fields)

    def moved(self, by: int) -> "Traced":
        return Traced(
            self.dims, {Place(p.start + by, p.strides): f for p, f in self.fields.items()}
        )

    def between(self, start: int, stop: int) -> "Traced":
        """Return a slice of the vector. It must not cut a field."""
        fields = {}
        for place, field in self.fields.items():
            if start <= place.start and place.end(self.dims) <= stop:
                fields[place] = field
            elif place.start < stop and start < place.end(self.dims):
                raise NotLocal
        return Traced(self.dims, fields).moved(-start)

    def _axis(self, place: Place, stride: int, length: int) -> int | None:
        """Return the grid's axis that this one of the vector is, or None if it crosses fields."""
        own = list(zip(place.strides, self.dims, strict=True))
        if length > 1 and (stride, length) in own:
            return own.index((stride, length))
        if length > 1 and any(n > 1 and s * n > stride and s % (stride * length) for s, n in own):
            raise NotLocal
        return None

    def reshaped(self, dims: Shape, strides: Shape) -> "Traced":
        """Take the vector as an array of shape `dims`, and give its axes these new `strides`.

        That transposes it. A stride of 0 sums over its axis, which must run across fields.
        """
        parts = []
        old = strides_of(dims)
        for place, field in self.fields.items():
            axes = [self._axis(place, *pair) for pair in zip(old, dims, strict=True)]
            new = [strides[axes.index(k)] if k in axes else 0 for k in range(len(self.dims))]
            if any(n > 1 and s == 0 for s, n in zip(new, self.dims, strict=True)):
                raise NotLocal
            start = sum(
                place.start // s % n * t for s, n, t in zip(old, dims, strides, strict=True)
            )
            parts.append((Place(start, tuple(new)), field))
        return self.summed(parts)

    def shifted(self, shifts: Shifts) -> "Traced":
        # An operator that is all zeros, as on an axis of length 1, still has its fields.
        ndim = len(shifts.dims)
        taps = shifts.taps or {(0,) * ndim: coefficients.constant(0.0, ndim)}
        return self.summed(
            self._one_shift(place, field, shifts.dims, offset, values)
            for place, field in self.fields.items()
            for offset, values in taps.items()
        )

    def _one_shift(
        self, place: Place, field: Field, dims: Shape, offset: Shape, values: Array
    ) -> tuple[Place, Field]:
        start = place.start
        steps = [0] * len(self.dims)
        shape = [1] * len(self.dims)
        picks: list[int | slice] = []
        kept_axes = []
        for stride, length, step, stored in zip(
            strides_of(dims), dims, offset, values.shape, strict=True
        ):
            axis = self._axis(place, stride, length) if step or stored > 1 else None
            if axis is None:
                here = place.start // stride % length
                there = (here - step) % length
                start += (there - here) * stride
                picks.append(
                    int(coefficients.index_along(stored, length)[there]) if stored > 1 else 0
                )
            else:
                steps[axis] = step
                shape[axis] = stored
                picks.append(slice(None))
                kept_axes.append(axis)
        own = np.transpose(values[tuple(picks)], np.argsort(kept_axes)).reshape(shape)
        moved = {
            (channel, tuple(a + b for a, b in zip(old, steps, strict=True))): coefficients.multiply(
                own, coefficients.shifted(c, tuple(steps), self.dims)
            )
            for (channel, old), c in (field.items() if own.any() else ())
        }
        return Place(start, place.strides), moved


def channels_of(dims: Shape, count: int, split: tuple[int, ...]) -> Traced:
    """Return ``x`` itself: `count` arrays of shape `dims`, with the axes in `split` as channels."""
    kept = [axis for axis in range(len(dims)) if axis not in split]
    strides = strides_of(dims)
    starts = np.arange(count) * math.prod(dims)
    if not kept or count * math.prod(dims[axis] for axis in split) > MOST_FIELDS:
        raise NotLocal
    for axis in sorted(split):
        starts = np.add.outer(starts, np.arange(dims[axis]) * strides[axis]).ravel()
    # An axis of length 1 gets the stride 0, so that equal places compare equal.
    own = tuple(strides[axis] * (dims[axis] > 1) for axis in kept)
    one = coefficients.constant(1.0, len(kept))
    origin = (0,) * len(kept)
    fields = {Place(start, own): {(c, origin): one} for c, start in enumerate(starts.tolist())}
    return Traced(tuple(dims[axis] for axis in kept), fields)


def squared_norm_bound(vector: Traced) -> float:
    """Bound ``norm(C)^2`` by Gershgorin's theorem. For differences it is as good as exact."""
    columns: dict[int, Array] = {}
    for field in vector.fields.values():
        moduli = {key: np.abs(values) for key, values in field.items()}
        row_sums = coefficients.constant(0.0, len(vector.dims))
        for values in moduli.values():
            row_sums = coefficients.add(row_sums, values)
        for (channel, offset), values in moduli.items():
            backwards = tuple(-step for step in offset)
            part = coefficients.shifted(
                coefficients.multiply(values, row_sums), backwards, vector.dims
            )
            columns[channel] = (
                coefficients.add(columns[channel], part) if channel in columns else part
            )
    return float(np.max([0.0, *(column.max() for column in columns.values())]))

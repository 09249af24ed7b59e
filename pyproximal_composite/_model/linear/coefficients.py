"""Coefficients on a grid, stored without their repeats.

Along an axis of length ``n``, an array of coefficients has one of three lengths: ``n``; 1, if they
do not vary; or `SHORT`, if they vary only near the two ends. Its middle entry then stands for all
the inner ones. So the border rules of a volume take a few kilobytes.
"""

import numpy as np

from ..._backends.arrays import Array, Shape

_BORDER = 12
SHORT = 2 * _BORDER + 1
#: Arrays up to this size are compared by their contents.
_COMPARED = 2**14


class NotLocal(Exception):
    """A term cannot be written as a few taps on the grid at hand. A message says what it needs."""


def constant(value: complex, ndim: int) -> Array:
    return np.full((1,) * ndim, value)


def content_key(values: Array) -> object:
    """Return a key that small arrays share if they are equal, so that they can be stored once."""
    return (values.shape, values.tobytes()) if values.size <= _COMPARED else id(values)


def index_along(stored: int, length: int) -> Array:
    """Return the index of each of `length` positions in an axis that stores this many."""
    positions = np.arange(length)
    if stored in (1, length):
        return positions % stored
    return np.maximum(np.minimum(positions, _BORDER), positions - (length - SHORT))


def spread(values: Array, shape: Shape) -> Array:
    """Write out the short axes that are longer in `shape`. Axes of length 1 still broadcast."""
    for axis, (stored, length) in enumerate(zip(values.shape, shape, strict=True)):
        if 1 < stored < length:
            values = np.repeat(values, np.bincount(index_along(stored, length)), axis)
    return values


def add(a: Array, b: Array) -> Array:
    total: Array = spread(a, b.shape) + spread(b, a.shape)
    return total


def multiply(a: Array, b: Array) -> Array:
    product: Array = spread(a, b.shape) * spread(b, a.shape)
    return product


def shifted(values: Array, offset: Shape, dims: Shape) -> Array:
    """Return the coefficients that lie `offset` further on, around the ends if need be."""
    for axis, (step, stored, length) in enumerate(zip(offset, values.shape, dims, strict=True)):
        if step == 0 or stored == 1:
            continue
        if stored < length:
            middle = values.swapaxes(axis, 0)[max(_BORDER - abs(step), 0) : _BORDER + abs(step) + 1]
            if abs(step) > _BORDER or (middle != middle[0]).any():
                raise NotLocal
        values = values.take((np.arange(stored) + step) % stored, axis)
    return values


def inside(axis: int, step: int, dims: Shape) -> Array:
    """Mark the positions whose neighbour `step` further along `axis` is on the grid."""
    stored = min(dims[axis], SHORT)
    if stored < dims[axis] and abs(step) >= _BORDER:
        raise NotLocal
    ends = np.arange(stored) + step
    return ((ends >= 0) & (ends < stored)).reshape(
        [-1 if k == axis else 1 for k in range(len(dims))]
    )


def within(value: complex, steps: Shape, dims: Shape) -> Array:
    """Return `value` at the positions from which these `steps` stay on the grid, and else 0."""
    values = constant(value, len(dims))
    for axis, step in enumerate(steps):
        if step:
            values = values * inside(axis, step, dims)
    return values


def _all_alike(slices: Array) -> bool:
    # Two slices rule out most axes at little cost.
    return np.array_equal(slices[0], slices[-1]) and bool((slices == slices[0]).all())


def without_repeats(values: Array) -> Array:
    for axis in range(values.ndim):
        along = values.swapaxes(axis, 0)
        if len(along) > 1 and _all_alike(along):
            values = along[:1].swapaxes(axis, 0)
    return values


def shortened(values: Array, reach: int) -> Array:
    """Store each axis as `SHORT` where that keeps the values, even when shifted by `reach`."""
    margin = _BORDER - reach
    for axis, length in enumerate(values.shape):
        inner = values.swapaxes(axis, 0)[margin : length - margin]
        if length > SHORT and margin > 0 and _all_alike(inner):
            values = values.take(np.r_[: _BORDER + 1, -_BORDER:0], axis)
    return values

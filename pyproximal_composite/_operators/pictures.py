"""Checking the parameters that describe a picture, a stack or a volume."""

import math
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral

import numpy as np

from .._backends.arrays import Array, Shape, Values
from .._backends.transfer import to_numpy
from .._reading.inputs import as_array, count, number


def _as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and np.ndim(value) else [value]  # type: ignore[arg-type]


class Picture:
    """A shape, its channel axis, and the axes along which differences are taken."""

    def __init__(self, dims: object, channel_axis: object, axes: object = None) -> None:
        self.dims = tuple(count(n, "each entry of dims") for n in _as_list(dims))
        self.channel = None if channel_axis is None else self._axis(channel_axis, "channel_axis")
        others = [k for k in range(len(self.dims)) if k != self.channel]
        self.axes = others if axes is None else [self._axis(k, "axes") for k in _as_list(axes)]
        if not self.axes or len(set(self.axes)) < len(self.axes) or self.channel in self.axes:
            raise ValueError("the differences need one or more distinct axes, beside channel_axis")
        #: The axes in the order that puts the channels first.
        self.order = tuple(others if self.channel is None else [self.channel, *others])
        self.channels = 1 if self.channel is None else self.dims[self.channel]
        self.size = math.prod(self.dims)

    def _axis(self, axis: object, name: str) -> int:
        if isinstance(axis, bool) or not isinstance(axis, Integral):
            raise TypeError(f"{name} must be given by integers, got {axis!r}")
        if not -len(self.dims) <= int(axis) < len(self.dims):
            raise ValueError(f"{name} has the axis {axis}, but dims is {self.dims}")
        return int(axis) % len(self.dims)

    def for_each_axis(self, value: object, name: str) -> list[object]:
        values = _as_list(value)
        if len(values) in (1, len(self.axes)):
            return values * (len(self.axes) // len(values))
        if len(values) == len(self.dims):
            return [values[k] for k in self.axes]
        raise ValueError(f"{name} has {len(values)} entries, but must have 1 or {len(self.axes)}")

    def sampling(self, value: object) -> list[float]:
        return [number(step, "sampling") for step in self.for_each_axis(value, "sampling")]

    def spread(self, value: object, name: str) -> Array:
        """Return `value` with one axis for each of `dims`, to which it broadcasts."""
        given = to_numpy(as_array(value, name))
        channel = self.channel
        if given.dtype.kind == "c" or np.isnan(given).any():
            raise ValueError(f"{name} must be real, and hold no NaN")
        shapes: list[Shape] = [self.dims]
        if channel is not None:
            shapes.insert(0, self.dims[:channel] + self.dims[channel + 1 :])
        for shape in shapes:
            with suppress(ValueError):
                array = given.reshape(shape) if given.shape == (math.prod(shape),) else given
                np.broadcast_to(array, shape)
                array = array.astype(float).reshape((1,) * (len(shape) - array.ndim) + array.shape)
                return (
                    array
                    if shape is self.dims or channel is None
                    else np.expand_dims(array, channel)
                )
        choice = " or ".join(map(str, shapes[::-1]))
        raise ValueError(f"{name} has shape {given.shape}, but must broadcast to {choice}")

    def weight(self, value: object, name: str) -> Array:
        weight = self.spread(value, name)
        if not (np.isfinite(weight).all() and (weight >= 0).all()):
            raise ValueError(f"{name} must be non-negative and finite")
        return weight

    def flat(self, values: Array) -> Values:
        return values.item() if values.size == 1 else np.broadcast_to(values, self.dims).ravel()

    def for_each_pixel(self, values: Array) -> Values:
        """Flatten values that are the same in all channels, and keep one channel."""
        if values.size == 1 or self.channel is None:
            return self.flat(values)
        return np.ravel(np.broadcast_to(values, self.dims).take(0, self.channel))

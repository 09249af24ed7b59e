"""Checking the parameters that describe a picture, a stack or a volume."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral

import numpy as np
import pylops
import pyproximal as pp
from numpy.typing import DTypeLike

from .._backends.arrays import Array, Shape, Values
from .._backends.transfer import to_numpy
from .._reading.inputs import as_array, count, number
from .._reading.warning import warn_user


def _as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and np.ndim(value) else [value]  # type: ignore[arg-type]


def forward_difference(
    dims: Shape, axis: int, step: float, periodic: bool, dtype: DTypeLike = "float64"
) -> pylops.LinearOperator:
    """Return the differences along one axis. The last are zero, unless they wrap around."""
    if periodic:
        ahead = pylops.Roll(dims, axis, -1, dtype=dtype)
        return (1 / step) * (ahead - pylops.Identity(dims, dtype=dtype))
    return pylops.FirstDerivative(dims, axis, step, "forward", dtype=dtype)


def with_next(kept: Array, axis: int) -> Array:
    """Mark the pixels that are `kept`, and whose next one along `axis` is too."""
    both: Array = kept & np.roll(kept, -1, axis)
    return both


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

    def readings(self, given: Array) -> dict[str, Array]:
        """Return the different ways in which `given` broadcasts, each with all axes of `dims`."""
        channel = self.channel
        shapes = {"all axes": self.dims}
        if channel is not None:
            shapes = {"the pixels": self.dims[:channel] + self.dims[channel + 1 :], **shapes}
        found: dict[str, Array] = {}
        for name, shape in shapes.items():
            with suppress(ValueError):
                array = given.reshape(shape) if given.shape == (math.prod(shape),) else given
                array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
                if np.broadcast_shapes(array.shape, shape) == shape:
                    if channel is not None and len(shape) < len(self.dims):
                        array = array.reshape(*array.shape[:channel], 1, *array.shape[channel:])
                    if all(array.shape != other.shape for other in found.values()):
                        found[name] = array
        return found

    def chosen(self, name: str, readings: dict[str, Array], against: str) -> Array:
        """Return one of the `readings` of a parameter, with a warning if there is another."""
        array = readings[against]
        for other, rival in readings.items():
            if other != against:
                warn_user(
                    f"{name} can be read in two ways. It is broadcast against {against}, as the "
                    f"shape {array.shape}, and not against {other}, as {rival.shape}. Give it one "
                    "of these shapes to say which you mean"
                )
        return array

    def spread(self, value: object, name: str) -> Array:
        """Return `value` with one axis for each of `dims`, to which it broadcasts."""
        given = to_numpy(as_array(value, name))
        if given.dtype.kind == "c" or np.isnan(given).any():
            raise ValueError(f"{name} must be real, and hold no NaN")
        if readings := self.readings(given):
            return self.chosen(name, readings, next(iter(readings))).astype(float)
        choice = f"{self.dims}"
        if self.channel is not None:
            choice += f" or {self.dims[: self.channel] + self.dims[self.channel + 1 :]}"
        raise ValueError(f"{name} has shape {given.shape}, but must broadcast to {choice}")

    def step(self, tau: object) -> object:
        """Return `tau` in a shape that broadcasts against `dims`, if it has a reading."""
        if self.channel is None or isinstance(tau, float | bool | str | None):
            return tau
        given = as_array(tau, "tau")
        if not (readings := self.readings(given)):
            return given
        of_pixels = given.shape == self.dims[: self.channel] + self.dims[self.channel + 1 :]
        names = list(readings)
        return self.chosen("tau", readings, names[0] if of_pixels else names[-1])

    def weight(self, value: object, name: str) -> Array:
        weight = self.spread(value, name)
        if not (np.isfinite(weight).all() and (weight >= 0).all()):
            raise ValueError(f"{name} must be non-negative and finite")
        return weight

    def mask(self, value: object) -> Array | None:
        """Return the pixels that count, or None if all do."""
        kept = None if value is None else self.spread(value, "mask") != 0
        return None if kept is None or kept.all() else np.broadcast_to(kept, self.dims)

    def bounds(self, lower: object, upper: object, kept: Array | None) -> pp.Box | None:
        if lower is None and upper is None:
            return None
        least = self.spread(-math.inf if lower is None else lower, "lower")
        most = self.spread(math.inf if upper is None else upper, "upper")
        if (least > most).any():
            raise ValueError("lower must not exceed upper")
        if kept is not None:
            least = np.where(kept, least, -math.inf)
            most = np.where(kept, most, math.inf)
        return pp.Box(self.flat(least), self.flat(most))

    def flat(self, values: Array) -> Values:
        return values.item() if values.size == 1 else np.broadcast_to(values, self.dims).ravel()

    def for_each_pixel(self, values: Array) -> Values:
        """Flatten values that are the same in all channels, and keep one channel."""
        if values.size == 1 or self.channel is None:
            return self.flat(values)
        return np.ravel(np.broadcast_to(values, self.dims).take(0, self.channel))

"""The products of a grid's rows on a few planes at a time, in NumPy and in double precision.

A measurement that goes strip by strip holds no array as large as the dual. The grid must not wrap.
"""

import math

import numpy as np

from .._backends.arrays import Array
from .._model.linear.coefficients import content_key, index_along, spread
from .._model.linear.taps import strides_of
from .grid import Grid, Slot

#: A strip holds about this part of the planes, but no more points than fit the cache.
_SHARE = 1 / 24
_MOST_POINTS = 2**14
#: It has at least this many times as many planes of its own as it borrows on each side.
_LEAST_PLANES = 4


class Strip:
    """Some `owned` planes, and `halo` more on each side where the grid has them."""

    def __init__(self, grid: Grid, owned: range, halo: int) -> None:
        self._grid = grid
        self.held = slice(max(owned.start - halo, 0), min(owned.stop + halo, grid.dims[0]))
        self.owned = slice(owned.start, owned.stop)
        #: Where the owned planes lie among those that it holds.
        self.inner = slice(owned.start - self.held.start, owned.stop - self.held.start)
        self.shape = (self.held.stop - self.held.start, *grid.dims[1:])
        self._size = math.prod(self.shape)
        strides = strides_of(self.shape)
        # The channels of a picture have equal coefficients, which are stored once.
        known: dict[object, Array] = {}

        def cut(values: Array) -> Array:
            key = content_key(values)
            if key not in known:
                known[key] = self.cut(values)
            return known[key]

        self._taps = [
            [(t.channel, int(np.dot(t.offset, strides)), cut(t.values)) for t in row.taps]
            for row in grid.rows
        ]
        self._pad = max((abs(shift) for taps in self._taps for _, shift, _ in taps), default=0)

    def cut(self, values: Array) -> Array:
        """Return the held planes of some coefficients, in a shape that broadcasts."""
        places = index_along(len(values), self._grid.dims[0])[self.held]
        if places[0] == places[-1]:
            own = values[places[0]][None]
        else:
            own = values[self.held] if len(values) == self._grid.dims[0] else values[places]
        return spread(own, (len(own), *self.shape[1:]))

    def read(self, slots: list[Slot], flat: Array) -> Array:
        planes = np.empty((len(slots), *self.shape))
        for own, slot in zip(planes, slots, strict=True):
            own[:] = slot.read(flat, self._grid.dims)[self.held]
        return planes

    def _padded(self) -> Array:
        return np.zeros((len(self._grid.channels), self._size + 2 * self._pad))

    def _window(self, padded: Array, shift: int) -> Array:
        start = self._pad + shift
        return padded[..., start : start + self._size].reshape(*padded.shape[:-1], *self.shape)

    def forward(self, channels: Array) -> Array:
        """Return the rows. They are right where their taps stay within the strip."""
        padded = self._padded()
        self._window(padded, 0)[:] = channels
        rows = np.zeros((len(self._taps), *self.shape))
        scratch = np.empty(self.shape)
        for row, taps in zip(rows, self._taps, strict=True):
            for channel, shift, values in taps:
                row += np.multiply(values, self._window(padded[channel], shift), out=scratch)
        return rows

    def adjoint(self, rows: Array, wanted: range) -> Array:
        """Return the `wanted` channels of the adjoint, and zeros for the others."""
        padded = self._padded()
        scratch = np.empty(self.shape)
        for row, taps in zip(rows, self._taps, strict=True):
            for channel, shift, values in taps:
                if channel in wanted:
                    target = self._window(padded[channel], shift)
                    target += np.multiply(values, row, out=scratch)
        return self._window(padded, 0)


def strips(grid: Grid, halo: int) -> list[Strip]:
    planes = grid.dims[0]
    count = min(int(_SHARE * planes), _MOST_POINTS * planes // grid.size)
    count = max(count, _LEAST_PLANES * halo, 1)
    starts = range(0, planes, count)
    return [Strip(grid, range(start, min(start + count, planes)), halo) for start in starts]

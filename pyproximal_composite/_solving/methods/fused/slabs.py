"""A grid cut along its first axis into slabs, one for each thread.

On both sides a slab has ghost planes, which are copies of its neighbours' planes. Each iteration
makes one more of them out of date. So a slab runs as many iterations as it has ghost planes
without waiting, and then copies them again.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ...._backends.arrays import Array
from ...._backends.space import Space
from .grid import Grid

#: A thread pays for itself from this many entries on.
_THREAD_ENTRIES = 2**15
#: We return to Python after updating about this many entries, so that Ctrl-C is seen.
_BATCH_ENTRIES = 2**25
_DEEPEST = 16


@dataclass
class Slab:
    """Planes `start` to `stop` of this process's grid, after `before` ghost planes."""

    start: int
    stop: int
    before: int
    geometry: Array
    unpaired: Array
    masks: Array
    #: The shape of each array in `state`, whose rows are padded.
    shape: tuple[int, int]
    #: Shape of the lines of ``x`` that an iteration holds at a time.
    ring: tuple[int, int, int]
    #: The kernel's ``first``, ``ahead``, ``lag``, ``owned_from`` and ``owned_to``.
    position: tuple[int, int, int, int, int]
    #: The dual and the extrapolated point, during a solve.
    state: list[Array] = field(default_factory=list)


class Slabs:
    """The slabs of one process.

    Attributes
    ----------
    depth : int
        Iterations that may run between two calls of `exchange`.
    plane, line : int
        Entries in a plane across the first axis, and in one of the kernel's lines.
    """

    def __init__(self, grid: Grid, space: Space, threads: int) -> None:
        self._grid, self._space = grid, space
        dims = grid.stencil.dims
        planes, self.plane = dims[0], math.prod(dims[1:])
        threads = min(threads, grid.size * grid.rows // _THREAD_ENTRIES, planes // 16)
        threads = max(threads, 1) if grid.outer_axes else 1
        depth = min(_DEEPEST, _BATCH_ENTRIES // (grid.size * grid.channels) + 1)
        if threads > 1 or not space.alone:
            # Ghost planes cost time and memory, so volumes get fewer.
            depth = min(depth, max(planes // (threads * (8 if len(dims) < 3 else 32)), 1))
        self.depth = int(space.min(depth))
        self._ghosts = self.depth if any(d.axis == 0 for d in grid.stencil.differences) else 0
        cuts = [planes * k // threads for k in range(threads + 1)]
        self.slabs = [self._cut(start, stop) for start, stop in pairwise(cuts)]

    def _cut(self, start: int, stop: int) -> Slab:
        grid, space = self._grid, self._space
        below = self._ghosts if space.neighbours[0] else 0
        before = self._ghosts if start > 0 else below
        after = self._ghosts if stop < grid.stencil.dims[0] or space.neighbours[1] else 0
        planes = before + stop - start + after
        geometry, unpaired, masks = grid.tables(planes)
        self.line = masks.shape[1]
        entries, lines = geometry[:, 2].tolist(), geometry[:, 3].tolist()
        self._pad = -(-max(map(abs, entries)) // 16) * 16
        ahead, lag = max(*lines, 0), max(*lines, 0) - min(*lines, 0)
        shape = (grid.rows, planes * self.plane + 2 * self._pad)
        owned_from, owned_to = (n * self.plane // self.line for n in (before, planes - after))
        ring = (grid.channels, 1 << lag.bit_length(), self.line + 2 * self._pad)
        position = ((below + start - before) * self.plane, ahead, lag, owned_from, owned_to)
        return Slab(start, stop, before, geometry, unpaired, masks, shape, ring, position)

    def _planes(self, slab: Slab, start: int, stop: int) -> list[Array]:
        """Return views of the state on planes `start` to `stop` of this process's grid."""
        origin = self._pad + (slab.before - slab.start) * self.plane
        return [a[:, origin + start * self.plane : origin + stop * self.plane] for a in slab.state]

    def owned(self, slab: Slab) -> list[Array]:
        return self._planes(slab, slab.start, slab.stop)

    def span(self, slab: Slab) -> slice:
        """Say where the entries that `slab` owns lie in this rank's flat grid."""
        return slice(slab.start * self.plane, slab.stop * self.plane)

    def with_ghosts(self, values: Array) -> Array:
        """Extend rows of values on this process's grid by the edges of its neighbours."""
        edge = self._ghosts * self.plane
        if self._space.alone or not edge:
            return values
        before, after = self._space.swap_halos(values[:, :edge], values[:, -edge:])
        return np.concatenate([v for v in (before, values, after) if v is not None], axis=1)

    def _write(self, slab: Slab, start: int, values: Iterable[Array]) -> None:
        for ghost, value in zip(
            self._planes(slab, start, start + self._ghosts), values, strict=True
        ):
            ghost[:] = value

    def exchange(self) -> None:
        """Refresh every ghost plane from the slab that owns it."""
        ghosts = self._ghosts
        if not ghosts:
            return
        for left, right in pairwise(self.slabs):
            cut = left.stop
            self._write(left, cut, self._planes(right, cut, cut + ghosts))
            self._write(right, cut - ghosts, self._planes(left, cut - ghosts, cut))
        if not self._space.alone:
            first, last = self.slabs[0], self.slabs[-1]
            before, after = self._space.swap_halos(
                np.stack(self._planes(first, 0, ghosts)),
                np.stack(self._planes(last, last.stop - ghosts, last.stop)),
            )
            if before is not None:
                self._write(first, -ghosts, before)
            if after is not None:
                self._write(last, last.stop, after)

    def clear_unpaired(self, slab: Slab) -> None:
        """Zero the duals of the entries that have no neighbour, as the kernel assumes."""
        grid, space = self._grid, self._space
        at_start = slab is self.slabs[0] and not space.neighbours[0]
        at_end = slab is self.slabs[-1] and not space.neighbours[1]
        for row, dual in enumerate(self.owned(slab)[0]):
            axis, forward, *_ = grid.stencil.differences[row // grid.channels]
            if axis > 0 or (at_end if forward else at_start):
                edge = (slice(None),) * axis + (-1 if forward else 0,)
                dual.reshape(-1, *grid.stencil.dims[1:])[edge] = 0

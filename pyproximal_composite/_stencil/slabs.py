"""A grid cut along its first axis into slabs, one for each thread.

On both sides a slab has ghost planes, which are copies of its neighbours' planes. Each iteration
puts the outermost of them out of date. So a slab runs several iterations without waiting, and then
copies them again. If the grid wraps around, the first and the last slab are neighbours too.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from .._backends.arrays import Array
from .._backends.space import Space
from .grid import Grid

#: A thread pays for itself from this many entries on.
_THREAD_ENTRIES = 2**15
#: We return to Python after updating about this many entries, so that Ctrl-C is seen.
_BATCH_ENTRIES = 2**25
_DEEPEST = 16


@dataclass
class Slab:
    """The `owned` planes of this process's grid, and all that it holds, with the ghosts."""

    owned: range
    held: range
    #: The dual and the extrapolated point during a solve, each as rows of planes.
    state: list[Array] = field(default_factory=list)

    def planes(self, array: Array, start: int, stop: int) -> Array:
        return array[:, start - self.held.start : stop - self.held.start]


class Slabs:
    """The slabs of one process.

    Attributes
    ----------
    depth : int
        Iterations that may run between two calls of `exchange`.
    below : int
        The ghost planes that come from the process before this one.
    """

    def __init__(
        self, grid: Grid, space: Space, threads: int, most_depth: int | None = None
    ) -> None:
        self._space = space
        planes = grid.dims[0]
        radius = grid.radius
        threads = min(
            threads, grid.size * len(grid.rows) // _THREAD_ENTRIES, planes // (16 * (radius or 1))
        )
        threads = max(threads, 1)
        depth = min(most_depth or _DEEPEST, _BATCH_ENTRIES // (grid.size * len(grid.channels)) + 1)
        if radius and (threads > 1 or grid.wraps or not space.alone):
            # Ghost planes cost time and memory, so volumes get fewer.
            share = 8 if len(grid.dims) < 3 else 32
            depth = min(depth, max(planes // (threads * share * radius), 1))
        self.depth = int(space.min(depth))
        self._ghosts = ghosts = self.depth * radius
        self.below = ghosts * space.neighbours[0]
        least = -math.inf if grid.wraps else -self.below
        most = math.inf if grid.wraps else planes + ghosts * space.neighbours[1]
        cuts = pairwise(planes * k // threads for k in range(threads + 1))
        self.slabs = [
            Slab(range(a, b), range(int(max(a - ghosts, least)), int(min(b + ghosts, most))))
            for a, b in cuts
        ]
        #: Runs of ghost planes: their slab, their start and stop, their owner, and its numbering.
        self._copies: list[tuple[Slab, int, int, Slab, int]] = []
        turns = range(-ghosts // planes, ghosts // planes + 2) if grid.wraps else [0]
        for slab in self.slabs:
            for owner, turn in ((o, t) for o in self.slabs for t in turns if t or o is not slab):
                start = max(owner.owned.start + turn * planes, slab.held.start)
                stop = min(owner.owned.stop + turn * planes, slab.held.stop)
                if start < stop:
                    self._copies.append((slab, start, stop, owner, turn * planes))

    def with_ghosts(self, values: Array) -> Array:
        """Extend rows of planes of this process's grid by the edges of its neighbours."""
        if self._space.alone or not self._ghosts:
            return values
        before, after = self._space.swap_halos(
            values[:, : self._ghosts], values[:, -self._ghosts :]
        )
        return np.concatenate([v for v in (before, values, after) if v is not None], axis=1)

    def refresh(self, values: Array) -> None:
        """Bring the ghosts of an array that `with_ghosts` has extended up to date, in place."""
        if self._space.alone or not (ghosts := self._ghosts):
            return
        own = values[:, self.below : self.below + self.slabs[-1].owned.stop]
        before, after = self._space.swap_halos(own[:, :ghosts], own[:, -ghosts:])
        for edge, where in ((before, np.s_[:, :ghosts]), (after, np.s_[:, -ghosts:])):
            if edge is not None:
                values[where] = edge

    def exchange(self) -> None:
        """Refresh every ghost plane from the slab that owns it."""
        for slab, start, stop, owner, shift in self._copies:
            for ghost, source in zip(slab.state, owner.state, strict=True):
                slab.planes(ghost, start, stop)[:] = owner.planes(
                    source, start - shift, stop - shift
                )
        if self._space.alone or not (ghosts := self._ghosts):
            return
        first = self.slabs[0]
        last = self.slabs[-1]
        end = last.owned.stop
        edges = self._space.swap_halos(
            np.stack([first.planes(array, 0, ghosts) for array in first.state]),
            np.stack([last.planes(array, end - ghosts, end) for array in last.state]),
        )
        for slab, start, edge in zip((first, last), (-ghosts, end), edges, strict=True):
            for array, values in zip(slab.state, () if edge is None else edge, strict=False):
                slab.planes(array, start, start + ghosts)[:] = values

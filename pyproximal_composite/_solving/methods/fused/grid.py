"""Recognising total variation on a grid, and laying it out for the fused kernel."""

import math
from dataclasses import dataclass

import numpy as np

from ...._backends.arrays import Array, Values
from ...._model.formulation import Formulation
from ...._model.functions.norms import GroupNorm
from ...._model.functions.sets import Interval
from ...._model.linear.nodes import Stencil, join_stencils

#: Trailing axes are merged into long lines, which spread the fixed cost of a pass. The first
#: axis, which threads and processes divide, joins them only if they would be very short.
_LONG_LINE, _SHORTEST_LINE = 200, 48


@dataclass
class Grid:
    """A group norm of one-sided differences.

    Attributes
    ----------
    stencil : Stencil
        The differences, on the axes that remain once the coupled channels are taken off.
    channels : int
        Coupled real channels. The parts of a complex number count as two.
    group : int
        How many consecutive (difference, channel) rows share a norm.
    weight : float or numpy.ndarray
        One number, or a row for each group of rows.
    unit : float
        The largest weight.
    bounds : tuple
        The lower and upper bounds on ``x``. It is empty if there are none.
    """

    stencil: Stencil
    channels: int
    group: int
    weight: Values
    unit: float
    smoothing: float
    bounds: tuple[Values, ...]
    distributed: bool

    @property
    def rows(self) -> int:
        return len(self.stencil.differences) * self.channels

    @property
    def size(self) -> int:
        return math.prod(self.stencil.dims)

    @property
    def largest_coefficient(self) -> float:
        return max(abs(d.coefficient) for d in self.stencil.differences)

    @property
    def outer_axes(self) -> int:
        """How many leading axes index lines; the others lie within a line."""
        dims = self.stencil.dims
        for axes in range(len(dims) - 1, 1, -1):
            if math.prod(dims[axes:]) >= _LONG_LINE:
                return axes
        return int(self.distributed or math.prod(dims[1:]) >= _SHORTEST_LINE)

    def tables(self, planes: int) -> tuple[Array, Array, Array]:
        """Return the kernel's ``geometry``, ``unpaired`` and (0 or 1) ``masks`` for a slab."""
        dims, outer = (planes, *self.stencil.dims[1:]), self.outer_axes
        count = len(self.stencil.differences)
        unpaired = np.zeros((count, *dims[:outer]), bool)
        masks = np.ones((count + 1, *dims[outer:]))
        masks[-1] = 0
        geometry = []
        for b, (axis, forward, *_) in enumerate(self.stencil.differences):
            direction, edge = (1, -1) if forward else (-1, 0)
            if axis < outer:
                offsets = 0, direction * math.prod(dims[axis + 1 : outer])
                unpaired[b].swapaxes(axis, 0)[edge] = True
            else:
                offsets = direction * math.prod(dims[axis + 1 :]), 0
                masks[b].swapaxes(axis - outer, 0)[edge] = 0
            geometry += [(b, channel, *offsets) for channel in range(self.channels)]
        return np.array(geometry), unpaired.reshape(count, -1), masks.reshape(count + 1, -1)


def recognise(form: Formulation) -> Grid | None:
    """Return the grid of `form`, or None if the fused kernel does not handle all of it."""
    if not (form.model.plain and form.kind.uniform_tau and form.on_numpy):
        return None
    if form.g is not None and not (type(form.g) is Interval and form.g.real_only):
        return None
    norms = [b.function for b in form.blocks if type(b.function) is GroupNorm]
    stencil = join_stencils([b.map.stencil if b.offset is None else None for b in form.blocks])
    if stencil is None or len(norms) < len(form.blocks) or stencil.norm == 0:
        return None
    directions = {(d.axis, d.forward) for d in stencil.differences}
    if len(directions) != len({axis for axis, _ in directions}):
        return None

    norm, count = norms[0], len(stencil.differences)
    if len(norms) > 1:
        # A list of entrywise terms is one stack; their weights may differ.
        if any(n.group > 1 or n.smooth for n in norms):
            return None
        sizes = [block.map.node.shape[0] for block in form.blocks]
        norm = GroupNorm(
            np.concatenate([n.weight * np.ones(s) for n, s in zip(norms, sizes, strict=True)])
        )
    if not isinstance(norm.weight, float | np.ndarray):
        return None

    joint = norm.group % count == 0
    if not joint and norm.group > 1:
        return None
    coupled, dims, leading = norm.group // count if joint else 1, stencil.dims, 0
    while math.prod(dims[:leading]) < coupled and leading < len(dims):
        leading += 1
    if math.prod(dims[:leading]) != coupled or any(axis < leading for axis, _ in directions):
        return None
    distributed = not form.space.alone
    if distributed and len(dims) == 1:
        return None
    shifted = tuple(d._replace(axis=d.axis - leading) for d in stencil.differences)
    channels = coupled * (2 if form.kind.dtype.kind == "c" else 1)
    weight = norm.weight
    if not isinstance(weight, float):
        weight = weight.astype(float, copy=False).reshape(1 if joint else count, -1)
    group = channels * (count if joint else 1)
    stencil, unit = Stencil(dims[leading:], shifted), float(np.max(weight))
    bounds = (form.g.lower, form.g.upper) if isinstance(form.g, Interval) else ()
    return Grid(stencil, channels, group, weight, unit, norm.smoothing, bounds, distributed)

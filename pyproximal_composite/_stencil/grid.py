"""A recognised problem in the kernel's terms: real channels, real rows, and taps that do not wrap.

Each term is scaled by a power of two to a norm near 1, which rounds nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, assert_never

import numpy as np

from .._backends.arrays import Array, Constant, DType, Shape, is_complex
from .._model.formulation import Formulation
from .._model.functions.parts import PenaltyKind, is_zero
from .._model.linear import coefficients
from .._model.linear.coefficients import NotLocal
from .._model.linear.taps import Field, Place, strides_of
from .entrywise import g_parameters, neutral
from .generator import GroupSpec, Taps
from .recognition import Group, LocalTerm, Recognised
from .scattering import Scattering

#: Trailing axes are merged into long lines, which spread the fixed cost of a loop. The first
#: axis, which threads and processes divide, joins them only if they would be many and very short.
_LONG_LINE = 200
_SHORTEST_LINE = 48
_MANY_LINES = 1000
#: A larger group is not written out, since its loop would run out of registers.
_UNROLLED_ROWS = 6
_UNROLLED_TAPS = 24


class Tap(NamedTuple):
    channel: int
    offset: Shape
    values: Array

    @property
    def steady(self) -> bool:
        """Whether it varies only from plane to plane, and so never along a line."""
        return self.values.size == len(self.values)


def count_taps(steady: list[bool]) -> Taps:
    """Count the two kinds of tap. A sum of none gets one, which will be zero."""
    return Taps(sum(steady), len(steady) - sum(steady)).padded() if steady else Taps(1, 0)


class Slot(NamedTuple):
    """Where a real channel or row lies in the user's vector."""

    place: Place
    imaginary: bool
    #: Where it lies if it has no regular place.
    scattering: Scattering | None = None

    def _part(self, flat: Array) -> Array:
        return flat.imag if self.imaginary else flat.real

    def read(self, flat: Array, dims: Shape, origin: int = 0, fill: float = 0.0) -> Array:
        """Return its entries of a vector that begins at `origin`, and `fill` where it has none."""
        if self.scattering:
            return self.scattering.gather(self._part(flat), fill, origin).reshape(dims)
        return self.place._replace(start=self.place.start - origin).view(self._part(flat), dims)

    def write(self, planes: Array, factor: float, flat: Array, dims: Shape, first: int) -> None:
        """Write `factor` times these `planes`, which begin at the `first`, into `flat`."""
        target = self._part(flat)
        if self.scattering:
            values = np.multiply(planes, factor, dtype=target.dtype)
            self.scattering.scatter(values, target, first * math.prod(dims[1:]))
        else:
            own = self.place.view(target, dims)[first : first + len(planes)]
            np.multiply(planes, factor, out=own, dtype=own.dtype)


class Row(NamedTuple):
    slot: Slot
    taps: list[Tap]
    offset: Array | None


class RowGroup(NamedTuple):
    kind: PenaltyKind
    rows: list[Row]
    #: The index of its block, and the factor that the block's operator was divided by.
    block: int
    scale: float
    #: The step for a factor of 1.
    step: float
    #: The weight over `unit`, or the two bounds.
    parameters: list[Array]
    #: The largest weight for a `tau` of 1, and the conjugate's curvature times the weight.
    unit: float
    damping: float

    @property
    def spec(self) -> GroupSpec:
        taps = tuple(count_taps([tap.steady for tap in row.taps]) for row in self.rows)
        looped = len(taps) > _UNROLLED_ROWS or (
            len(taps) > 2 and sum(t.total for t in taps) > _UNROLLED_TAPS
        )
        has_offset = any(row.offset is not None for row in self.rows)
        return GroupSpec(self.kind, (Taps.covering(taps),) if looped else taps, has_offset, looped)


@dataclass
class Grid:
    """The local terms and ``g``. Every array has one axis for each of `dims`.

    Attributes
    ----------
    dims : tuple
        This process's part of the grid. The first axis counts planes.
    planes : range
        Which of the `all_planes` those are.
    wraps : bool
        Whether taps reach around the first axis. Along the others, such a tap is split in two.
    g : dict
        Each parameter of ``g``, for each channel.
    """

    dims: Shape
    planes: range
    all_planes: int
    wraps: bool
    channels: list[Slot]
    groups: list[RowGroup]
    g: dict[str, list[Array]]
    unknowns: int

    @property
    def rows(self) -> list[Row]:
        return [row for group in self.groups for row in group.rows]

    @property
    def size(self) -> int:
        return math.prod(self.dims)

    @property
    def norm(self) -> float:
        """A bound on the norm of all rows together, in the kernel's units."""
        return math.sqrt(1 / min(group.step for group in self.groups))

    @cached_property
    def is_planar(self) -> bool:
        """Whether the user's vector already is one real channel after another."""
        strides = tuple(s * (n > 1) for s, n in zip(strides_of(self.dims), self.dims, strict=True))
        return all(
            s == ((k * self.size, strides), False, None) for k, s in enumerate(self.channels)
        )

    def planes_of(self, flat: Array, weights: bool = False) -> Array:
        """Return the real channels of a vector. A complex pair shares its `weights`."""
        if self.is_planar:
            return np.ascontiguousarray(flat).reshape(-1, *self.dims)
        planes = np.empty((len(self.channels), *self.dims), flat.real.dtype)
        for channel, slot in zip(planes, self.channels, strict=True):
            own = slot._replace(imaginary=slot.imaginary and not weights)
            channel[:] = own.read(flat, self.dims, fill=float(weights))
        return planes

    def vector_of(self, planes: Array, dtype: DType) -> Array:
        """Undo `planes_of`."""
        if self.is_planar:
            return planes.astype(dtype, copy=False).ravel()
        flat = np.empty(self.unknowns, dtype)
        for channel, slot in zip(planes, self.channels, strict=True):
            slot.write(channel, 1.0, flat, self.dims, 0)
        return flat

    @property
    def outer_axes(self) -> int:
        """How many leading axes index lines; the others lie within a line."""
        long_enough = (
            k for k in range(2, len(self.dims)) if math.prod(self.dims[k:]) >= _LONG_LINE
        )
        return max(long_enough, default=1)

    @property
    def radius(self) -> int:
        """How many planes away an iteration looks."""
        steps = [0, *(tap.offset[0] for row in self.rows for tap in row.taps)]
        return max(steps) - min(steps)


def wrapping(values: Array, axis: int, step: int, dims: Shape) -> Array | None:
    """Return the coefficients of the points from which a step leaves the grid, if any is not 0."""
    edge = values.swapaxes(axis, 0)[slice(-step, None) if step > 0 else slice(-step)]
    if not (step and edge.any()):
        return None
    return coefficients.multiply(values, ~coefficients.inside(axis, step, dims))


def _unwrapped(field: Field, dims: Shape, first_axis: int) -> Field:
    """Split each tap that reaches around an axis, from `first_axis` on, into two that do not."""
    for axis in range(first_axis, len(dims)):
        split: Field = {}
        for (channel, offset), values in field.items():
            step = int(math.fmod(offset[axis], dims[axis]))
            parts = [(step, values)]
            if (around := wrapping(values, axis, step, dims)) is not None:
                back = step - dims[axis] * (1 if step > 0 else -1)
                parts = [(step, coefficients.add(values, -around)), (back, around)]
            for own, part in parts:
                key = channel, (*offset[:axis], own, *offset[axis + 1 :])
                split[key] = coefficients.add(split[key], part) if key in split else part
        field = split
    return field


class _Builder:
    def __init__(self, form: Formulation, found: Recognised) -> None:
        self._form = form
        self._found = found
        dims = found.whole_dims
        self._complex = form.spec.dtype.kind == "c"
        fields = (field for term in found.terms for field in term.vector.fields.values())
        taps = ((offset[0], values) for field in fields for (_, offset), values in field.items())
        self.wraps = len(dims) > 1 and any(
            wrapping(v, 0, step, dims) is not None for step, v in taps
        )
        # A grid that is all one line gets a first axis of length 1.
        short = math.prod(dims[1:]) < _SHORTEST_LINE and dims[0] > _MANY_LINES
        short &= not self.wraps and form.space.alone
        self.lead = (1,) * (short or len(dims) == 1)

    def slots(
        self, place: Place, is_complex: bool, scattering: Scattering | None = None
    ) -> list[Slot]:
        own = self._found.own(place)
        own = own._replace(strides=(0,) * len(self.lead) + own.strides)
        return [Slot(own, imaginary, scattering) for imaginary in (False, True)[: 1 + is_complex]]

    def parameter(self, values: Constant, slot: Slot, origin: int = 0, fill: float = 0.0) -> Array:
        """Return the entries of `values` at `slot`. Its first entry belongs at `origin`.

        A point without a row gets `fill`, which must keep its dual at zero.
        """
        dims = self.lead + self._found.dims
        if isinstance(values, np.ndarray):
            return slot.read(values, dims, origin, fill)
        value = values.imag if slot.imaginary else values.real
        if slot.scattering and value != fill:
            return coefficients.without_repeats(slot.scattering.gather(value, fill).reshape(dims))
        return coefficients.constant(value, len(dims))

    def g_parameter(self, name: str, values: Constant, slot: Slot) -> Array:
        own = slot if name in ("slope", "centre") else slot._replace(imaginary=False)
        whole = self.parameter(values, own, fill=neutral(name))
        # Bounds that leave a field free come as arrays, but are one number in each channel.
        if self._form.model.hidden and (whole == whole.flat[0]).all():
            return coefficients.constant(whole.flat[0], whole.ndim)
        return whole

    def _taps(self, field: Field, imaginary: bool, scale: float) -> list[Tap]:
        taps = []
        for (channel, offset), values in sorted(field.items(), key=lambda item: item[0]):
            parts = [values.real, values.imag if is_complex(values) else None]
            if imaginary:
                parts.reverse()
            elif parts[1] is not None:
                parts[1] = -parts[1]
            for k, part in enumerate(parts[: 1 + self._complex]):
                if part is not None and part.any():
                    shaped = (part / scale).reshape(self.lead + part.shape)
                    own = channel * (1 + self._complex) + k
                    taps.append(Tap(own, (0,) * len(self.lead) + offset, shaped))
        return taps

    def group(self, term: LocalTerm, group: Group) -> RowGroup:
        block = self._form.blocks[term.block]
        part = group.part
        dims = self._found.whole_dims
        bound = term.squared_norm or 1.0
        origin = part.where.start
        scale = 2.0 ** round(math.log2(bound) / 2)
        is_complex = block.map.range_dtype.kind == "c"
        rows = []
        for place in group.places:
            field = _unwrapped(term.vector.fields[place], dims, int(self.wraps))
            for slot in self.slots(place, is_complex, term.scattered.get(place)):
                offset = None
                if block.offset is not None or not is_zero(part.centre):
                    given = self.parameter(0.0 if block.offset is None else block.offset, slot)
                    offset = (given - self.parameter(part.centre, slot, origin)) / scale
                rows.append(Row(slot, self._taps(field, slot.imaginary, scale), offset))
        first = rows[0].slot
        step = scale**2 / (bound * len(self._form.blocks))
        match part.kind:
            case PenaltyKind.BOX:
                ends = (part.lower, -math.inf), (part.upper, math.inf)
                bounds = [self.parameter(end, first, origin, free) / scale for end, free in ends]
                return RowGroup(part.kind, rows, term.block, scale, step, bounds, 1.0, 0.0)
            case PenaltyKind.LOG:
                power = 0
                damping = 0.0
            case PenaltyKind.SQUARE:
                power = 2
                damping = 1.0
            case PenaltyKind.NORM | PenaltyKind.HUBER:
                power = 1
                damping = part.smoothing / scale
            case PenaltyKind.OTHER:
                raise NotLocal
            case _:
                assert_never(part.kind)
        weight = self.parameter(part.weight, first, origin)
        largest = float(weight.max())
        unit = largest * scale**power
        weights = [weight / (largest or 1.0)]
        if part.kind is PenaltyKind.LOG:
            weights.append(1.0 * (self.parameter(part.lower, first, origin, -math.inf) == 0))
        return RowGroup(part.kind, rows, term.block, scale, step, weights, unit, damping)


def lay_out(form: Formulation, found: Recognised, first_plane: int) -> Grid:
    """Return the grid of `found`. This process's planes begin at `first_plane`."""
    builder = _Builder(form, found)
    is_complex = form.spec.dtype.kind == "c"
    channels = [s for place, own in found.channels() for s in builder.slots(place, is_complex, own)]
    g = {
        name: [builder.g_parameter(name, values, slot) for slot in channels]
        for name, values in g_parameters(form.g, form.unknowns).items()
    }
    groups = [builder.group(term, group) for term in found.terms for group in term.groups]
    # Groups of one spec follow each other, so that one piece of code serves them all.
    groups.sort(key=lambda group: (group.kind.value, *group.spec[1:]))
    dims = builder.lead + found.dims
    whole = builder.lead + found.whole_dims
    return Grid(
        dims,
        range(first_plane, first_plane + dims[0]),
        whole[0],
        builder.wraps,
        channels,
        groups,
        g,
        form.unknowns,
    )

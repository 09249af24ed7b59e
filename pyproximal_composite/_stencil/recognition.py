"""Finding a grid on which the terms of a problem are local, and their taps on it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._backends.arrays import Shape
from .._model.formulation import Block, Formulation
from .._model.functions.parts import Part, PenaltyKind
from .._model.linear.coefficients import NotLocal
from .._model.linear.taps import Place, Traced, channels_of
from .entrywise import fits_term

#: An axis that a function couples becomes a set of channels. We try at most this many such axes.
_MOST_SPLITS = 2


class Group(NamedTuple):
    """The fields at `places`, which share a norm at each point of the grid."""

    part: Part
    places: list[Place]


class LocalTerm(NamedTuple):
    #: The index of its block.
    block: int
    vector: Traced
    squared_norm: float
    groups: list[Group]


class Recognised(NamedTuple):
    #: The channels of ``x``. Under MPI, this and each term's vector are on the whole grid.
    x: Traced
    terms: list[LocalTerm]
    #: The part of the grid that this process holds.
    dims: Shape

    def own(self, place: Place) -> Place:
        """Return where this process's part of a field lies in its part of the vector."""
        return place._replace(start=place.start * self.dims[0] // self.x.dims[0])


def _groups(found: Recognised, vector: Traced, parts: list[Part]) -> list[Group]:
    """Sort the fields into the groups of `parts`. No field may reach from one into another."""
    members: dict[tuple[int, int, Shape], list[Place]] = defaultdict(list)
    starts = [part.where.start for part in parts]
    for place in sorted(vector.fields):
        own = found.own(place)
        k = int(np.searchsorted(starts, own.start, "right")) - 1
        where = parts[k].where
        group = parts[k].group
        period = (where.stop - where.start) // group
        within = (own.start - where.start) % period
        if within + own.end(found.dims) - own.start > period:
            raise NotLocal
        members[k, within, own.strides].append(place)
    groups = [Group(parts[k], places) for (k, *_), places in members.items()]
    if any(len(group.places) != group.part.group for group in groups):
        raise NotLocal
    return groups


def _term(
    found: Recognised, index: int, block: Block, grid: tuple[Shape, tuple[int, ...]]
) -> LocalTerm:
    linear = block.map
    rows = block.map.node.shape[0]
    parts = block.parts
    if not all(map(fits_term, parts)):
        raise NotLocal
    vector, squared_norm = linear.taps(found.x, grid)
    if len(vector.fields) * math.prod(found.dims) != rows:
        raise NotLocal
    if block.function.real_only and linear.range_dtype.kind == "c":
        raise NotLocal
    if any(part.kind is PenaltyKind.BOX for part in parts) and linear.range_dtype.kind == "c":
        raise NotLocal
    return LocalTerm(index, vector, squared_norm, _groups(found, vector, parts))


def _grids(form: Formulation, size: int) -> Iterator[tuple[Shape, tuple[int, ...]]]:
    """Yield shapes that ``x`` may have, each with the axes to take as channels."""
    shapes = [dims for block in form.blocks for dims in block.map.node.grids()]
    shapes = [dims for dims in dict.fromkeys(shapes) if size % math.prod(dims) == 0]
    shapes.sort(key=lambda dims: (dims not in form.model.dims, math.prod(dims)))
    shapes = shapes or [(size,)] * form.space.alone
    for count in range(_MOST_SPLITS * form.space.alone + 1):
        for dims in shapes:
            shortest = sorted((axis for axis, n in enumerate(dims) if n > 1), key=dims.__getitem__)
            yield from ((dims, split) for split in combinations(shortest, count))


def recognise(form: Formulation) -> Recognised | None:
    """Return the grid on which the most rows are local, or None if none are."""
    best = None
    most = 0
    size = int(form.space.sum(form.unknowns))
    for grid in _grids(form, size):
        dims, split = grid
        with suppress(NotLocal):
            x = channels_of(dims, size // math.prod(dims), split)
            if len(x.fields) > math.prod(x.dims) * 2:
                continue
            planes = form.unknowns // (len(x.fields) * math.prod(x.dims[1:]))
            found = Recognised(x, [], (planes, *x.dims[1:]))
            for index, block in enumerate(form.blocks):
                with suppress(NotLocal):
                    found.terms.append(_term(found, index, block, grid))
            if len(found.terms) == len(form.blocks):
                return found
            rows = sum(form.blocks[term.block].map.node.shape[0] for term in found.terms)
            if rows > most:
                best = found
                most = rows
    return best

"""Finding a grid on which the terms of a problem are local, and their taps on it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from .._backends.arrays import Shape
from .._model.formulation import Block, Formulation
from .._model.functions.parts import Part, PenaltyKind
from .._model.linear.coefficients import NotLocal
from .._model.linear.taps import Place, Traced, channels_of, squared_norm_bound
from .._model.memo import Memo
from . import sparse
from .entrywise import fits_term
from .scattering import Scattering

#: An axis that a function couples becomes a set of channels. We try at most this many such axes.
_MOST_SPLITS = 2


class Scope(NamedTuple):
    """Which local terms a kernel should take."""

    #: Whether it takes a sparse matrix that has only one axis.
    series: bool = False
    #: It would take longer to compile than it saves on a row with more taps. Suite: local.
    most_taps: float = 32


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
    #: Where the fields lie that have no regular place.
    scattered: dict[Place, Scattering]


class Recognised(NamedTuple):
    #: The channels of ``x``. Under MPI, this and each term's vector are on the whole grid.
    x: Traced
    terms: list[LocalTerm]
    #: The part of the grid that this process holds.
    dims: Shape
    #: The points by which the grid reaches beyond `x` at each end. One process then holds it all.
    margin: int = 0

    @property
    def whole_dims(self) -> Shape:
        return self.dims if self.margin else self.x.dims

    def own(self, place: Place) -> Place:
        """Return where this process's part of a field lies in its part of the vector."""
        return place._replace(start=place.start * self.dims[0] // self.whole_dims[0])

    def channels(self) -> list[tuple[Place, Scattering | None]]:
        if not self.margin:
            return [(place, None) for place in self.x.fields]
        scatterings = sparse.Points(self.x, self.margin).scatterings()
        return list(zip(self.x.fields, scatterings, strict=True))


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


_Grid: TypeAlias = tuple[Shape, tuple[int, ...]]


def _traced(found: Recognised, index: int, block: Block, grid: _Grid) -> LocalTerm:
    vector, squared_norm = block.map.taps(found.x, grid)
    if len(vector.fields) * math.prod(found.dims) != block.map.node.shape[0]:
        raise NotLocal
    return LocalTerm(index, vector, squared_norm, _groups(found, vector, block.parts), {})


def _may_be_placed(block: Block) -> bool:
    if block.map.sparse is None or not all(map(fits_term, block.parts)):
        return False
    return sparse.may_fill_grid(block.parts, block.map.node.shape[1])


def _placed(found: Recognised, index: int, block: Block, grid: _Grid, memo: Memo) -> LocalTerm:
    parts = block.parts
    dims, split = grid
    channels = math.prod(dims[axis] for axis in split)
    if not (_may_be_placed(block) and sparse.may_be_channels(channels, block.map.sparse, parts)):
        raise NotLocal

    def place() -> tuple[sparse.Placed, float] | None:
        with suppress(NotLocal):
            placed = sparse.place(block.map.sparse, parts, found.x, found.margin)
            if math.isfinite(bound := squared_norm_bound(placed.vector)):
                return placed, bound
        return None

    layout = [(part.where.start, part.group) for part in parts]
    key = block.map.state, layout, found.margin
    if (kept := memo.get((sparse.Placed, index, grid), key, place)) is None:
        raise NotLocal
    (vector, layers, scattered), bound = kept
    return LocalTerm(index, vector, bound, [Group(parts[k], own) for k, own in layers], scattered)


def _term(
    found: Recognised, index: int, block: Block, grid: _Grid, memo: Memo, scope: Scope
) -> LocalTerm:
    linear = block.map
    parts = block.parts
    if not all(map(fits_term, parts)) or linear.node.filter_size > scope.most_taps:
        raise NotLocal
    if linear.sparse is None:
        term = _traced(found, index, block, grid)
    else:
        term = _placed(found, index, block, grid, memo)
    if max(map(len, term.vector.fields.values()), default=0) > scope.most_taps:
        raise NotLocal
    is_box = any(part.kind is PenaltyKind.BOX for part in parts)
    if (block.function.real_only or is_box) and linear.range_dtype.kind == "c":
        raise NotLocal
    return term


def _shapes_of_matrices(form: Formulation, matrices: list[int], series: bool) -> list[Shape]:
    """Return the shapes that the user has declared, and then the one that these blocks suggest."""
    blocks = [form.blocks[index] for index in matrices]
    if not blocks:
        return []
    guessed = sparse.guess_dims([(block.map.sparse, block.parts) for block in blocks])
    if guessed is None:
        return []
    shapes = [dims for dims in (*form.model.dims, *form.model.inner_dims) if len(dims) > 1]
    return shapes + [guessed] * (series or len(guessed) > 1)


def _grids(form: Formulation, size: int, matrices: list[int], series: bool) -> Iterator[_Grid]:
    """Yield shapes that ``x`` may have, each with the axes to take as channels."""
    traced = [block.map.node for block in form.blocks if block.map.sparse is None]
    shapes = [dims for node in traced for dims in node.grids()]
    shapes.sort(key=lambda dims: (dims not in form.model.dims, math.prod(dims)))
    shapes += _shapes_of_matrices(form, matrices, series)
    shapes = [dims for dims in dict.fromkeys(shapes) if size % math.prod(dims) == 0]
    if not shapes and form.space.alone and (series or len(traced) == len(form.blocks)):
        shapes = [(size,)]
    for count in range(_MOST_SPLITS * form.space.alone + 1):
        for dims in shapes:
            shortest = sorted((axis for axis, n in enumerate(dims) if n > 1), key=dims.__getitem__)
            yield from ((dims, split) for split in combinations(shortest, count))


def _without_terms(form: Formulation, x: Traced) -> Recognised:
    # Only a matrix can be placed on a grid with a margin.
    all_sparse = all(map(_may_be_placed, form.blocks))
    parts = [part for block in form.blocks for part in block.parts] if all_sparse else []
    if margin := sparse.margin_for(parts, x):
        return Recognised(x, [], tuple(n + 2 * margin * (n > 1) for n in x.dims), margin)
    planes = form.unknowns // (len(x.fields) * math.prod(x.dims[1:]))
    return Recognised(x, [], (planes, *x.dims[1:]))


def _best(form: Formulation, matrices: list[int], memo: Memo, scope: Scope) -> Recognised | None:
    best = None
    most = 0
    size = int(form.space.sum(form.unknowns))
    for grid in _grids(form, size, matrices, scope.series):
        dims, split = grid
        with suppress(NotLocal):
            x = channels_of(dims, size // math.prod(dims), split)
            if len(x.fields) > math.prod(x.dims) * 2:
                continue
            found = _without_terms(form, x)
            for index, block in enumerate(form.blocks):
                with suppress(NotLocal):
                    found.terms.append(_term(found, index, block, grid, memo, scope))
            if len(found.terms) == len(form.blocks):
                return found
            rows = sum(form.blocks[term.block].map.node.shape[0] for term in found.terms)
            if rows > most:
                best = found
                most = rows
    return best


def recognise(form: Formulation, memo: Memo, scope: Scope) -> Recognised | None:
    """Return the grid on which the most rows are local, or None if none are."""
    matrices = [index for index, block in enumerate(form.blocks) if _may_be_placed(block)]
    while found := _best(form, matrices, memo, scope):
        local = [term.block for term in found.terms if term.block in matrices]
        if local == matrices:
            break
        # A matrix that is not local may have suggested the shape, and a series fits any shape.
        matrices = local
    return found

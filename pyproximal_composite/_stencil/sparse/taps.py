"""Reading the coefficients of a sparse matrix, once its rows have their points."""

import math
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, Matrix
from ..._model.functions.parts import Part
from ..._model.linear import coefficients
from ..._model.linear.coefficients import NotLocal
from ..._model.linear.taps import MOST_FIELDS, MOST_TAPS, Field, Place, Traced, channels_of
from ..scattering import Scattering
from .anchors import find_layers
from .rows import MOST_REACH, Points, columns_of, groups_of, sample_of

#: An axis up to this long holds channels, unless no longer one is left.
_CHANNELS = 4
#: With fewer groups than this for each point, most of a kernel's work would be on zeros.
_FEWEST_GROUPS = 1 / 20
_MOST_PARTS = 64
#: A sample of the groups of a stencil shows at most this many patterns.
_MOST_PATTERNS = 32
#: A margin may make the grid this many times as large.
_WIDEST = 1.4


class Placed(NamedTuple):
    vector: Traced
    #: The index of the part, and the places of the fields, for each layer.
    groups: list[tuple[int, list[Place]]]
    #: Where the fields lie that have no regular place. Their places only name them.
    scattered: dict[Place, Scattering]


def _check_sample(matrix: Matrix, rows: Array, points: Points) -> None:
    """Refuse at little cost what is not local on this grid, or needs an axis as channels."""
    columns = [own for group in sample_of(rows).T if (own := columns_of(matrix, group))]
    if not columns:
        raise NotLocal
    counts = list(map(len, columns))
    at = points.coordinates(points.point[np.concatenate(columns)])
    starts = np.cumsum(counts) - counts
    offsets = points.offsets(at - np.repeat(at[starts], counts, axis=0))
    if max(counts) > MOST_TAPS * len(rows) or np.abs(offsets).max() > 2 * MOST_REACH:
        raise NotLocal
    codes = np.split(points.codes[np.concatenate(columns)], starts[1:])
    if len({(own - own[0]).tobytes() for own in codes}) > _MOST_PATTERNS:
        raise NotLocal
    widest = at[starts[np.argmax(counts)] :][: max(counts)]
    for length, along in zip(points.dims, widest.T, strict=True):
        is_short = length <= _CHANNELS or np.unique(along).size == length
        if 1 < length < max(points.dims) and is_short:
            raise NotLocal


def _field(matrix: Matrix, rows: Array, points: Points) -> Field:
    """Return the taps of the row that each point has. -1 stands for none."""
    starts = matrix.indptr[rows]
    counts = np.where(rows < 0, 0, matrix.indptr[rows + 1] - starts)
    found: Field = {}

    def tap(column: int, point: int) -> Array:
        key = int(points.channel[column]), points.offset(column, point)
        if key not in found:
            if len(found) == MOST_TAPS or max(map(abs, key[1])) > MOST_REACH:
                raise NotLocal
            found[key] = np.zeros(points.size, np.result_type(matrix.dtype, float))
        return found[key]

    for rank in range(int(counts.max())):
        columns = matrix.indices.take(starts + rank, mode="clip")
        values = matrix.data.take(starts + rank, mode="clip")
        keys = points.codes.take(columns) - points.point_codes
        left = counts > rank
        # Most entries of one rank belong to one tap, which is taken without an index.
        sample = sample_of(np.arange(points.size))
        if (sample := sample[left[sample]]).size:
            common = Counter(keys[sample].tolist()).most_common(1)[0][0]
            same = left & (keys == common)
            np.copyto(tap(columns[point := int(same.argmax())], point), values, where=same)
            left ^= same
        rest = np.flatnonzero(left)
        while rest.size:
            same = keys[rest] == keys[rest[0]]
            tap(columns[rest[0]], rest[0])[rest[same]] = values[rest[same]]
            rest = rest[~same]
    return {key: values.reshape(points.dims) for key, values in found.items()}


def _regular_layers(x: Traced, count: int) -> list[list[Place]]:
    """Return the ways in which so many groups may be whole arrays like ``x``, or like the grid."""
    size = math.prod(x.dims)
    ways = []
    for one in (x, channels_of(x.dims, 1, ())):
        length = size * len(one.fields)
        if count % length == 0 and count // size <= MOST_FIELDS:
            ways.append([p for at in range(0, count, length) for p in one.moved(at).fields])
    return ways


def _lies_near(matrix: Matrix, rows: Array, points: Points) -> bool:
    """Say whether a sample of the rows, one for each point, has its entries near that point."""
    at = sample_of(np.arange(points.size))
    at = at[matrix.indptr[rows[at] + 1] > matrix.indptr[rows[at]]]
    columns = matrix.indices[matrix.indptr[rows[at]]]
    offsets = points.offsets(points.coordinates(points.point[columns]) - points.coordinates(at))
    steady = len(set(map(tuple, offsets.tolist()))) <= max(at.size // 2, 1)
    return steady and np.abs(offsets).max(initial=0) <= MOST_REACH


def _regular(matrix: Matrix, rows: Array, x: Traced, points: Points) -> list[dict[Place, Field]]:
    """Return the fields of each layer, if the rows follow the order of the points."""
    for places in _regular_layers(x, rows.shape[1]):
        layers = [
            {p._replace(start=p.start + int(own[0])): p.view(own, x.dims).ravel() for own in rows}
            for p in places
        ]
        if all(_lies_near(matrix, own, points) for layer in layers for own in layer.values()):
            return [{p: _field(matrix, own, points) for p, own in one.items()} for one in layers]
    raise NotLocal


def _compact(vector: Traced) -> Traced:
    offsets = [offset for field in vector.fields.values() for _, offset in field]
    reach = int(np.abs(offsets).max(initial=0))

    def compact(values: Array) -> Array:
        # The bound on the norm shifts coefficients by one offset, and they must stay short.
        return coefficients.shortened(coefficients.without_repeats(values), reach + 1).copy()

    fields = {p: {key: compact(c) for key, c in f.items()} for p, f in vector.fields.items()}
    return Traced(vector.dims, fields)


def may_fill_grid(parts: list[Part], unknowns: int) -> bool:
    """Rule out, before any grid is known, parts whose groups are too few for one."""
    least = max(_FEWEST_GROUPS * unknowns / MOST_REACH, 2)
    return all(part.size >= least * part.group for part in parts) and len(parts) <= _MOST_PARTS


def may_be_channels(count: int, matrix: Matrix, parts: list[Part]) -> bool:
    """Say whether so many entries of a point are few, or a group may couple them all.

    Each channel has its own code in a kernel. With enough of them, almost any matrix is local.
    """
    longest_row = int(np.diff(matrix.indptr).max())
    return count <= max(MOST_REACH, longest_row * max(part.group for part in parts))


def margin_for(parts: list[Part], x: Traced) -> int:
    """Return how far the grid must reach beyond `x` to hold the groups in no further layer.

    Padding, and differences to a fixed border, give a few more groups than there are points.
    """
    size = math.prod(x.dims)
    counts = [part.size // part.group for part in parts]
    counts = [count for count in counts if count > size and count % size]
    for margin in range(MOST_REACH):
        wider = math.prod(n + 2 * margin * (n > 1) for n in x.dims)
        if wider <= _WIDEST * size and all(count // size * wider >= count for count in counts):
            return margin
    return 0


def place(matrix: Matrix, parts: list[Part], x: Traced, margin: int) -> Placed:
    """Return the taps of `matrix` on the channels `x` and their margin, or raise `NotLocal`."""
    points = Points(x, margin)
    each = list(map(groups_of, parts))
    for rows in each:
        if rows.shape[1] < _FEWEST_GROUPS * points.size or len(rows) > MOST_FIELDS:
            raise NotLocal
        _check_sample(matrix, rows, points)
    placed = Placed(Traced(points.dims, {}), [], {})
    for index, rows in enumerate(each):
        layers = []
        with suppress(NotLocal):
            layers = [] if margin else _regular(matrix, rows, x, points)
        for groups in [] if layers else find_layers(matrix, rows, points):
            layers.append({})
            for members in rows:
                own = np.where(groups < 0, -1, members[0] + groups)
                name = Place(-1 - len(placed.scattered), (0,) * len(x.dims))
                placed.scattered[name] = Scattering(own)
                layers[-1][name] = _field(matrix, own, points)
        for layer in layers:
            placed.vector.fields.update(layer)
            placed.groups.append((index, list(layer)))
    return placed._replace(vector=_compact(placed.vector))

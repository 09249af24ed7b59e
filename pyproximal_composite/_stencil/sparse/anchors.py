"""Giving each group of rows its anchor: the point of the grid from which its taps are measured.

A kernel wants one group of rows at each point, and the same few taps at all points. A *layer* is
such an arrangement: an array with the group of each point, or -1. Groups that share an anchor go
into different layers. Any anchors give the right taps, and good ones give few.

Groups have the same *pattern* if their entries lie at the same offsets from their first column.
The patterns are placed in turn, the commonest first. Each takes the anchor at which it adds the
fewest taps to a layer that has room. Otherwise it opens a new layer, with the anchor at its centre.

For example, take second differences on 100 points with zeros beyond the ends, and the rows in any
order. Each group is one row.

1. 98 rows have the columns ``(i - 1, i, i + 1)``. They open a layer with the anchors ``i``, and
   give it the taps -1, 0 and 1.
2. The row with the columns ``(0, 1)`` adds no tap at the anchor 0, nor at 1. Only 0 is free.
3. The row with the columns ``(98, 99)`` goes to 99 likewise. So one layer holds all the rows.
"""

from collections import Counter
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..._backends.arrays import Array, Matrix, Shape
from ..._model.linear.coefficients import NotLocal
from .rows import MOST_REACH, Points, sample_of

#: A stencil has at most this many patterns of entries, with all its borders.
_MOST_PATTERNS = 400
#: A pattern is rare if it fills less than this part of a layer. Only a rare one may add taps to
#: a layer, since that costs less than a new layer that stays almost empty.
_RARE = 0.05
#: Beyond one layer for each channel, the layers may have about this many points for each group.
_EMPTIEST = 4
#: Odd factors for the hash of a pattern.
_MIXERS = (0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x27D4EB2F165667C5)

#: The member of the group, the channel and the offset.
_Tap = tuple[int, int, Shape]


@dataclass
class _Layer:
    groups: Array
    taps: set[_Tap] = field(default_factory=set)


def _leads_and_hashes(matrix: Matrix, rows: Array, points: Points) -> tuple[Array, Array]:
    """Return the first column of each group, or -1 if it has no entries, and its pattern's hash.

    The hash covers the length and the two ends of each row. Unlike patterns may share one, which
    can only add taps.
    """
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    ends = [matrix.indices.take(at, mode="clip") for at in (starts, starts + counts - 1)]
    size = matrix.shape[1]
    leads = np.where(counts > 0, ends[0], size).min(axis=0)
    leads[leads == size] = -1
    origin = points.codes[leads]
    key = points.channel[leads]
    for count, first, last in zip(counts, *ends, strict=True):
        reach = (points.codes[first] - origin) * _MIXERS[0]
        reach += (points.codes[last] - origin) * _MIXERS[1]
        key = key * _MIXERS[2] + (reach + _MIXERS[3]) * count
    return leads, key


def _patterns(key: Array, groups: Array) -> list[Array]:
    """Split `groups` by their keys, the commonest first. With few keys this beats sorting."""
    found = list[Array]()
    key = key[groups]
    while groups.size:
        if len(found) == _MOST_PATTERNS:
            raise NotLocal
        same = key == Counter(sample_of(key).tolist()).most_common(1)[0][0]
        found.append(groups[same])
        groups, key = groups[~same], key[~same]
    return sorted(found, key=len, reverse=True)


class _Pattern:
    """The entries of one group, which stands for all groups with its hash."""

    def __init__(self, matrix: Matrix, rows: Array, points: Points) -> None:
        each = [matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]] for row in rows]
        columns = np.concatenate(each)
        members = np.repeat(np.arange(rows.size), list(map(len, each)))
        self._points = points
        #: The member of the group and the channel of each entry.
        self._sources = list(zip(members.tolist(), points.channel[columns].tolist(), strict=True))
        lead = points.coordinates(points.point[columns.min()])
        #: Offsets and anchors are measured from the first column.
        self._offsets = points.offsets(points.coordinates(points.point[columns]) - lead)
        self._lead = lead
        if np.abs(self._offsets).max() > 2 * MOST_REACH:
            raise NotLocal

    def taps(self, anchor: Shape) -> set[_Tap]:
        """Return the entries as they are seen from `anchor`."""
        offsets = self._points.offsets(self._offsets - anchor).tolist()
        return {(*source, tuple(o)) for source, o in zip(self._sources, offsets, strict=True)}

    @property
    def centre(self) -> Shape:
        return tuple(((self._offsets.min(axis=0) + self._offsets.max(axis=0)) // 2).tolist())

    def anchors_in(self, layer: _Layer, is_rare: bool) -> list[Shape]:
        """Return the anchors that put the first or the last entry on a tap of `layer`.

        A rare pattern may also take those around its centre.
        """
        anchors = {
            tuple((self._offsets[k] - offset).tolist())
            for k in (0, -1)
            for member, channel, offset in layer.taps
            if (member, channel) == self._sources[k]
        }
        if is_rare and len(self._lead) < 4:
            steps = product((-1, 0, 1), repeat=len(self._lead))
            anchors |= {tuple(np.add(self.centre, step).tolist()) for step in steps}
        return sorted(anchors)

    def shift(self, anchor: Shape) -> Array:
        """Return the step from the first column to this anchor, wrapped to stay on the grid."""
        step: Array = (self._lead + anchor) % self._points.dims - self._lead
        return step

    def best_place(self, layers: list[_Layer], is_rare: bool) -> tuple[_Layer, Shape] | None:
        """Return the layer and the free anchor at which this group adds the fewest taps."""
        ranked = sorted(
            (len(self.taps(anchor) - layer.taps), k, anchor)
            for k, layer in enumerate(layers)
            for anchor in self.anchors_in(layer, is_rare)
        )
        for new_taps, k, anchor in ranked:
            point = np.ravel_multi_index(tuple(self._lead + self.shift(anchor)), self._points.dims)
            if layers[k].groups[point] < 0 and (is_rare or not new_taps):
                return layers[k], anchor
        return None


def _put(layer: _Layer, groups: Array, at: Array, shift: Array, points: Points) -> Array:
    """Put each group at the point `shift` from its point in `at`. Mark those that found room."""
    fits = np.ones(groups.size, bool)
    if shift.any():
        moved = points.coordinates(at) + shift
        fits &= ((moved >= 0) & (moved < points.dims)).all(axis=1)
        at = np.ravel_multi_index(tuple(moved.T), points.dims, mode="clip")
    fits &= layer.groups[at] < 0
    layer.groups[at[fits]] = groups[fits]
    # Of several groups at one point, only one is kept.
    placed: Array = layer.groups[at] == groups
    return placed


def find_layers(matrix: Matrix, rows: Array, points: Points) -> list[Array]:
    """Return the layers of the groups, which are the columns of `rows`, or raise `NotLocal`."""
    count = rows.shape[1]
    most = points.channels + _EMPTIEST * count // points.size + 1
    leads, key = _leads_and_hashes(matrix, rows, points)
    layers: list[_Layer] = []

    def new_layer() -> _Layer:
        if len(layers) == most:
            raise NotLocal
        layers.append(_Layer(np.full(points.size, -1)))
        return layers[-1]

    for groups in _patterns(key, np.flatnonzero(leads >= 0)):
        is_rare = groups.size < _RARE * points.size
        # Groups that find their anchor taken, or off the grid, are left for the next round.
        while groups.size:
            pattern = _Pattern(matrix, rows[:, groups[groups.size // 2]], points)
            layer, anchor = pattern.best_place(layers, is_rare) or (new_layer(), pattern.centre)
            layer.taps |= pattern.taps(anchor)
            placed = _put(layer, groups, points.point[leads[groups]], pattern.shift(anchor), points)
            groups = groups[~placed]
    # Rows of zeros may have an offset, so they need a place too.
    empty = np.flatnonzero(leads < 0)
    spare = list(layers)
    while empty.size:
        layer = spare.pop(0) if spare else new_layer()
        free = np.flatnonzero(layer.groups < 0)[: empty.size]
        layer.groups[free] = empty[: free.size]
        empty = empty[free.size :]
    return [layer.groups for layer in layers]

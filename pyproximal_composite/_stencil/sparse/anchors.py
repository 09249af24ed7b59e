"""Giving each group of rows its anchor: the point of the grid from which its taps are measured.

Groups that share an anchor go into different layers. A layer is an array with a group for each
point, or -1 if it has none there. Any anchors give the right taps, and good ones give few.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..._backends.arrays import Array, Matrix, Shape
from ..._model.linear.coefficients import NotLocal
from .rows import MOST_REACH, Points, sample_of

#: A stencil has at most this many patterns of entries, with all its borders.
_MOST_PATTERNS = 400
#: A pattern that fills less than this part of a layer may add taps to one, and so spare a new one.
_RARE = 0.05
#: Layers that hold more than this many places for each group, beyond the first, do not pay.
_EMPTIEST = 4
#: Odd numbers that mix the features of a row into one.
_MIXERS = (0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x27D4EB2F165667C5)

#: The member of the group, the channel and the offset.
_Tap = tuple[int, int, Shape]


@dataclass
class _Layer:
    groups: Array
    taps: set[_Tap] = field(default_factory=set)


def _features(matrix: Matrix, rows: Array, points: Points) -> tuple[Array, Array]:
    """Return the first column of each group, and a number that groups of one pattern share.

    A group without entries has the first column -1.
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
    """Sort `groups` by their keys, the commonest first. Taking these off one by one is fastest."""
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
    """The entries of one group, which stands for all that are like it."""

    def __init__(self, matrix: Matrix, rows: Array, points: Points) -> None:
        each = [matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]] for row in rows]
        columns = np.concatenate(each)
        members = np.repeat(np.arange(rows.size), list(map(len, each)))
        self._points = points
        self._sources = list(zip(members.tolist(), points.channel[columns].tolist(), strict=True))
        lead = points.coordinates(points.point[columns.min()])
        #: Offsets and anchors are measured from the first column.
        self._offsets = points.offsets(points.coordinates(points.point[columns]) - lead)
        self._lead = lead
        if np.abs(self._offsets).max() > 2 * MOST_REACH:
            raise NotLocal

    def taps(self, anchor: Shape) -> set[_Tap]:
        offsets = self._points.offsets(self._offsets - anchor).tolist()
        return {(*source, tuple(o)) for source, o in zip(self._sources, offsets, strict=True)}

    @property
    def centre(self) -> Shape:
        return tuple(((self._offsets.min(axis=0) + self._offsets.max(axis=0)) // 2).tolist())

    def anchors_in(self, layer: _Layer, is_rare: bool) -> list[Shape]:
        """Return the anchors that put some entry on a tap of `layer`, in a fixed order."""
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
        """Return the way from the first column to this anchor, which never leaves the grid."""
        way: Array = (self._lead + anchor) % self._points.dims - self._lead
        return way


def _choices(
    pattern: _Pattern, layers: list[_Layer], is_rare: bool
) -> Iterator[tuple[_Layer, Shape]]:
    ranked = sorted(
        (len(pattern.taps(anchor) - layer.taps), k, anchor)
        for k, layer in enumerate(layers)
        for anchor in pattern.anchors_in(layer, is_rare)
    )
    return ((layers[k], anchor) for new, k, anchor in ranked if is_rare or not new)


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
    leads, key = _features(matrix, rows, points)
    layers: list[_Layer] = []

    def new_layer() -> _Layer:
        if len(layers) == most:
            raise NotLocal
        layers.append(_Layer(np.full(points.size, -1)))
        return layers[-1]

    for groups in _patterns(key, np.flatnonzero(leads >= 0)):
        is_rare = groups.size < _RARE * points.size
        while groups.size:
            pattern = _Pattern(matrix, rows[:, groups[groups.size // 2]], points)
            first = groups[groups.size // 2 :][:1]
            at = points.point[leads[groups]]
            own = points.point[leads[first]][0]
            for layer, anchor in _choices(pattern, layers, is_rare):
                target = points.coordinates(own) + pattern.shift(anchor)
                if layer.groups[np.ravel_multi_index(tuple(target), points.dims)] < 0:
                    break
            else:
                layer, anchor = new_layer(), pattern.centre
            layer.taps |= pattern.taps(anchor)
            groups = groups[~_put(layer, groups, at, pattern.shift(anchor), points)]
    # Rows of zeros may have an offset, so they need a place too.
    empty = np.flatnonzero(leads < 0)
    spare = list(layers)
    while empty.size:
        layer = spare.pop(0) if spare else new_layer()
        free = np.flatnonzero(layer.groups < 0)[: empty.size]
        layer.groups[free] = empty[: free.size]
        empty = empty[free.size :]
    return [layer.groups for layer in layers]

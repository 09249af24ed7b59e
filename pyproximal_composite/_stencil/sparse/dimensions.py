"""Guessing the shape of a flat vector from the distances between the entries of a row."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np

from ..._backends.arrays import Matrix, Shape
from ..._model.functions.parts import Part
from ..._model.linear.gram import divisors
from ..._model.linear.taps import MOST_TAPS
from .rows import MOST_REACH, columns_of, groups_of, sample_of

_MOST_AXES = 4
#: A step of up to this many entries along an axis is no sign of a further axis.
_NEAR = 4
#: Rows with more distances than this, or than this part of a sample, follow no stencil.
_MOST_DISTANCES = 8 * MOST_TAPS
_MOST_DISTINCT = 0.5


def _steps(distance: int, strides: list[int]) -> list[int]:
    """Split a distance into a step along each axis, of either sign. The last stride is the size."""
    steps = []
    for stride, outer in pairwise(strides):
        length = outer // stride
        steps.append((distance + length // 2) % length - length // 2)
        distance = (distance - steps[-1]) // length
    return steps


def _farness(distances: Counter[int], strides: list[int]) -> tuple[float, int]:
    """Return how far the steps go beyond what is near, and how far they go in all."""
    steps = [(abs(s), n) for distance, n in distances.items() for s in _steps(distance, strides)]
    return sum(n * math.log(s) for s, n in steps if s > _NEAR), sum(n * s for s, n in steps)


def guess_dims(terms: list[tuple[Matrix, list[Part]]]) -> Shape | None:
    """Return the shape on which the entries of each row lie nearest to each other."""
    size = terms[0][0].shape[1]
    distances = Counter[int]()
    # Groups that join the channels of each pixel begin only at every few entries.
    channels = 0
    for matrix, parts in terms:
        for rows in map(groups_of, parts):
            for columns in filter(len, (columns_of(matrix, g) for g in sample_of(rows).T)):
                distances.update(column - columns[0] for column in columns[1:])
                channels = math.gcd(channels, columns[0] if len(rows) > 1 else 1)
                if len(distances) > _MOST_DISTANCES:
                    return None
    # The edges of a graph hardly ever repeat a distance.
    if len(distances) > _MOST_DISTINCT * max(distances.total(), 1) + _NEAR:
        return None
    has_channels = 1 < channels <= MOST_REACH and size % channels == 0
    strides = [1, *[channels] * has_channels, size]
    farness = _farness(distances, strides)
    candidates = np.array(divisors(size)[1:-1], int)
    ratios = np.divide.outer(list(distances), candidates)
    likely = candidates[((ratios > 0.5) & (ratios < _NEAR + 0.5)).any(axis=0)].tolist()
    while farness[0] and len(strides) <= _MOST_AXES:
        longer = [sorted([*strides, stride]) for stride in likely if stride not in strides]
        longer = [own for own in longer if not any(b % a for a, b in pairwise(own))]
        best = min(((_farness(distances, own), own) for own in longer), default=None)
        if best is None or best[0][0] >= farness[0]:
            break
        farness, strides = best
    return tuple(b // a for a, b in pairwise(strides))[::-1]

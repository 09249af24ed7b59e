"""A prox together with its derivative, on the real numbers that make up its argument."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ...._backends.arrays import EPS, Array, Values, is_complex
from ...._model.functions.base import Function
from ...._model.functions.logarithm import NegativeLog
from ...._model.functions.norms import GroupNorm, SquaredNorm
from ...._model.functions.sets import Ball, CrossPolytope, HalfSpace, Interval, Simplices
from ..matrices import length, real_view

#: A finite difference steps by this part of what the prox takes off, so that it crosses no kink,
#: but by no less than `_LEAST_NUDGE` of the entries. It is good to so many of their roundings.
_NUDGE = 1e-5
_LEAST_NUDGE = 1e-12
_ROUNDINGS = 100
#: The user's own prox may be slow, so it is not called once for each of more entries.
_LARGEST_OPAQUE = 100


class Directions(NamedTuple):
    """Orthonormal vectors, along which an eigenvalue is `after` and not `before`.

    Vector ``k`` has the `values` of row ``k`` at the entries `places` of that row.
    """

    places: Array
    values: Array
    before: Array
    after: Array


class Derivative(NamedTuple):
    """A symmetric matrix: the `diagonal`, changed along each set of `directions` in turn.

    That of a monotone operator need not be symmetric, and is then a whole `matrix` instead.
    """

    diagonal: Array
    directions: list[Directions]
    matrix: Array | None = None

    def complement(self) -> "Derivative":
        if self.matrix is not None:
            return self._replace(matrix=np.eye(len(self.matrix)) - self.matrix)
        flipped = [d._replace(before=1 - d.before, after=1 - d.after) for d in self.directions]
        return Derivative(1 - self.diagonal, flipped)


def move_of(f: Function, a: Array, t: Values, z: Array) -> Array:
    """Return ``a - z`` for the prox `z`, without cancellation where a formula avoids that."""
    if type(f) is SquaredNorm:
        return t * f.weight * z
    if type(f) is GroupNorm:
        threshold = t * f.weight
        lengths = np.maximum(f.lengths(a), threshold + f.smoothing + np.finfo(float).tiny)
        return np.asarray((a.reshape(f.group, -1) * (threshold / lengths)).ravel())
    return a - z


def _places(a: Array) -> Array:
    """Return the places in `real_view` of each entry, one to a row."""
    return np.arange(real_view(a).size).reshape(a.size, -1)


def _along(a: Array, places: Array, vectors: Array, before: Values, after: Values) -> Directions:
    """Return the directions of the `vectors`, on these entries of `a`, one to a row."""
    count = len(places)
    real_places = _places(a)[places].reshape(count, places.shape[1] * (1 + is_complex(a)))
    values = real_view(vectors.astype(a.dtype))
    values = values / np.sqrt((values * values).sum(axis=1, keepdims=True))
    return Directions(real_places, values, before + np.zeros(count), after + np.zeros(count))


def _entrywise(a: Array, slopes: Values) -> Array:
    return np.repeat(slopes + np.zeros(a.size), 1 + is_complex(a))


def _shrinking(a: Array, group: int, lengths: Array, threshold: Values, soft: float) -> Derivative:
    """Differentiate the shrinking of each group's length, with Huber's smoothing `soft`."""
    outside = lengths > threshold + soft
    across = 1 - threshold / np.maximum(lengths, threshold + soft + np.finfo(float).tiny)
    if group == 1 and not is_complex(a):
        return Derivative(np.where(outside, 1.0, across), [])
    places = np.arange(a.size).reshape(group, -1).T[outside]
    radial = _along(a, places, a[places], across[outside], 1.0)
    return Derivative(_entrywise(a, np.tile(across, group)), [radial])


def _whole(a: Array, vector: Array, before: float) -> Directions:
    """Return the normal of a surface, along which a projection does not move."""
    return _along(a, np.arange(a.size)[None], vector[None], before, 0.0)


def _onto_cross_polytope(a: Array, z: Array) -> Derivative:
    moduli = np.abs(a)
    shrunk = _shrinking(a, 1, moduli, float((moduli - np.abs(z)).max()), 0.0)
    if not z.any():
        return Derivative(_entrywise(a, 0.0), [])
    signs = z / np.where(z == 0, 1, np.abs(z))
    diagonal = shrunk.diagonal * _entrywise(a, z != 0)
    return Derivative(diagonal, [*shrunk.directions, _whole(a, signs, 1.0)])


def _onto_simplices(f: Simplices, z: Array) -> Derivative:
    places = f.rows(np.arange(z.size))
    places = places[(z[places] > 0).any(axis=1)]
    return Derivative((z > 0) * 1.0, [_along(z, places, (z[places] > 0) * 1.0, 1.0, 0.0)])


def _by_differences(f: Function, a: Array, t: Values, z: Array) -> Derivative:
    """Differentiate any prox. Two probes show whether the derivative is diagonal."""
    size = real_view(a).size
    largest = float(np.abs(a).max()) or 1.0
    step = max(_NUDGE * (float(np.abs(a - z).mean()) or largest), _LEAST_NUDGE * largest)
    noise = _ROUNDINGS * EPS * (1 + largest / step)

    def change(direction: Array) -> Array:
        nudge = (step * direction).view(a.dtype)
        ahead = f.prox(a + nudge, t).astype(a.dtype)
        return real_view(ahead - f.prox(a - nudge, t)) / (2 * step)

    def snapped(values: Array) -> Array:
        return np.where(values < noise, 0.0, np.where(values > 1 - noise, 1.0, values))

    diagonal = change(np.ones(size))
    probe = 1.5 + np.cos(2.4 * np.arange(size))
    is_entrywise = f.separable and not is_complex(a)
    if is_entrywise or np.abs(change(probe) - diagonal * probe).max() < noise:
        return Derivative(snapped(diagonal), [])
    if f.opaque and size > _LARGEST_OPAQUE:
        raise LinAlgError
    matrix = np.array([change(unit) for unit in np.eye(size)]).T
    if not f.convex:
        return Derivative(np.ones(size), [], matrix)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    places = np.tile(np.arange(size), (size, 1))
    return Derivative(
        np.ones(size), [Directions(places, vectors.T, np.ones(size), snapped(values))]
    )


def is_too_coupled(f: Function, size: int) -> bool:
    """Say whether it is known beforehand that `derivative_of` will give up."""
    return f.has_coupled_gradient and size > _LARGEST_OPAQUE


def has_formula(f: Function) -> bool:
    """Say whether `derivative_of` needs no finite differences."""
    known = GroupNorm, SquaredNorm, NegativeLog, Interval, Simplices, Ball, HalfSpace, CrossPolytope
    return type(f) in known


def derivative_of(f: Function, a: Array, t: Values, z: Array) -> Derivative:
    """Return the derivative of the prox of `f` at `a`, where it gives `z`."""
    if not has_formula(f):
        return _by_differences(f, a, t, z.copy())
    if isinstance(f, GroupNorm):
        return _shrinking(a, f.group, f.lengths(a), t * f.weight, f.smoothing)
    if isinstance(f, SquaredNorm):
        return Derivative(_entrywise(a, 1 / (1 + t * f.weight)), [])
    if isinstance(f, NegativeLog):
        return Derivative(z / np.where(z == 0, 1, 2 * z - a), [])
    if isinstance(f, Interval):
        return Derivative(_entrywise(a, (z == a) & (f.lower != f.upper)), [])
    if isinstance(f, Simplices):
        return _onto_simplices(f, z)
    if z is a:
        return Derivative(_entrywise(a, 1.0), [])
    if isinstance(f, Ball):
        across = f.radius / length(a)
        return Derivative(_entrywise(a, across), [_whole(a, a, across)])
    if isinstance(f, HalfSpace):
        return Derivative(_entrywise(a, 1.0), [_whole(a, f.normal, 1.0)])
    return _onto_cross_polytope(a, z)

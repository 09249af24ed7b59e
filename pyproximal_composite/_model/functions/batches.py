"""The penalties and the sets, each for many short vectors at once."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, Values, is_complex, total
from .base import Function, fraction
from .norms import GroupNorm, SquaredNorm
from .sets import Ball, CrossPolytope, HalfSpace, Indicator, Interval, Simplices


class Member(NamedTuple):
    function: Function
    #: Its entries in the stack.
    places: Array


class _Segments:
    """Consecutive runs of entries, of any lengths."""

    def __init__(self, sizes: Sequence[int] | Array) -> None:
        self.sizes = np.asarray(sizes)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.owners = np.repeat(np.arange(self.sizes.size), self.sizes)

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts)

    def lengths(self, c: Array) -> Array:
        return np.sqrt(self.sums(c.real**2 + c.imag**2 if is_complex(c) else c * c))

    def spread(self, values: Array) -> Array:
        return values.take(self.owners)

    def onto_simplices(self, a: Array, radii: Array) -> Array:
        """Project by Michelot's method: level the entries still in play, and drop those below."""
        # We measure from the largest entry, so that a large input does not cancel the threshold.
        a = a - self.spread(np.maximum.reduceat(a, self._starts))
        playing = a >= -self.spread(radii)
        count = -1
        while count != (count := int(np.count_nonzero(playing))):
            levels = (self.sums(a * playing) - radii) / np.maximum(self.sums(playing * 1.0), 1)
            above = a - self.spread(levels)
            playing &= above >= 0
        return np.asarray(np.maximum(above, 0), a.dtype)


class _Norms(Function):
    def __init__(self, segments: _Segments, weights: Array, smoothing: float) -> None:
        self._segments = segments
        self._lengths = GroupNorm(weights, 1, smoothing)

    def prox(self, a: Array, t: Values) -> Array:
        lengths = self._segments.lengths(a)
        factors = self._lengths.prox(lengths, t) / np.where(lengths > 0, lengths, 1)
        return np.multiply(a, self._segments.spread(factors), dtype=a.dtype)

    def value(self, c: Array) -> float:
        return self._lengths.value(self._segments.lengths(c))


class _Balls(Indicator):
    def __init__(self, segments: _Segments, radii: Array) -> None:
        self._segments = segments
        self._radii = radii

    def prox(self, a: Array, t: Values) -> Array:
        lengths = self._segments.lengths(a)
        factors = np.divide(
            self._radii, lengths, np.ones(lengths.size), where=lengths > self._radii
        )
        return np.multiply(a, self._segments.spread(factors), dtype=a.dtype)

    def _lengths(self, c: Array) -> Array:
        return self._segments.lengths(c)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        start = self._lengths(inside)
        error = slack * self._lengths(np.ones(c.size)) / np.sqrt(self._segments.sizes)
        return fraction(self._lengths(c) - start, self._radii - start - error)


class _Simplices(_Balls):
    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return 0.0

    def prox(self, a: Array, t: Values) -> Array:
        return self._segments.onto_simplices(a, self._radii)

    def jacobian_quadratic_form(self, a: Array, t: Values, rows: Array) -> Array:
        # On the entries in use, the derivative takes off the mean of each simplex.
        used = np.flatnonzero(self.prox(a, t))
        starts = np.flatnonzero(np.diff(self._segments.owners[used], prepend=-1))
        rows = rows[used]
        sums = np.add.reduceat(rows, starts) / np.sqrt(np.diff(starts, append=used.size))[:, None]
        return np.asarray(rows.T @ rows - sums.T @ sums)


class _CrossPolytopes(_Balls):
    def _lengths(self, c: Array) -> Array:
        return self._segments.sums(np.abs(c))

    def prox(self, a: Array, t: Values) -> Array:
        moduli = np.abs(a)
        segments = self._segments
        shrunk = segments.onto_simplices(moduli, self._radii) / np.where(moduli > 0, moduli, 1)
        return np.where(segments.spread(segments.sums(moduli) <= self._radii), a, a * shrunk)


class _HalfSpaces(Indicator):
    def __init__(self, segments: _Segments, normals: Array, levels: Array) -> None:
        self._segments = segments
        self._normals = normals
        self._levels = levels
        self._squares = segments.sums(normals**2)

    def prox(self, a: Array, t: Values) -> Array:
        excess = np.maximum(self._segments.sums(a * self._normals) - self._levels, 0)
        move = self._segments.spread(excess / self._squares) * self._normals
        return np.asarray(a - move, a.dtype)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        start, end = (self._segments.sums(point * self._normals) for point in (inside, c))
        return fraction(end - start, self._levels - start - slack * np.sqrt(self._squares))


def kind_of(f: Function) -> Hashable:
    """Return what the functions of one batch have in common, or None if `f` stays alone."""
    if type(f) is GroupNorm:
        return GroupNorm, f.group == 1, f.smoothing
    joinable = type(f) in (Ball, CrossPolytope, HalfSpace, Simplices, SquaredNorm)
    return type(f) if joinable or (type(f) is Interval and f.real_only) else None


def _each(members: list[Member], name: str, counts: Sequence[int]) -> Array:
    """Join a parameter that each member has once, or so many times."""
    values = (np.ravel(getattr(f, name)) for f, _ in members)
    return np.concatenate([v.repeat(n // v.size) for v, n in zip(values, counts, strict=True)])


def joined(members: list[Member]) -> Member:
    """Return one member for several of one kind."""
    first = members[0].function
    # Each row of these becomes one segment.
    rows = [places[None] for _, places in members]
    for k, (f, places) in enumerate(members):
        if isinstance(f, GroupNorm):
            rows[k] = places.reshape(f.group, -1).T
        elif isinstance(f, Simplices):
            rows[k] = f.rows(places)
    places = np.concatenate([r.ravel() for r in rows])
    counts = [len(r) for r in rows]
    segments = _Segments(np.repeat([r.shape[1] for r in rows], counts))
    sizes = [r.size for r in rows]
    if isinstance(first, Interval):
        return Member(
            Interval(_each(members, "lower", sizes), _each(members, "upper", sizes)), places
        )
    if isinstance(first, SquaredNorm):
        constant = total(_each(members, "constant", counts))
        return Member(SquaredNorm(_each(members, "weight", sizes), constant), places)
    if isinstance(first, GroupNorm):
        weights = _each(members, "weight", counts)
        if first.group == 1:
            return Member(GroupNorm(weights, 1, first.smoothing), places)
        return Member(_Norms(segments, weights, first.smoothing), places)
    if isinstance(first, HalfSpace):
        normals = _each(members, "normal", sizes)
        levels = _each(members, "level", counts)
        return Member(_HalfSpaces(segments, normals, levels), places)
    kinds = {Ball: _Balls, Simplices: _Simplices, CrossPolytope: _CrossPolytopes}
    return Member(kinds[type(first)](segments, _each(members, "radius", counts)), places)

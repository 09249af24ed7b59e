"""Sorting the functions of a stack by their kinds, so that one NumPy call serves many of them."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._backends.arrays import Array, Values, consecutive_slices
from .base import Function
from .batches import Member, joined, kind_of
from .calculus import Conjugate, Derived, Multiple, Shifted
from .norms import Spectral
from .sets import NormBall


class _Gathered(Derived):
    """A sum of functions of any disjoint sets of entries, which cover a NumPy vector."""

    def __init__(self, members: list[Member]) -> None:
        super().__init__(*(member.function for member in members))
        self._members = members

    def prox(self, a: Array, t: Values) -> Array:
        z = np.empty_like(a)
        for f, places in self._members:
            z[places] = f.prox(a[places], t if isinstance(t, float) else t[places])
        return z

    def nearest(self, c: Array) -> Array:
        z = np.empty_like(c)
        for f, places in self._members:
            z[places] = f.nearest(c[places])
        return z

    def jacobian_quadratic_form(self, a: Array, t: Values, rows: Array) -> Array:
        return np.asarray(
            sum(f.jacobian_quadratic_form(a[at], t, rows[at]) for f, at in self._members)
        )

    def value(self, c: Array) -> float:
        return sum(f.value(c[places]) for f, places in self._members)

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        gaps, sizes = zip(*(f.gap(c[at], z[at], v[at]) for f, at in self._members), strict=True)
        return sum(gaps), sum(sizes)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return min(f.max_feasible_step(inside[at], c[at], slack) for f, at in self._members)


class _Spectra(Spectral):
    """Many matrices in a row, each under a finite function or in a ball."""

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        if self.finite:
            return 1.0
        ends = map(self._singular_values, (inside, c))
        return self.penalty.max_feasible_step(next(ends), next(ends), slack)


def _kind(f: Function) -> Hashable:
    """Return what the functions of one batch have in common, or None if `f` stays alone."""
    if type(f) is Spectral:
        known = f.finite or isinstance(f.penalty, NormBall)
        return (Spectral, f.shape, f.finite) if known else None
    if type(f) is Conjugate:
        # Only the conjugate of a single norm knows the inside of its ball.
        return None if f.indicator else _around(f.f, Conjugate)
    if type(f) is Multiple:
        return _around(f.f, Multiple, f.factor)
    if type(f) is Shifted:
        return _around(f.f, Shifted, f.scale)
    return kind_of(f)


def _around(inner: Function, *wrapper: Hashable) -> Hashable:
    return (kind := _kind(inner)) and (kind, *wrapper)


def _in_a_row(functions: list[Function], sizes: list[int]) -> Function:
    places = np.arange(sum(sizes))
    each = zip(functions, consecutive_slices(sizes), strict=True)
    return gathered([Member(f, places[own]) for f, own in each])


def _batch(members: list[Member]) -> Member:
    first = members[0].function
    if not isinstance(first, Spectral | Conjugate | Multiple | Shifted):
        return joined(members)
    places = np.concatenate([member.places for member in members])
    functions: list[Any] = [member.function for member in members]
    if isinstance(first, Spectral):
        penalty = _in_a_row([f.penalty for f in functions], [min(first.shape)] * len(members))
        return Member(_Spectra((-1, *first.shape), penalty), places)
    sizes = [member.places.size for member in members]
    inner = _in_a_row([f.f for f in functions], sizes)
    if isinstance(first, Conjugate):
        return Member(Conjugate(inner), places)
    if isinstance(first, Multiple):
        return Member(Multiple(inner, first.factor), places)
    shifts = np.concatenate([f.shift * np.ones(n) for f, n in zip(functions, sizes, strict=True)])
    return Member(Shifted(inner, first.scale, shifts, places.size), places)


def gathered(members: list[Member]) -> Function:
    """Return the sum of `members`, whose places cover a NumPy vector."""
    alike: dict[Hashable, list[Member]] = defaultdict(list)
    for member in members:
        if member.places.size:
            alike[_kind(member.function)].append(member)
    batches = [[_batch(some)] if kind and some[1:] else some for kind, some in alike.items()]
    first, *others = (member for batch in batches for member in batch)
    in_order = not others and (np.diff(first.places) == 1).all()
    return first.function if in_order else _Gathered([first, *others])

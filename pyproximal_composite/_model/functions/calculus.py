"""Functions built from others in ways that keep the prox exact."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._backends.arrays import Array, Constant, Values, epsilon, inner, is_complex, namespace
from ..._backends.transfer import to_numpy
from .base import Function, fraction
from .batches import Member, batches
from .norms import GroupNorm
from .parts import Part, PenaltyKind, is_zero

_SHARED_BY_ALL = ("convex", "exact", "finite", "indicator", "separable", "smooth")
_SHARED_BY_ANY = ("real_only", "complex_parameters", "opaque")
#: A stack joins its like functions if it has this many, of at most this mean size.
_MANY = 4
_SMALL = 2000


def _length(constant: Constant, size: int) -> float:
    if isinstance(constant, float | complex):
        return abs(constant) * math.sqrt(size)
    return math.sqrt(inner(constant, constant))


class Derived(Function):
    """A function that has the properties common to those that it is built from."""

    def __init__(self, *functions: Function) -> None:
        for name in _SHARED_BY_ALL:
            setattr(self, name, all(getattr(f, name) for f in functions))
        for name in _SHARED_BY_ANY:
            setattr(self, name, any(getattr(f, name) for f in functions))
        self.magnitude = sum(f.magnitude for f in functions)


class Multiple(Derived):
    """``factor * f(c)``."""

    def __init__(self, f: Function, factor: float) -> None:
        super().__init__(f)
        self.f = f
        self.factor = factor
        self.symmetric = f.symmetric

    def parts(self, size: int) -> list[Part]:
        return [part.times(self.factor) for part in self.f.parts(size)]

    def prox(self, a: Array, t: Values) -> Array:
        return self.f.prox(a, self.factor * t)

    def value(self, c: Array) -> float:
        return self.factor * self.f.value(c)

    def nearest(self, c: Array) -> Array:
        return self.f.nearest(c)

    def gradient(self, c: Array) -> Array:
        return self.factor * self.f.gradient(c)

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        gap, size = self.f.gap(c, z, v / self.factor)
        return self.factor * gap, self.factor * size

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return self.f.max_feasible_step(inside, c, slack)

    def untilted(self, size: int) -> tuple[Function, Constant]:
        f, slope = self.f.untilted(size)
        return (self, 0.0) if f is self.f else (multiple(f, self.factor), self.factor * slope)


def multiple(f: Function, factor: float) -> Function:
    return f.rescaled(factor) or Multiple(f, factor)


class Shifted(Derived):
    """``f(scale * c + shift)``, for a non-zero real `scale`."""

    def __init__(self, f: Function, scale: float, shift: Constant, size: int) -> None:
        super().__init__(f)
        self.f = f
        self.scale = scale
        self.shift = shift
        self._size = size
        self.complex_parameters |= is_complex(shift)
        self.magnitude = (f.magnitude + _length(shift, size)) / abs(scale)

    def parts(self, size: int) -> list[Part]:
        return [part.shifted(self.scale, self.shift) for part in self.f.parts(size)]

    def _inside(self, c: Array) -> Array:
        return (c if self.scale == 1 else self.scale * c) + self.shift

    def prox(self, a: Array, t: Values) -> Array:
        inside = self._inside(a)
        moved = self.f.prox(inside, self.scale**2 * t)
        z = moved - self.shift if self.scale == 1 else (moved - self.shift) / self.scale
        # A point of a set stays exactly where it is, though the shift has rounded it.
        return namespace(a).where(moved == inside, a, z) if self.indicator else z

    def value(self, c: Array) -> float:
        return self.f.value(self._inside(c))

    def nearest(self, c: Array) -> Array:
        inside = self._inside(c)
        move: Array = self.f.nearest(inside) - inside
        return c + move / self.scale

    def gradient(self, c: Array) -> Array:
        return self.scale * self.f.gradient(self._inside(c))

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        return self.f.gap(self._inside(c), self._inside(z), v / self.scale)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return self.f.max_feasible_step(
            self._inside(inside), self._inside(c), abs(self.scale) * slack
        )

    def untilted(self, size: int) -> tuple[Function, Constant]:
        f, slope = self.f.untilted(size)
        if f is self.f:
            return self, 0.0
        return Shifted(f, self.scale, self.shift, size), self.scale * slope

    def rescaled(self, factor: float) -> Function:
        return Shifted(multiple(self.f, factor), self.scale, self.shift, self._size)


class Tilted(Derived):
    """``f(c) + Re <slope, c>``. Without `in_gradient`, `gradient` leaves the slope out."""

    def __init__(self, f: Function, slope: Constant, size: int, in_gradient: bool = True) -> None:
        super().__init__(f)
        self.f = f
        self.slope = slope
        self._in_gradient = in_gradient
        self.indicator = False
        self.complex_parameters |= is_complex(slope)
        self._steepness = _length(slope, size)

    def parts(self, size: int) -> list[Part]:
        return [part.tilted(self.slope) for part in self.f.parts(size)]

    def prox(self, a: Array, t: Values) -> Array:
        return self.f.prox(a - t * self.slope, t)

    def value(self, c: Array) -> float:
        return self.f.value(c) + inner(c, self.slope + 0 * c)

    def nearest(self, c: Array) -> Array:
        return self.f.nearest(c)

    def gradient(self, c: Array) -> Array:
        return self.f.gradient(c) + self.slope if self._in_gradient else self.f.gradient(c)

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        gap, size = self.f.gap(c, z, v - self.slope)
        return gap, size + self._steepness * math.sqrt(inner(c, c))

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return self.f.max_feasible_step(inside, c, slack)

    def untilted(self, size: int) -> tuple[Function, Constant]:
        f, slope = self.f.untilted(size)
        return f, slope + self.slope


class Conjugate(Derived):
    """The convex conjugate of a function, or the inverse of a monotone operator."""

    def __init__(self, f: Function) -> None:
        super().__init__(f)
        self.f = f
        # Its value is known only as a limit, which is too rough for a certificate.
        self.finite = self.indicator = self.smooth = False

    def parts(self, size: int) -> list[Part]:
        # The conjugate of a sum over groups is a sum over the same groups.
        return [
            Part(part.where, PenaltyKind.OTHER, part.group, has_constant=part.has_constant)
            for part in self.f.parts(size)
        ]

    def prox(self, a: Array, t: Values) -> Array:
        return a - t * self.f.prox(a / t, 1 / t)

    def _subgradient_near(self, c: Array) -> tuple[Array, Array]:
        """Return a point next to `c` in the domain, and a subgradient there."""
        t = epsilon(c.dtype) ** 0.6
        v = self.f.prox(c / t, 1 / t)
        return c - t * v, v

    def value(self, c: Array) -> float:
        if self.indicator or not self.convex:
            return 0.0
        z, v = self._subgradient_near(c)
        return inner(v, z) - self.f.value(v)

    def nearest(self, c: Array) -> Array:
        return self._subgradient_near(c)[0] if self.convex else c

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        if not (self.indicator and isinstance(self.f, GroupNorm)):
            return 0.0
        start = self.f.lengths(inside)
        return fraction(self.f.lengths(c) - start, self.f.weight - start - slack)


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


class Stacked(Derived):
    """A sum of functions of consecutive slices."""

    def __init__(self, functions: list[Function], slices: list[slice]) -> None:
        super().__init__(*functions)
        self.functions = functions
        self.slices = slices

    def parts(self, size: int) -> list[Part]:
        return [part.moved(s.start) for f, s in self._each() for part in f.parts(s.stop - s.start)]

    def _each(self) -> Iterator[tuple[Function, slice]]:
        return zip(self.functions, self.slices, strict=True)

    @cached_property
    def _batched(self) -> Function | None:
        """The same sum with like functions joined, if they are many and small. For NumPy."""
        size = self.slices[-1].stop
        if len(self.functions) < _MANY or size > _SMALL * len(self.functions):
            return None
        members = []
        places = np.arange(size)
        shifts = np.zeros(size, complex if self.complex_parameters else float)
        for f, s in self._each():
            if type(f) is Shifted and f.scale == 1:
                shifts[s] = f.shift
                f = f.f
            members.append(Member(f, places[s]))
        gathered = _Gathered(batches(members))
        return Shifted(gathered, 1.0, shifts, size) if shifts.any() else gathered

    def prox(self, a: Array, t: Values) -> Array:
        if isinstance(a, np.ndarray) and self._batched:
            return self._batched.prox(a, t)
        # Copied at once, since one operator that reuses a buffer may serve several slices.
        return namespace(a).concatenate(
            [f.prox(a[s], t if isinstance(t, float) else t[s]).copy() for f, s in self._each()]
        )

    def value(self, c: Array) -> float:
        if isinstance(c, np.ndarray) and self._batched:
            return self._batched.value(c)
        return sum(f.value(c[s]) for f, s in self._each())

    def nearest(self, c: Array) -> Array:
        if isinstance(c, np.ndarray) and self._batched:
            return self._batched.nearest(c)
        return namespace(c).concatenate([f.nearest(c[s]).copy() for f, s in self._each()])

    def gradient(self, c: Array) -> Array:
        return namespace(c).concatenate([f.gradient(c[s]) for f, s in self._each()])

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        if isinstance(c, np.ndarray) and self._batched:
            return self._batched.gap(c, z, v)
        gaps, sizes = zip(*(f.gap(c[s], z[s], v[s]) for f, s in self._each()), strict=True)
        return sum(gaps), sum(sizes)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return min(f.max_feasible_step(inside[s], c[s], slack) for f, s in self._each())

    def jacobian_quadratic_form(self, a: Array, t: Values, rows: Array) -> Array:
        if self._batched and isinstance(t, float):
            return self._batched.jacobian_quadratic_form(a, t, rows)
        return super().jacobian_quadratic_form(a, t, rows)

    def untilted(self, size: int) -> tuple[Function, Constant]:
        pairs = [f.untilted(s.stop - s.start) for f, s in self._each()]
        if all(is_zero(slope) for _, slope in pairs):
            return self, 0.0
        each = zip(pairs, self.slices, strict=True)
        slopes = [np.broadcast_to(to_numpy(slope), s.stop - s.start) for (_, slope), s in each]
        return Stacked([f for f, _ in pairs], self.slices), np.concatenate(slopes)

    def rescaled(self, factor: float) -> Function:
        return Stacked([multiple(f, factor) for f in self.functions], self.slices)


class Domain(Derived):
    """The indicator of the closure of the domain of a function or an operator."""

    #: As its step goes to zero, any resolvent becomes the projection onto that set.
    _VANISHING = 1e-40

    def __init__(self, f: Function) -> None:
        super().__init__(f)
        self.f = f
        self.indicator = True

    def prox(self, a: Array, t: Values) -> Array:
        return self.f.prox(a, self._VANISHING * t)

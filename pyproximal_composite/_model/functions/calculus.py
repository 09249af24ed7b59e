"""Functions built from others in ways that keep the prox exact."""

import math

from ..._backends.arrays import Array, Constant, Values, epsilon, inner, is_complex, namespace
from .base import Function, fraction
from .norms import GroupNorm
from .parts import Part, PenaltyKind
from .sets import NormBall

_SHARED_BY_ALL = ("convex", "exact", "finite", "indicator", "separable", "smooth")
_SHARED_BY_ANY = ("real_only", "complex_parameters", "opaque", "leaves_domain")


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


class Stretched(Derived):
    """``f(scales * c)``, for a separable `f` and positive powers of two, which do not round."""

    def __init__(self, f: Function, scales: Array) -> None:
        super().__init__(f)
        self.f = f
        self.scales = scales
        centres = (_length(part.centre, part.size) for part in self.parts(scales.size))
        self.magnitude = math.hypot(*centres)

    def parts(self, size: int) -> list[Part]:
        return [part.stretched(self.scales) for part in self.f.parts(size)]

    def prox(self, a: Array, t: Values) -> Array:
        return self.f.prox(self.scales * a, self.scales**2 * t) / self.scales

    def value(self, c: Array) -> float:
        return self.f.value(self.scales * c)

    def nearest(self, c: Array) -> Array:
        return self.f.nearest(self.scales * c) / self.scales

    def untilted(self, size: int) -> tuple[Function, Constant]:
        f, slope = self.f.untilted(size)
        return (self, 0.0) if f is self.f else (Stretched(f, self.scales), self.scales * slope)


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

    def rescaled(self, factor: float) -> Function | None:
        if isinstance(self.f, NormBall):
            return Conjugate(type(self.f)(factor * self.f.radius))
        return super().rescaled(factor)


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

"""What the methods need to know of a convex function or a monotone operator."""

from abc import ABC, abstractmethod

import numpy as np

from ..._backends.arrays import Array, Constant, Values, inner, namespace
from .parts import Part, PenaltyKind

#: A finite difference steps by this part of the entries, and is good to about `_DIAGONAL`.
_NUDGE = 1e-7
_DIAGONAL = 1e-5


def fraction(rise: Values, headroom: Values) -> float:
    """Return the largest fraction, up to 1, of each `rise` that fits into its `headroom`."""
    xp = namespace(rise)
    if xp.any(headroom <= 0):
        return 0.0
    return 1 / max(float(xp.max(rise / headroom)), 1.0)


class Function(ABC):
    """A convex function, or a maximal monotone operator, on flat vectors.

    A value or a gap covers only the entries that this process holds.
    """

    #: It is a function, so that momentum is valid. False for other monotone operators.
    convex = True
    #: The prox is exact up to rounding.
    exact = True
    #: The prox is the user's own code, which may be an iteration that stops early.
    opaque = False
    #: The prox may return a point that `nearest` moves, since the ends of the domain are in doubt.
    leaves_domain = False
    #: It is finite everywhere and `value` is right. With `exact`, this gives a certificate.
    finite = True
    #: It is the indicator of a set.
    indicator = False
    #: It is a sum over entries, so `prox` takes one step for each.
    separable = False
    #: It does not change with the signs or the order of the entries.
    symmetric = False
    #: It is differentiable, and has `gradient`.
    smooth = False
    #: It has a meaning for real vectors only.
    real_only = False
    #: It has complex parameters, so even a real argument must be taken as complex.
    complex_parameters = False
    #: The norm of the constants that the prox adds to its argument. Rounding grows with it.
    magnitude = 0.0

    @property
    def is_known_by_gradient(self) -> bool:
        """Whether it is the user's value and gradient, from which the prox is solved for."""
        return self.opaque and self.smooth

    @property
    def has_coupled_gradient(self) -> bool:
        """Whether that gradient couples the entries, so that each prox is a costly solve."""
        return self.is_known_by_gradient and not self.separable

    @abstractmethod
    def prox(self, a: Array, t: Values) -> Array:
        """Return the prox with step `t`, and leave `a` alone. Never write to the result."""

    def parts(self, size: int) -> list[Part]:
        """Say what it is made of. The parts cover its `size` entries, in order."""
        return [Part(slice(0, size), PenaltyKind.OTHER, group=int(self.separable))]

    def only_part(self, size: int) -> Part:
        """Return it as one part, which is of no known kind if it has several."""
        first, *others = self.parts(size)
        return Part(slice(0, size), PenaltyKind.OTHER, group=0) if others else first

    def value(self, c: Array) -> float:
        """Return the value at a point of the domain. Indicators and operators give 0."""
        return 0.0

    def nearest(self, c: Array) -> Array:
        """Return the point of the domain nearest to `c`."""
        return self.prox(c, 1.0) if self.indicator else c

    def gradient(self, c: Array) -> Array:
        raise NotImplementedError

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        """Return ``f(c) - f(z) - <v, c - z>`` for a subgradient `v` at `z`, and its scale."""
        at_c = self.value(c)
        at_z = self.value(z)
        return at_c - at_z - inner(v, c - z), abs(at_c) + abs(at_z)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        """Return a fraction of the way from `inside` to `c` that surely stays in the domain.

        Both points may be off by `slack` in norm. The fraction is 0 if `inside` is not known
        to lie in the interior.
        """
        return float(self.finite)

    def jacobian_quadratic_form(self, a: Array, t: Values, rows: Array) -> Array:
        """Return ``rows' J rows``, for the derivative ``J`` of the prox at the real NumPy `a`."""
        z = self.prox(a, t).copy()
        size = _NUDGE * (float(np.abs(a).mean()) or 1.0)

        def change(direction: Array) -> Array:
            step = size / (float(np.abs(direction).max()) or 1.0)
            return np.asarray((self.prox(a + step * direction, t) - z) / step)

        # Two probes show whether it is diagonal, which spares one for each column.
        diagonal = change(np.ones(a.size))
        probe = 1.5 + np.cos(2.4 * np.arange(a.size))
        if self.separable or np.abs(change(probe) - diagonal * probe).max() < _DIAGONAL:
            return np.asarray(rows.T @ (diagonal[:, None] * rows))
        return np.asarray(rows.T @ np.column_stack([change(column) for column in rows.T]))

    def untilted(self, size: int) -> "tuple[Function, Constant]":
        """Return it without its linear term, up to a constant, and that term's slope."""
        return self, 0.0

    def rescaled(self, factor: float) -> "Function | None":
        """Return a positive multiple in the same class, or None if it needs a wrapper."""
        return self if self.indicator else None

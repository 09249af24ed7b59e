"""The function that the methods see."""

import math

import numpy as np

from ...._backends.arrays import Array, Values, is_complex, namespace
from ...._backends.transfer import to_library, to_numpy
from ..opaque import Resolvent
from .checks import check_convexity, check_gradient, inner_level, is_separable, near
from .coupled import CoupledProx
from .domain import MARGIN, End, end_of_domain
from .entrywise import EntrywiseProx
from .oracle import Oracle


def _in_double(array: Array) -> Array:
    return to_numpy(array).astype(complex if is_complex(array) else float, copy=False)


class Smooth(Resolvent):
    """A function of `size` entries. The constructor checks it, if it finds a point of its domain.

    Otherwise the first point of the domain that it is asked about is taken for that.
    """

    convex = True
    smooth = True

    @np.errstate(all="ignore")
    def __init__(self, oracle: Oracle, size: int) -> None:
        self._oracle = oracle
        self._start: Array | None = None
        self._ends = [End(-math.inf), End(math.inf)]
        self._entrywise: EntrywiseProx | None = None
        #: One solver for real arguments, and one for complex ones.
        self._coupled: dict[bool, CoupledProx] = {}
        self._has_answered = False
        if (level := inner_level(oracle, size)) is not None:
            self._begin_at(near(level, size))
            if self.separable:
                self._find_ends(np.full(size, level))
        self._first_value = self.fingerprint

    def _begin_at(self, z: Array) -> None:
        oracle = self._oracle
        if is_complex(oracle.gradient(z)) and not is_complex(z):
            self.complex_parameters = True
            z = z + 0j
        oracle.find_precision(z)
        check_gradient(oracle, z)
        check_convexity(oracle, z)
        self.separable = not is_complex(z) and is_separable(oracle, z)
        self._start = z

    def _find_ends(self, constant: Array) -> None:
        lower, upper = (end_of_domain(self._oracle, constant, side) for side in (-1, 1))
        if lower and upper:
            self._ends = [lower, upper]
            self._entrywise = EntrywiseProx(self._oracle, constant, lower.known, upper.known)
            self.leaves_domain = any(end.safe is not None or end.overflows for end in self._ends)

    @property
    @np.errstate(all="ignore")
    def fingerprint(self) -> tuple[float, ...]:
        """Its value at one point, which shows whether the user has changed it."""
        return () if self._start is None else (self._oracle.value(self._start),)

    @property
    def has_changed(self) -> bool:
        return self.fingerprint != self._first_value

    def _offer(self, z: Array) -> None:
        if self._start is None and self._oracle.gradient_inside(z) is not None:
            self._begin_at(z.copy())
            self._first_value = self.fingerprint

    def _coupled_prox(self, a: Array, t: Values) -> Array:
        self._offer(a)
        if self._start is None:
            failure = self._oracle.failure
            raise ValueError(
                f"no point was found where {self._oracle.name} has a finite value and grad on "
                f"{a.size} entries. Start inside its domain"
                + (f". It raised: {failure}" if failure else "")
            ) from failure
        kind = is_complex(a)
        if kind not in self._coupled:
            start = self._start * (np.exp(1j * np.arange(a.size)) if kind else 1)
            if self._oracle.gradient_inside(start) is None:
                start = self._start.astype(a.dtype)
            check_gradient(self._oracle, start)
            self._coupled[kind] = CoupledProx(self._oracle, start)
        return self._coupled[kind](a, t)

    @np.errstate(all="ignore")
    def prox(self, a: Array, t: Values) -> Array:
        own = _in_double(a)
        step = t if isinstance(t, float) else _in_double(t)
        if not np.isfinite(own).all():
            # The solver finds out where this came from.
            return a
        z = None
        if self._entrywise and not is_complex(own):
            z = self._entrywise(own, step)
            if z is None:
                self._entrywise = None
        z = self._coupled_prox(own, step) if z is None else z
        if not self._has_answered:
            # The first point may have been far from the data, where another formula holds.
            check_gradient(self._oracle, z)
            self._has_answered = True
        return to_library(z.astype(a.dtype, copy=False), namespace(a))

    @np.errstate(all="ignore")
    def value(self, c: Array) -> float:
        own = _in_double(c)
        self._offer(own)
        return self._oracle.value(own)

    @np.errstate(all="ignore")
    def gradient(self, c: Array) -> Array:
        return to_library(self._oracle.gradient(_in_double(c)), namespace(c))

    def nearest(self, c: Array) -> Array:
        """Return a point of the domain near `c`, which is the nearest if the ends are known."""
        if self._entrywise is None or is_complex(c):
            return c if self.value(c) < math.inf else self._towards_start(c)
        lower, upper = self._ends
        # An answer at an overflow then seems to be outside the domain, and is not accepted.
        low, high = (end.known * (1 - MARGIN * end.overflows) for end in self._ends)
        z = np.clip(_in_double(c), low, high)
        if self.leaves_domain and self.value(z) == math.inf:
            z = np.clip(z, lower.safe, upper.safe)
        return to_library(z, namespace(c))

    def _towards_start(self, c: Array) -> Array:
        if self._start is None:
            return c
        start = to_library(self._start, namespace(c))
        points = (c + share * (start - c) for share in 2.0 ** np.arange(-40, 0))
        return next((z for z in points if self.value(z) < math.inf), start)

"""A sum of functions of consecutive slices."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ..._backends.arrays import Array, Constant, Values, namespace
from ..._backends.transfer import to_numpy
from .base import Function
from .batches import Member
from .calculus import Derived, multiple
from .gathering import gathered
from .parts import Part, is_zero

#: A stack joins its like functions if it has this many, of at most this mean size.
_MANY = 4
_SMALL = 2000


def end_to_end(each: list[tuple[Constant, int]]) -> Array:
    """Join constants that each cover so many entries."""
    return np.concatenate([np.broadcast_to(to_numpy(values), size) for values, size in each])


class Stacked(Derived):
    def __init__(self, functions: list[Function], slices: list[slice]) -> None:
        super().__init__(*functions)
        self.functions = functions
        self.slices = slices

    def parts(self, size: int) -> list[Part]:
        return self._parts

    @cached_property
    def _parts(self) -> list[Part]:
        return [part.moved(s.start) for f, s in self._each() for part in f.parts(s.stop - s.start)]

    def _each(self) -> Iterator[tuple[Function, slice]]:
        return zip(self.functions, self.slices, strict=True)

    @cached_property
    def _batched(self) -> Function | None:
        """The same sum with like functions joined, if they are many and small. For NumPy."""
        size = self.slices[-1].stop
        if len(self.functions) < _MANY or size > _SMALL * len(self.functions):
            return None
        places = np.arange(size)
        return gathered([Member(f, places[s]) for f, s in self._each()])

    def _each_for(self, c: Array) -> Iterable[tuple[Function, slice]]:
        """Return the functions with their slices, or the batched sum if it can take `c`."""
        if isinstance(c, np.ndarray) and self._batched:
            return [(self._batched, slice(None))]
        return self._each()

    def prox(self, a: Array, t: Values) -> Array:
        each = self._each_for(a)
        # Copied at once, since one operator that reuses a buffer may serve several slices.
        return namespace(a).concatenate(
            [f.prox(a[s], t if isinstance(t, float) else t[s]).copy() for f, s in each]
        )

    def value(self, c: Array) -> float:
        return sum(f.value(c[s]) for f, s in self._each_for(c))

    def nearest(self, c: Array) -> Array:
        return namespace(c).concatenate([f.nearest(c[s]).copy() for f, s in self._each_for(c)])

    def gradient(self, c: Array) -> Array:
        return namespace(c).concatenate([f.gradient(c[s]) for f, s in self._each()])

    def gap(self, c: Array, z: Array, v: Array) -> tuple[float, float]:
        gaps, sizes = zip(*(f.gap(c[s], z[s], v[s]) for f, s in self._each_for(c)), strict=True)
        return sum(gaps), sum(sizes)

    def max_feasible_step(self, inside: Array, c: Array, slack: float) -> float:
        return min(f.max_feasible_step(inside[s], c[s], slack) for f, s in self._each_for(c))

    def jacobian_quadratic_form(self, a: Array, t: Values, rows: Array) -> Array:
        if self._batched and isinstance(t, float):
            return self._batched.jacobian_quadratic_form(a, t, rows)
        return super().jacobian_quadratic_form(a, t, rows)

    def untilted(self, size: int) -> tuple[Function, Constant]:
        pairs = [f.untilted(s.stop - s.start) for f, s in self._each()]
        if all(is_zero(slope) for _, slope in pairs):
            return self, 0.0
        each = zip(pairs, self.slices, strict=True)
        slopes = end_to_end([(slope, s.stop - s.start) for (_, slope), s in each])
        return Stacked([f for f, _ in pairs], self.slices), slopes

    def rescaled(self, factor: float) -> Function:
        return Stacked([multiple(f, factor) for f in self.functions], self.slices)

"""What a proof needs where entries are missing, and the problem is not strongly convex in them.

Let ``e = W (x - y) + tau (C'v + s)``, for a subgradient ``s`` of ``g`` at ``x``. The error ``E`` on
the known entries then obeys::

    E^2 <= tau * gap + |e on known| E + <e, x - x*> on the missing entries.

The last term is bounded if some ``x*`` lies in a known `box`. It is zero if the dual is `repaired`.
"""

import math
from functools import cached_property

from ..._backends.arrays import Array, Values, is_complex, namespace, total
from ..._model.functions.base import Function
from ..._model.functions.calculus import Stacked
from ..._model.functions.norms import GroupNorm, SquaredNorm
from ..._model.functions.sets import Interval
from ..._model.problem import Problem


def _parts(f: Function, size: int) -> list[tuple[Function, slice]]:
    if type(f) is Stacked:
        return list(zip(f.parts, f.slices, strict=True))
    return [(f, slice(0, size))]


class Filling:
    def __init__(self, problem: Problem, missing: Array) -> None:
        self._problem = problem
        self._missing = missing
        self._xp = namespace(missing)
        self._parts = [_parts(b.function, b.map.node.shape[0]) for b in problem.blocks]
        self._functions = [f for parts in self._parts for f, _ in parts]
        self._centred = all(block.offset is None for block in problem.blocks)

    @cached_property
    def box(self) -> tuple[Values, Values] | None:
        """Limits on the missing entries of some minimiser, or on their real and imaginary parts."""
        problem = self._problem
        xp = self._xp
        g = self._problem.g
        space = self._problem.space
        if not (g is None or type(g) is Interval):
            return None
        lower, upper = (g.lower, g.upper) if g else (-math.inf, math.inf)
        norms = self._centred and all(type(f) in (GroupNorm, SquaredNorm) for f in self._functions)
        if not space.any(not (norms and all(b.map.only_differences for b in problem.blocks))):
            # Clipping x to the range of the data lengthens no difference.
            y = problem.y
            parts = [y.real, y.imag] if is_complex(y) else [y]
            least = min(space.min(float(xp.min(a))) for a in [*parts, upper])
            most = max(space.max(float(xp.max(a))) for a in [*parts, lower])
            lower = xp.maximum(lower, least)
            upper = xp.minimum(upper, most)
        lower = xp.where(self._missing, lower, 0)
        upper = xp.where(self._missing, upper, 0)
        return (lower, upper) if space.finite(upper - lower) else None

    def worst_product(self, e: Array, x: Array, rounding: float) -> tuple[float, float]:
        """Bound ``<e, x - x*>`` in the `box`, and what an error of `rounding` in `e` adds."""
        assert self.box is not None
        lower, upper = self.box
        xp = self._xp
        space = self._problem.space
        pairs = [(e.real, x.real), (e.imag, x.imag)] if is_complex(x) else [(e, x)]
        worst = sum(total(xp.maximum(a * (b - lower), a * (b - upper))) for a, b in pairs)
        return space.sum(worst), 2 * rounding * space.norm(xp.asarray(upper - lower))

    @cached_property
    def pivots(self) -> tuple[slice, Array] | None:
        """The first block's rows that hold each missing entry alone, and its inverse square.

        An auxiliary field has such rows.
        """
        problem = self._problem
        xp = self._xp
        missing = self._missing
        norms = all(type(f) is GroupNorm and not f.smooth for f in self._functions)
        if not (norms and self._centred and problem.g is None and problem.space.alone):
            return None
        rows = self._parts[0][0][1]
        linear = problem.blocks[0].map

        def squared(x: Array) -> Array:
            return xp.where(missing, linear.adjoint(self._within(rows, linear.forward(x))), 0)

        probe = missing * (1 + xp.cos(xp.arange(missing.size) * 2.4) / 2).astype(problem.y.dtype)
        first = squared(missing.astype(probe.dtype)).real
        second = squared(probe)
        if problem.space.norm(second - first * probe) > 1e-9 * problem.space.norm(second):
            return None
        return rows, (first > 0) / xp.where(first > 0, first, 1)

    def _within(self, rows: slice, c: Array) -> Array:
        return self._xp.pad(c[rows], (rows.start, c.size - rows.stop))

    def repaired(self, duals: list[Array], adjoint_term: Array) -> list[Array]:
        """Return feasible duals near these, which should have no ``C'v`` on missing entries."""
        assert self.pivots is not None
        rows, inverse = self.pivots
        xp = self._xp
        change = self._within(rows, self._problem.blocks[0].map.forward(inverse * adjoint_term))
        duals = [duals[0] - change, *duals[1:]]
        excess = 1.0
        for v, parts in zip(duals, self._parts, strict=True):
            for f, where in parts:
                assert isinstance(f, GroupNorm)
                excess = max(excess, float(xp.max(f.lengths(v[where]) / (f.weight + 1e-300))))
        return [v / excess for v in duals]

"""What a proof needs where entries are missing, and the problem is not strongly convex in them.

Let ``e = W (x - y) + tau (C'v + s)``, for a subgradient ``s`` of ``g`` at ``x``. The error ``E`` on
the known entries then obeys::

    E^2 <= tau * gap + |e on known| E + <e, x - x*> on the missing entries.

The last term is bounded if some ``x*`` lies in a known `box`. It is zero if the dual is repaired.
"""

import math
from functools import cached_property

from ..._backends.arrays import Array, Values, inner, is_complex, namespace, total
from ..._model.functions.norms import GroupNorm
from ..._model.functions.parts import PenaltyKind
from ..._model.problem import Problem
from ..step import adjoint_term_of
from .measurement import Gap


def mismatch_of(problem: Problem, e: Array) -> float:
    """Return the norm of `e` on the known entries, in the metric of the step."""
    if isinstance(problem.tau, float):
        return problem.space.norm(e)
    return math.sqrt(problem.space.dot(e, problem.known(e) * problem.tau) / problem.largest_tau)


class Filling:
    def __init__(self, problem: Problem, missing: Array) -> None:
        self._problem = problem
        self._missing = missing
        self._xp = namespace(missing)
        self._parts = [block.parts for block in problem.blocks]

    def _has_only(self, *kinds: PenaltyKind) -> bool:
        """Say whether all blocks are penalties of these kinds, centred on ``C x = 0``."""
        centred = all(block.offset is None for block in self._problem.blocks)
        return centred and all(part.is_plain(*kinds) for parts in self._parts for part in parts)

    @cached_property
    def box(self) -> tuple[Values, Values] | None:
        """Limits on the missing entries of some minimiser, or on their real and imaginary parts."""
        problem = self._problem
        xp = self._xp
        space = problem.space
        lower: Values = -math.inf
        upper: Values = math.inf
        if problem.g is not None:
            bounds = problem.g.only_part(problem.y.size)
            if not bounds.is_plain(PenaltyKind.BOX):
                return None
            lower = bounds.lower
            upper = bounds.upper
        norms = self._has_only(PenaltyKind.NORM, PenaltyKind.HUBER, PenaltyKind.SQUARE)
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

    def gap_in_box(self, partial: Gap, e: Array, x: Array, rounding: float) -> Gap:
        """Add the worst ``<e, x - x*>`` in the `box`, where `e` may be off by `rounding`."""
        assert self.box is not None
        lower, upper = self.box
        xp = self._xp
        space = self._problem.space
        e = e - self._problem.known(e)
        pairs = [(e.real, x.real), (e.imag, x.imag)] if is_complex(x) else [(e, x)]
        worst = sum(total(xp.maximum(a * (b - lower), a * (b - upper))) for a, b in pairs)
        more = 2 * rounding * space.norm(xp.asarray(upper - lower))
        value = partial.value + space.sum(worst)
        return partial._replace(value=value, rounding=partial.rounding + more)

    @property
    def can_repair(self) -> bool:
        return self.box is None and self.pivots is not None

    def gap_of_repaired(
        self,
        partial: Gap,
        arguments: list[Array],
        duals: list[Array],
        e: Array,
        adjoint_term: Array,
        rounding: float,
    ) -> Gap | None:
        """Return the gap of a dual near `duals` for which `e` vanishes on the missing entries."""
        problem = self._problem
        tau = problem.largest_tau
        mended = self._repaired(duals, adjoint_term / tau)
        e = e - adjoint_term + adjoint_term_of(problem, mended)
        # What is left on the missing entries must be rounding, and counts as such.
        if problem.space.norm(e - problem.known(e)) > rounding:
            return None
        terms = zip(problem.blocks, arguments, mended, strict=True)
        value = tau * sum(block.function.value(c) - inner(v, c) for block, c, v in terms)
        mismatch = mismatch_of(problem, e)
        return partial._replace(value=value, rounding=2 * partial.rounding, mismatch=mismatch)

    @cached_property
    def pivots(self) -> tuple[slice, Array] | None:
        """The first block's rows that hold each missing entry alone, and its inverse square.

        An auxiliary field has such rows.
        """
        problem = self._problem
        xp = self._xp
        missing = self._missing
        if not (self._has_only(PenaltyKind.NORM) and problem.g is None and problem.space.alone):
            return None
        rows = self._parts[0][0].where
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

    def _repaired(self, duals: list[Array], adjoint_term: Array) -> list[Array]:
        """Return feasible duals near these, which should have no ``C'v`` on missing entries."""
        assert self.pivots is not None
        rows, inverse = self.pivots
        xp = self._xp
        change = self._within(rows, self._problem.blocks[0].map.forward(inverse * adjoint_term))
        duals = [duals[0] - change, *duals[1:]]
        excess = 1.0
        for v, parts in zip(duals, self._parts, strict=True):
            for part in parts:
                lengths = GroupNorm(part.weight, part.group).lengths(v[part.where])
                excess = max(excess, float(xp.max(lengths / (part.weight + 1e-300))))
        return [v / excess for v in duals]

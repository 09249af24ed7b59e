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
from ..._model.functions.parts import PenaltyKind, is_zero
from ..._model.problem import Problem
from ..step import adjoint_term_of
from .measurement import Gap
from .proof import BlockState

#: A repaired dual that must shrink this many times to be feasible proves nothing. That happens
#: where a weight is zero or nearly so.
_HOPELESS = 100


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
            least = min(space.min(float(xp.asarray(a).min())) for a in [*parts, upper])
            most = max(space.max(float(xp.asarray(a).max())) for a in [*parts, lower])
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

    @cached_property
    def _touched(self) -> list[int]:
        """The blocks that may hold missing entries."""
        problem = self._problem
        form = problem.form
        if form.model.hidden and not self._missing[: form.model.size].any():
            return [k for k, block in enumerate(problem.blocks) if block.auxiliary]
        return list(range(len(problem.blocks))) if problem.g is None else []

    @cached_property
    def _pivots(self) -> dict[int, Array]:
        """For some blocks, the inverse squares of the missing entries in their first part.

        Each such entry must be alone in its rows there, as those of an auxiliary field are.
        """
        problem = self._problem
        parts = [part for k in self._touched for part in self._parts[k]]
        norms = all(part.kind is PenaltyKind.NORM and is_zero(part.slope) for part in parts)
        if not (parts and norms and problem.space.alone):
            return {}
        xp = self._xp
        missing = self._missing
        probe = missing * (1 + xp.cos(xp.arange(missing.size) * 2.4) / 2).astype(problem.y.dtype)
        pivots = {}
        for k in [k for k in self._touched if problem.blocks[k].auxiliary] or [0]:
            first = self._squared(k, missing.astype(probe.dtype)).real
            second = self._squared(k, probe)
            if problem.space.norm(second - first * probe) > 1e-9 * problem.space.norm(second):
                return {}
            pivots[k] = (first > 0) / xp.where(first > 0, first, 1)
        return pivots

    def _in_first_part(self, k: int, x: Array) -> Array:
        c = self._problem.blocks[k].map.forward(x)
        rows = self._parts[k][0].where
        return self._xp.pad(c[rows], (rows.start, c.size - rows.stop))

    def _squared(self, k: int, x: Array) -> Array:
        back = self._problem.blocks[k].map.adjoint(self._in_first_part(k, x))
        return self._xp.where(self._missing, back, 0)

    @property
    def can_repair(self) -> bool:
        return self.box is None and bool(self._pivots)

    def _repaired(self, duals: list[Array], adjoint_term: Array) -> list[Array] | None:
        """Return feasible duals near these, which should have no ``C'v`` on missing entries."""
        duals = list(duals)
        for k, inverse in self._pivots.items():
            duals[k] = duals[k] - self._in_first_part(k, inverse * adjoint_term)
        excess = 1.0
        for k in self._touched:
            for part in self._parts[k]:
                lengths = GroupNorm(part.weight, part.group).lengths(duals[k][part.where])
                excess = max(excess, float(self._xp.max(lengths / (part.weight + 1e-300))))
        if excess > _HOPELESS:
            return None
        return [v / excess if k in self._touched else v for k, v in enumerate(duals)]

    def gap_of_repaired(
        self,
        partial: Gap,
        states: list[BlockState],
        duals: list[Array],
        e: Array,
        adjoint_term: Array,
        rounding: float,
    ) -> Gap | None:
        """Return the gap of a dual near `duals` for which `e` vanishes on the missing entries."""
        problem = self._problem
        tau = problem.largest_tau
        if (mended := self._repaired(duals, adjoint_term / tau)) is None:
            return None
        e = e - adjoint_term + adjoint_term_of(problem, mended)
        # What is left on the missing entries must be rounding, and counts as such.
        if problem.space.norm(e - problem.known(e)) > rounding:
            return None
        value = partial.value
        for k in self._touched:
            # The conjugate of a norm about a centre is linear, so the gap is linear in the dual.
            change = duals[k] - mended[k]
            for part in self._parts[k]:
                value += tau * inner(change[part.where], states[k].c[part.where] - part.centre)
        mismatch = mismatch_of(problem, e)
        return partial._replace(value=value, rounding=2 * partial.rounding, mismatch=mismatch)

"""Recognising total variation along one axis, and bounding the error of its exact solution."""

import math

import numpy as np

from ...._backends.arrays import EPS, Array, Constant
from ...._backends.compilation import has_numba
from ...._model.functions.base import Function
from ...._model.functions.parts import PenaltyKind, is_zero
from ...._model.problem import Problem
from ...evidence.measurement import ExactAnswer
from ..base import Exact, Toolbox, require
from ..lines import Lines


def _treats_entries_alike(g: Function, size: int) -> bool:
    return g.only_part(size).is_uniform_box or (g.separable and g.symmetric)


class Direct(Exact):
    """A `g` that treats all entries alike is applied afterwards.

    Its prox is then one increasing map of each entry. That keeps the sign of every difference
    or makes it zero, so the dual stays a subgradient.
    """

    name = "direct"
    fills_missing = True

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        block = form.blocks[0]
        g = form.untilted_g
        spec = form.spec
        f = block.function.only_part(block.map.node.shape[0])
        require(len(form.blocks) == 1, "a single term")
        require(f.kind is PenaltyKind.NORM and f.group == 1 and is_zero(f.slope), "L1 as f")
        require(form.model.plain, "PyProximal's own classes, not subclasses")
        self._lines = Lines(form)
        self._ramp = self._integrated(f.centre - (0.0 if block.offset is None else block.offset))
        require(self._ramp is None or g is None, "no g, if there is an offset")
        require(spec.uniform_tau or spec.uniform_where_known, "one tau for all known entries")
        alike = g is None or _treats_entries_alike(g, form.unknowns)
        require(alike, "no g, or a Box, L1, Huber or L2 with scalar parameters")
        require(
            g is None or g.indicator or not spec.has_missing, "no g but a Box, if data are missing"
        )
        require(has_numba(), "Numba (the 'fast' extra)")
        from .sharing import filler

        weight = f.weight
        self._fill = filler(form.unknowns)
        self._weights = (
            np.full((1, 1), weight) if isinstance(weight, float) else self._lines.edges(weight)
        )

    def _integrated(self, centre: Constant) -> Array | None:
        """Return lines with these differences, which the penalty is measured from."""
        if not np.any(centre):
            return None
        require(not np.iscomplexobj(centre), "real parameters")
        lines = self._lines
        rows = np.broadcast_to(centre, self.form.blocks[0].map.node.shape[0])
        self._padding = np.sign(lines.edges(rows)[:, -1])
        slopes = lines.edges(rows)[:, :-1] / lines.coefficient
        return np.pad(np.cumsum(slopes, axis=1), [(0, 0), (1, 0)])

    def _solve(self, y: Array, weights: Array, scale: float) -> tuple[Array, Array, list[float]]:
        x = np.empty(y.shape)
        p = np.empty(y.shape)
        return x, p, [*map(math.sqrt, self._fill(y, weights, scale, x, p))]

    def _bridge(self, y: Array, known: Array, scale: float) -> tuple[Array, Array, list[float]]:
        """Solve on the `known` samples. Across a gap ``x`` jumps once, at the cheapest edge."""
        weights = np.broadcast_to(self._weights, y.shape).copy()
        # All lines are joined into one, by edges that cost nothing.
        weights[:, -1] = 0
        weights = weights.ravel()
        at = np.flatnonzero(known)
        cheapest = np.minimum.reduceat(weights, at)
        x, p, norms = self._solve(y.ravel()[at][None], cheapest[None], scale)
        before = np.cumsum(known) - 1
        left = np.maximum(before, 0)
        passed = np.cumsum(weights == cheapest[left])
        passed = np.append(0, passed[:-1])
        jumped = (passed > passed[at][left]) & (before >= 0)
        x = x[0, np.minimum(left + jumped, at.size - 1)]
        return x.reshape(y.shape), (p[0, left] * (before >= 0)).reshape(y.shape), norms

    def solve(self, problem: Problem) -> ExactAnswer:
        lines = self._lines
        y = lines.of(problem.y)
        if self._ramp is not None:
            y = y - self._ramp
            y.setflags(write=False)
        scale = problem.largest_tau * lines.coefficient
        if problem.missing is None:
            x, p, (residual, displacement, dual_norm) = self._solve(y, self._weights, scale)
        else:
            known = lines.of(problem.missing).ravel() == 0
            x, p, (residual, displacement, dual_norm) = self._bridge(y, known, scale)
        # x is the exact answer for an input that is `residual` away, and a prox is nonexpansive.
        error = residual + 4 * EPS * (problem.y_norm + displacement + dual_norm)
        if self._ramp is not None:
            x += self._ramp
            error += 2 * EPS * lines.length * float(np.linalg.norm(self._ramp))
            # A row of zeros has only its offset, and so its dual is at a bound.
            p[:, -1] = -self._padding * self._weights[:, -1]
        x = lines.flat(x)
        if problem.g is not None:
            x = problem.g.prox(x, problem.largest_tau)
            displacement = problem.space.norm(problem.known(x - problem.y))
            error += 2 * EPS * displacement
        return ExactAnswer(x, [lines.dual(p)], displacement, error)

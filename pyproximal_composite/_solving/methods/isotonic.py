"""Monotone fits along one axis, by SciPy's pool-adjacent-violators algorithm."""

import math

import numpy as np
from scipy.optimize import isotonic_regression

from ..._backends.arrays import EPS, Array
from ..._model.functions.parts import PenaltyKind
from ..._model.problem import Problem
from ..evidence.measurement import ExactAnswer
from .base import Exact, Toolbox, require
from .lines import Lines
from .matrices import length


def _without_padding(bound: Array | float, lines: Lines) -> Array | float:
    """Return a bound on each difference that exists, as one number if they all agree."""
    if isinstance(bound, float):
        return bound
    edges = lines.edges(bound)[:, :-1]
    return float(edges.flat[0]) if edges.min() == edges.max() else edges


class Isotonic(Exact):
    """A least slope is taken off first. Bounds on ``x`` that are all alike clip the fit."""

    name = "isotonic"
    fills_missing = True

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        block = form.blocks[0]
        g = form.untilted_g
        f = block.function.only_part(block.map.node.shape[0])
        require(len(form.blocks) == 1, "a single term")
        require(f.is_plain(PenaltyKind.BOX) and form.model.plain, "Box as f")
        self._lines = lines = Lines(form)
        require(lines.length > 1, "two samples or more")
        offset = 0.0 if block.offset is None else block.offset
        require(not np.iscomplexobj(offset), "real parameters")
        bounds = [bound - offset.real for bound in (f.lower, f.upper)]
        if lines.is_padded:
            least, most = (b if isinstance(b, float) else lines.edges(b)[:, -1] for b in bounds)
            require(np.all(least <= 0) and np.all(most >= 0), "rows of zeros that meet the bounds")
        lower, upper = (_without_padding(bound, lines) for bound in bounds)
        above = bool(np.all(upper == math.inf) and np.isfinite(lower).all())
        below = bool(np.all(lower == -math.inf) and np.isfinite(upper).all())
        require(above or below, "a bound on one side of every difference, and none on the other")
        self._rising = above == (lines.coefficient > 0)
        slopes = np.asarray(lower if above else upper) / lines.coefficient
        self._ramp = None
        if slopes.any():
            slopes = np.broadcast_to(slopes, (lines.count, lines.length - 1))
            self._ramp = np.pad(np.cumsum(slopes, axis=1), [(0, 0), (1, 0)])
        clips = g is not None and g.only_part(form.unknowns).is_uniform_box and self._ramp is None
        require(g is None or clips, "no g, or a Box with scalar bounds and a least slope of 0")

    def _fit(self, y: Array, weights: Array | None) -> tuple[Array, Array]:
        """Return the fit of one line, and the first sample of each level but the first."""
        if weights is None or weights.all():
            found = isotonic_regression(y, weights=weights, increasing=self._rising)
            return found.x, found.blocks[1:-1]
        known = np.flatnonzero(weights)
        if not known.size:
            return np.full(y.size, y[0]), known
        x, starts = self._fit(y[known], weights[known])
        return x[np.maximum(np.cumsum(weights > 0) - 1, 0)], known[starts]

    def solve(self, problem: Problem) -> ExactAnswer:
        lines = self._lines
        tau = problem.largest_tau
        y = lines.of(problem.y)
        y = y if self._ramp is None else y - self._ramp
        weights = None if isinstance(problem.weights, float) else lines.of(problem.weights)
        fits = [self._fit(row, None if weights is None else weights[k]) for k, row in enumerate(y)]
        x = fits[0][0][None] if len(fits) == 1 else np.array([fit for fit, _ in fits])
        change = x - y if weights is None else weights * (x - y)
        p = np.cumsum(change, axis=1)
        # Made an exact subgradient, the dual leaves a residual that bounds the error.
        (np.minimum if self._rising else np.maximum)(p, 0, out=p)
        p[:, -1] = 0
        for row, (_, starts) in zip(p, fits, strict=True):
            row[starts - 1] = 0
        roots = None if weights is None else np.sqrt(np.maximum(weights, 1))

        def size(a: Array) -> float:
            return length((a if roots is None else a / roots).ravel())

        moved = size(change)
        change -= p
        change[:, 1:] += p[:, :-1]
        sizes = problem.y_norm + moved + size(p)
        if self._ramp is not None:
            x = x + self._ramp
            sizes += math.sqrt(lines.length) * float(np.linalg.norm(self._ramp))
        error = size(change) + 4 * EPS * sizes
        x = lines.flat(x) if problem.g is None else problem.g.prox(lines.flat(x), tau)
        if problem.g is not None or weights is not None:
            moved = problem.space.norm(problem.known(x - problem.y))
        p /= tau * lines.coefficient
        return ExactAnswer(x, [lines.dual(p)], moved, error)

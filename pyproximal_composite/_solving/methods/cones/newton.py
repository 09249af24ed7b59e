"""Semismooth Newton steps on the optimality conditions, and the test of those conditions.

For a penalty ``mu``, split ``K x + offset + p / mu`` into a point ``z`` and a subgradient there.
Then `x` is a minimiser if ``K x + offset = z``, and if the forces of that subgradient cancel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._backends.arrays import EPS, Array, inner, matvec
from ..matrices import length, mixed_signs
from .linearised import has_formula
from .stacking import Stack
from .systems import COMPLEMENT, Jacobian, Ratio
from .tuning import FITTED


def rms(a: Array) -> float:
    return math.sqrt(inner(a, a) / max(a.size, 1))


def _typical(a: Array) -> float:
    """Return the median modulus."""
    return float(np.partition(np.abs(a), a.size // 2)[a.size // 2]) if a.size else 0.0


class Sizes(NamedTuple):
    """The size of an entry of ``x``, and that of a force."""

    x: float
    force: float

    @property
    def penalty(self) -> float:
        return self.force / self.x

    def at(self, stack: Stack, x: Array, p: Array) -> "Sizes":
        """Return the sizes at a point. These ones, from the data, serve where it is near zero."""
        used = p != 0
        data = (_typical(stack.offset[own.rows][used[own.rows]]) for own in stack.pieces)
        size = max(rms(x), *data, EPS * self.x)
        return Sizes(size, max(rms(p[used]), rms(stack.slope), EPS * self.force))


def first_sizes(stack: Stack, x: Array) -> Sizes:
    """Return the sizes that the first guess `x` suggests."""
    problem = stack.problem
    c = stack.values(x)
    misses = (
        _typical(c[own.rows]) if own.is_penalty else rms(own.prox(c, problem.largest_tau)[1])
        for own in stack.pieces
    )
    size = max(problem.spread(problem.y) / math.sqrt(x.size), *misses) or rms(x)
    size = size or problem.largest_tau * rms(stack.slope) or 1.0
    # So short a step gives the gradient. The cosine keeps a piece away from its minimum.
    step = EPS * problem.largest_tau
    w = c + size * np.cos(np.arange(stack.offset.size))
    forces = [rms(piece.prox(w, step)[1]) / step for piece in stack.pieces if piece.is_penalty]
    logarithms = [math.log(force) for force in [*forces, rms(stack.slope)] if force]
    typical = math.exp(np.mean(logarithms)) if logarithms else size / problem.largest_tau
    return Sizes(size, typical)


class Trial(NamedTuple):
    """A point, with a dual that is a subgradient at ``K x + offset - residual``."""

    x: Array
    p: Array
    residual: Array
    #: The largest miss of a condition, over the size of its terms.
    miss: float
    #: What rounding may have done to `x` if the conditions hold to rounding, or else an estimate.
    error: float = math.inf

    @property
    def is_exact(self) -> bool:
        return self.miss <= FITTED.roundings * EPS


def _row_sizes(stack: Stack, x: Array, sizes: Sizes) -> Array:
    # The errors of an elimination spread, so the typical entry counts in every row.
    return np.add(matvec(stack.moduli, np.abs(x)), np.abs(stack.offset) + sizes.x)


def tested(stack: Stack, x: Array, p: Array, guess: Sizes) -> Trial:
    """Test each row and each column against its own terms, so that no units matter."""
    sizes = guess.at(stack, x, p)
    c = stack.values(x)
    z, p = stack.split(c + p / sizes.penalty, sizes.penalty)
    rows = _row_sizes(stack, x, sizes)
    forces = np.abs(p) + (p != 0) * sizes.force
    columns = matvec(stack.moduli.T, forces) + np.abs(stack.slope) + np.finfo(float).tiny
    row_miss = (np.abs(c - z) / (rows + np.abs(p) / sizes.penalty)).max()
    miss = max(row_miss, (np.abs(stack.gradient(p)) / columns).max())
    return Trial(x, p, c - z, float(miss) if math.isfinite(miss) else math.inf)


class _Step:
    """The linearised conditions at one point."""

    def __init__(
        self, stack: Stack, x: Array, p: Array, penalty: float, ridge: float, dual_ridge: float
    ) -> None:
        self._stack = stack
        self._penalty = penalty
        self._inverse = Ratio(1.0, 0.0, dual_ridge, 1.0)
        self._weight = Ratio(1.0, -1.0, dual_ridge, 1.0)
        self._jacobian = Jacobian(stack, stack.values(x) + p / penalty, penalty)
        self._solve = self._jacobian.factor(self._weight, ridge)

    def correction(self, residual: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the changes of ``x`` and of the dual that remove these two misses."""
        stack = self._stack
        push = self._jacobian.apply(self._inverse, residual)
        dx = self._solve(-gradient / self._penalty - matvec(stack.transpose, push))
        dp = push + self._jacobian.apply(self._weight, matvec(stack.K, dx))
        return dx, self._penalty * dp

    def taken(self, x: Array, p: Array) -> tuple[Array, Array]:
        stack = self._stack
        c = stack.values(x)
        z = stack.split(c + p / self._penalty, self._penalty)[0]
        dx, dp = self.correction(c - z, stack.gradient(p))
        return x + dx, p + dp

    def sensitivity(self, x: Array, sizes: Sizes) -> float:
        """Return how far the rounding of the rows can move ``x``."""
        signs = mixed_signs(self._stack.offset.size)
        change = (EPS + self._stack.precision) * signs * _row_sizes(self._stack, x, sizes)
        dx = self.correction(self._jacobian.apply(COMPLEMENT, change), 0 * x)[0]
        return length(dx) + 4 * EPS * length(x)


class _Anchor:
    """A point that nearly meets the conditions. The steps that follow it estimate its error."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.distances: list[float] = []

    def estimated(self, stack: Stack, guess: Sizes) -> Trial | None:
        """Return it with its error, once enough steps have had the chance to leave it."""
        if len(self.distances) < FITTED.followers:
            return None
        # The ridge hides what the residual does to rows that are nearly dependent. One step
        # with far less of it shows that, though its dual may be all noise.
        x, p, residual, *_ = self.trial
        sizes = guess.at(stack, x, p)
        step = _Step(stack, x, p, sizes.penalty, FITTED.ridge, FITTED.least_ridge)
        hidden = stack.distance(x, x + step.correction(residual, 0 * x)[0])
        error = FITTED.safety * max(*self.distances, hidden) + step.sensitivity(x, sizes)
        return self.trial._replace(error=error)


def newton_steps(stack: Stack, x: Array, p: Array, guess: Sizes) -> Iterator[Trial]:
    """Yield a point after each step, for as long as they improve. They need a good start."""
    ridge = FITTED.ridge
    trial = tested(stack, x, p, guess)
    # A finite difference across a kink gives steps that say nothing of the error.
    near = FITTED.near * all(has_formula(piece.core) for piece in stack.pieces)
    anchor = None
    setbacks = 0
    for _ in range(FITTED.newton_steps):
        last = trial
        if last.miss <= min(near, FITTED.slow * anchor.trial.miss if anchor else math.inf):
            anchor = _Anchor(last)
        sizes = guess.at(stack, x, p * (last.p != 0))
        step = _Step(stack, x, p, sizes.penalty, ridge, ridge)
        if not last.is_exact:
            x, p = step.taken(x, p)
            trial = tested(stack, x, p, guess)
        if trial.is_exact:
            yield trial._replace(error=step.sensitivity(x, sizes))
            return
        if anchor:
            anchor.distances.append(stack.distance(anchor.trial.x, x))
        if anchor and (estimated := anchor.estimated(stack, guess)):
            anchor = None
            yield estimated
        else:
            yield trial
        if not trial.miss <= FITTED.slow * last.miss:
            setbacks += 1
            # If x still moves, the ridge is too large. If not, only the dual is ambiguous.
            still_moves = trial.miss <= 2 * last.miss and rms(x - last.x) > FITTED.rest * sizes.x
            ridge *= FITTED.ridge_factor if still_moves else 1.0
        if trial.miss == math.inf or (setbacks >= FITTED.setbacks and not anchor):
            return

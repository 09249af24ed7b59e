"""Mehrotra's predictor-corrector method on a `Program`."""

import numpy as np
from scipy.linalg import LinAlgError

from ...._backends.arrays import Array, inner
from ..matrices import length
from .program import Point, Program
from .systems import PairSolve

#: A refinement that changes a direction by more than this shows the factorisation to be poor.
_POOR = 1e-2
#: With no entry of D below this, the normal equations need no refinement.
_WELL_CONDITIONED = 1e-10
#: With none below this, they still give three digits of a step, which the next step corrects.
_DUAL_ALONE = 1e-13


def _indices(mask: Array) -> Array | slice:
    return slice(None) if mask.all() else np.flatnonzero(mask)


class Interior:
    """The iterate: ``d``, ``p``, and a slack and a multiplier for each finite bound of ``p``.

    The lower bounds come first, then the upper ones. The duals of constraints start `headroom`
    times above the data: a start far too high costs a step or two, and one too low costs hundreds.
    """

    def __init__(self, program: Program, unreduced: bool, headroom: float) -> None:
        self._program = program
        low = program.low
        high = program.high
        e = program.e
        has_low = np.isfinite(low)
        has_high = np.isfinite(high)
        self._lows = _indices(has_low)
        self._highs = _indices(has_high)
        self._split = int(has_low.sum())
        #: Whether the normal equations have proved too ill-conditioned.
        self.unreduced = unreduced

        # The size of the first plain step sets the scale of the start.
        pushed, scale = program.first_step
        self.multiplier = np.maximum(-self._gather(e), 0) + scale
        one_sided = headroom * scale**2 / (np.where(pushed, 0, np.abs(e)) + scale)
        self.p = np.where(has_low == has_high, 0.0, np.where(has_low, one_sided, -one_sided))
        self.slack = self._gather(self.p) - np.concatenate([low[self._lows], -high[self._highs]])
        # A logarithm is a barrier that never goes away. Its slack and multiplier keep this product.
        barriers = np.zeros_like(e)
        barriers[program.logs] = program.barrier
        self._barriers = np.abs(self._gather(barriers))
        self._vanishing = _indices(self._barriers == 0)
        self._start_barriers()
        self.d = np.zeros(program.A.shape[1])
        self._before = self.slack, self.multiplier
        self._short_steps = 0
        signs = [sign for sign, has in ((1.0, has_low), (-1.0, has_high)) if has.any()]
        alike = 0 < self.slack.size == len(signs) * self.p.size and not unreduced
        alike &= not program.logs.size
        self._signs = np.array(signs)
        self._band = program.system.compiled_band if alike else None
        self._work: tuple[Array, Array] | None = None
        self._one_sided = np.flatnonzero(has_low != has_high)
        self._ceiling = 3 * headroom * scale

    def _start_barriers(self) -> None:
        """Start each logarithm at its own value, and with the dual that belongs to that."""
        program = self._program
        if not program.logs.size:
            return
        at = np.flatnonzero(self._barriers)
        values = program.e[program.logs]
        self.multiplier[at] = np.maximum(values, 0.1 * np.abs(values).mean() or 1.0)
        self.slack[at] = program.barrier / self.multiplier[at]
        self.p[program.logs] = -self.slack[at]

    def _gap(self, slack: Array, multiplier: Array) -> float:
        """Return the complementarity of the bounds whose barriers are to vanish."""
        return inner(slack[self._vanishing], multiplier[self._vanishing])

    @property
    def outgrown(self) -> bool:
        """Whether the start has proved too low."""
        return (
            self._short_steps >= 2
            and np.abs(self.p[self._one_sided]).max(initial=0) > self._ceiling
        )

    def _gather(self, values: Array) -> Array:
        return np.concatenate([values[self._lows], -values[self._highs]])

    def _scatter(self, values: Array, signed: bool = True) -> Array:
        total = np.zeros_like(self.p)
        total[self._lows] = values[: self._split]
        if signed:
            total[self._highs] -= values[self._split :]
        else:
            total[self._highs] += values[self._split :]
        return total

    @property
    def point(self) -> Point:
        return Point(self.d, np.clip(self.p, self._program.low, self._program.high))

    @property
    def complementarity(self) -> float:
        gap = self._gap(self.slack, self.multiplier)
        if self._program.logs.size:
            at = np.flatnonzero(self._barriers)
            excess = self.slack[at] * self.multiplier[at] - self._barriers[at]
            gap += inner(excess, excess / self._barriers[at])
        return gap

    def sides(self) -> Array:
        """Return -1 or 1 for a dual that is heading for its lower or upper limit, and else 0.

        Of a slack and its multiplier, the one that will vanish is the one that falls faster.
        """
        slack, multiplier = self._before
        return -self._scatter(self.slack * multiplier < self.multiplier * slack)

    def _refined(self, solve: PairSolve, D: Array, a: Array, b: Array) -> tuple[Array, Array, bool]:
        program = self._program
        dx, dp = solve(a, b)
        if D.min() > _WELL_CONDITIONED:
            return dx, dp, True
        ex, ep = solve(a - dx - program.adjoint(dp), b - program.forward(dx) + D * dp)
        return dx + ex, dp + ep, length(ex) <= _POOR * length(dx)

    def _longest_step(self, slack_change: Array, multiplier_change: Array) -> float:
        """Return the longest step that keeps slacks and multipliers positive."""
        falls = (
            (slack_change / self.slack).min(initial=0),
            (multiplier_change / self.multiplier).min(initial=0),
        )
        return 1 / max(-min(falls), 1e-3)

    def _compiled_step(self, band: Array) -> float:
        """Take the step in one kernel, which follows the dual alone. Return its length, or 0."""
        from .band_kernels import interior_kernel

        program = self._program
        sides = self._signs.size
        if self._work is None:
            self._work = np.empty(band.shape), np.empty((3, len(band)))
            self._before = self.slack.copy(), self.multiplier.copy()
        now = self.slack, self.multiplier
        state = (array.reshape(sides, -1) for array in (*now, *self._before))
        given = band, program.unopposed, program.curvature, self._signs, _DUAL_ALONE, self.p
        if step_length := interior_kernel(band.shape[1] - 1, sides)(*given, *state, *self._work):
            self.slack, self.multiplier = self._before
            self._before = now
            self.d = program.adjoint_term(self.p)
            np.negative(self.d, out=self.d)
        return step_length

    def step(self) -> None:
        """Take one step. Raises `LinAlgError` if it cannot."""
        step_length = 0.0 if self._band is None else self._compiled_step(self._band)
        if not step_length:
            self._band = None
            self._work = None
            step_length = self._general_step()
        self._short_steps = self._short_steps + 1 if step_length < 0.3 else 0

    def _general_step(self) -> float:
        program = self._program
        system = self._program.system
        ratio = self.multiplier / self.slack
        D = program.curvature + self._scatter(ratio, signed=False)
        a = -(self.d + program.adjoint_term(self.p))
        b = program.curvature * self.p - program.e - program.forward(self.d)
        if self.unreduced:
            solve = system.unreduced(D)
        else:
            solve = system.reduced(D, 0.0 if system.narrow else 1.0)

        lasting = self._barriers / self.slack
        slack_change = self._gather(
            solve(a, b - self._scatter(lasting) if program.logs.size else b)[1]
        )
        multiplier_change = lasting - self.multiplier - ratio * slack_change
        step_length = min(self._longest_step(slack_change, multiplier_change), 1.0)
        now = self._gap(self.slack, self.multiplier)
        then = self._gap(
            self.slack + step_length * slack_change,
            self.multiplier + step_length * multiplier_change,
        )
        centre = now / self.slack.size * (then / now) ** 3 if now else 0.0
        corrector = lasting + (centre - step_length * slack_change * multiplier_change) / self.slack

        dx, dp, sound = self._refined(solve, D, a, b - self._scatter(corrector))
        if system.narrow and not (sound or self.unreduced):
            self.unreduced = True
            return self._general_step()
        slack_change = self._gather(dp)
        multiplier_change = corrector - self.multiplier - ratio * slack_change
        step_length = min(0.995 * self._longest_step(slack_change, multiplier_change), 1.0)
        if not np.isfinite(step_length + length(dx) + length(dp)):
            raise LinAlgError
        self._before = self.slack, self.multiplier
        self.d = self.d + step_length * dx
        self.p = self.p + step_length * dp
        self.slack = self.slack + step_length * slack_change
        self.multiplier = self.multiplier + step_length * multiplier_change
        return step_length

"""The proximal method of multipliers (Rockafellar, 1976), which converges from any start.

Each round minimises the augmented Lagrangian by Newton steps with a line search.
"""

import math
from collections.abc import Callable, Iterator

from ...._backends.arrays import EPS, Array, inner, matvec
from .newton import Sizes, rms
from .stacking import Stack
from .systems import COMPLEMENT, Jacobian
from .tuning import FITTED


def _line_search(slope_at: Callable[[float], float], first: float) -> float:
    """Return a length up to 1 at which a rising slope, which begins as `first`, is about zero."""
    low = 0.0, first
    high = 1.0, slope_at(1.0)
    if high[1] <= -FITTED.flattened * first:
        return 1.0
    for trial in range(FITTED.trials):
        share = low[1] / (low[1] - high[1])
        # The secant is slow at a kink, so every other trial bisects in the logarithm.
        length = low[0] + share * (high[0] - low[0])
        if trial % 2:
            length = math.sqrt(high[0] * (low[0] or EPS * high[0]))
        slope = slope_at(length)
        if abs(slope) <= -FITTED.flattened * first:
            return length
        if slope < 0:
            low = length, slope
        else:
            high = length, slope
    return low[0]


class Multipliers:
    """The point `x` and the dual `p`, which each round improves."""

    def __init__(self, stack: Stack, x: Array, p: Array, guess: Sizes, strength: float) -> None:
        self._stack = stack
        self._guess = guess
        #: The penalty over the natural one. The pull towards the last point shrinks as it grows.
        self._strength = strength
        self._natural = guess.at(stack, x, p).penalty if p.any() else guess.penalty
        self.x = x
        self.p = p

    def round(self) -> Iterator[None]:
        """Yield after each Newton step."""
        stack = self._stack
        penalty = self._strength * self._natural
        tie = self._natural / self._strength
        centre = self.x
        w = stack.values(centre) + self.p / penalty
        for _ in range(FITTED.inner_steps):
            p = stack.split(w, penalty)[1]
            gradient = stack.gradient(p) + tie * (self.x - centre)
            if self._is_solved(p, gradient, centre, w):
                self._strength = min(FITTED.growth * self._strength, FITTED.largest_penalty)
                break
            solve = Jacobian(stack, w, penalty).factor(COMPLEMENT, tie / penalty)
            dx = solve(-gradient / penalty)
            dw = matvec(stack.K, dx)

            def slope_at(length: float, w: Array = w, dx: Array = dx, dw: Array = dw) -> float:
                pull = stack.slope + tie * (self.x + length * dx - centre)
                return inner(stack.split(w + length * dw, penalty)[1], dw) + inner(pull, dx)

            first = inner(gradient, dx)
            length = _line_search(slope_at, first) if first < 0 else 0.0
            self.x = self.x + length * dx
            w = w + length * dw
            yield
            if not length:
                break
        self.p = stack.split(w, penalty)[1]
        # The scale of the forces shows only now. It is followed slowly, since it may be zero.
        wanted = self._guess.at(stack, self.x, self.p).penalty
        self._natural = min(max(wanted, self._natural / FITTED.growth), 100 * self._natural)

    def _is_solved(self, p: Array, gradient: Array, centre: Array, w: Array) -> bool:
        change = rms(p - self.p) + self._natural * rms(self.x - centre)
        rounding = EPS * (rms(p) + self._strength * self._natural * rms(w * (p != 0)))
        return rms(gradient) <= FITTED.inner_share * change / self._strength + 4 * rounding

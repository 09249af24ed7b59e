"""Tseng's forward-backward-forward splitting, which finds its own step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends.arrays import EPS, Array, VectorMap
from .._solving.mixing import Mixer
from .parts import norm

_LARGEST_GROWTH = 2.0**30


class Resolved(NamedTuple):
    """A point, the element of the set-valued operator there, and whether they can be trusted."""

    x: Array
    reaction: Array
    sound: bool = True
    #: How far rounding may have moved `x`, if terms inside the resolvent cancel.
    rounding: float = 0.0


class Zero(NamedTuple):
    last: Resolved
    converged: bool
    residual: float
    niter: int


def find_zero(
    field: VectorMap,
    resolve: Callable[[Array, float], Resolved],
    x: Array,
    rtol: float,
    niter: int,
    atol: float = 0.0,
) -> Zero:
    """Solve ``0 in field(x) + T x`` for a monotone `field`, given the resolvent of ``T``."""
    force = field(x)
    mixer = Mixer()
    # The norm of a tiny x underflows to 0, and then x gives no scale.
    size = np.abs(x).max() if norm(EPS * x) else 1.0
    nudge = np.random.default_rng(0).standard_normal(x.size) * 1e-3 * size
    slope = norm(field(x + nudge) - force) / norm(nudge)
    step = 0.5 / slope if slope else 1.0
    growth = 1.0
    start = x
    farthest = 0.0

    for done in range(1, niter + 1):
        trial = resolve(x - step * force, step)
        trial_force = field(trial.x)
        residual = norm(trial_force + trial.reaction)
        moved = norm(trial.x - x)
        change = step * norm(trial_force - force)
        # At an equilibrium at the origin all forces vanish, so we take a scale from the start.
        floor = 32 * EPS * slope * max(norm(trial.x), 1e-12 * norm(start)) + atol
        floor += min(trial.rounding, 1e-12 * norm(start)) / step
        if change > 0.9 * moved > 0 and residual > floor:
            step *= min(0.5, 0.7 * moved / change)
            mixer.forget()
            continue
        farthest = farthest or 1e10 * (moved + norm(x))
        if trial.sound and residual <= rtol * norm(trial.reaction) + floor:
            return Zero(trial, True, residual, done)
        if not trial.sound or norm(trial.x - start) > farthest:
            break
        x = mixer(x, trial.x - step * (trial_force - force))
        force = field(x)
        # The step may grow only so often, which keeps the proof of convergence.
        if change < 0.05 * moved and growth < _LARGEST_GROWTH:
            step = 2 * step
            growth = 2 * growth
            mixer.forget()
    return Zero(trial, False, residual, done)

"""What a few calls show of a function: a point of its domain, its faults, and its structure."""

from itertools import pairwise

import numpy as np

from ...._backends.arrays import Array, inner, is_complex
from .oracle import Oracle

#: The constant vectors that are tried as a first point of the domain, the likeliest first.
_LEVELS = [sign * 0.4 * 8.0**k for k in sorted(range(-8, 13), key=abs) for sign in (1, -1)]
#: A difference quotient within this part of the gradient's size confirms it.
_AGREEMENT = 1e-4
#: A relative change that is smaller may be rounding, even in single precision.
NOTICEABLE = 1e-5


def near(level: float, size: int) -> Array:
    """Return a point near a constant, without the ties that could hide a fault."""
    return level * np.random.default_rng(0).uniform(1, 1.1, size)


def inner_level(oracle: Oracle, size: int) -> float | None:
    """Return a constant that lies in the domain, if one of the usual ones does."""
    for level in _LEVELS:
        points = near(level, size), np.full(size, level)
        if all(oracle.gradient_inside(z) is not None for z in points):
            return level
    return None


def _direction(z: Array) -> Array:
    """Return a random move that is about as large as each entry."""
    rng = np.random.default_rng(1)
    parts = rng.uniform(-1, 1, (2, z.size))
    random = parts[0] + 1j * parts[1] if is_complex(z) else parts[0]
    return np.asarray(random * abs(z))


def _contradicts(oracle: Oracle, z: Array, gradient: Array, direction: Array) -> bool:
    """Say whether the difference quotients settle on another slope than the gradient gives."""
    slope = inner(gradient, direction)
    allowed = _AGREEMENT * float(np.linalg.norm(gradient * direction))
    misses = []
    for step in 0.1 ** np.arange(1, 9):
        behind, ahead = z - step * direction, z + step * direction
        value = oracle.value(ahead)
        quotient = (value - oracle.value(behind)) / (2 * step)
        if abs(quotient - slope) <= allowed:
            return False
        # However sharply a convex function bends, its chord lies between the slopes at the ends.
        low, high = sorted(inner(oracle.gradient(end), direction) for end in (behind, ahead))
        is_rounding = not quotient and step * abs(slope) < NOTICEABLE * (1 + abs(value))
        misses.append(0.0 if is_rounding else quotient - min(max(quotient, low), high))
    # Truncation falls with the step, and rounding grows. Only a true mismatch stays as it is.
    stays = [abs(second - first) < abs(first) / 5 for first, second in pairwise(misses)]
    return any(map(all, pairwise(stays)))


def check_gradient(oracle: Oracle, z: Array) -> None:
    """Compare the gradient with the value, at a point of the domain."""
    gradient = oracle.gradient(z)
    random = _direction(z)
    # A random direction shows a fault in a few entries, and the steepest one a fault in all.
    uphill = abs(random) * gradient / np.where(gradient == 0, 1, abs(gradient))
    if any(_contradicts(oracle, z, gradient, direction) for direction in (random, uphill)):
        raise ValueError(
            f"the grad of {oracle.name} does not match its value: difference quotients of the "
            "value give another slope"
        )


def decreases(move: Array, before: Array, after: Array) -> Array:
    """Say for each entry whether the gradient has clearly moved against its argument."""
    fall = np.sign(move) * (before - after)
    return np.asarray(fall > NOTICEABLE * (abs(before) + abs(after)))


def falls_along_one_entry(oracle: Oracle, z: Array, moved: Array, entry: int) -> bool:
    """Say whether the gradient decreases as this entry alone goes from `z` to `moved`."""
    alone = z.copy()
    alone[entry] = moved[entry]
    before, after = oracle.gradient(z), oracle.gradient_inside(alone)
    return after is not None and bool(decreases(moved - z, before, after)[entry])


def check_convexity(oracle: Oracle, start: Array) -> None:
    """Follow a few lines through `start`, near and far. The slope along each must not fall."""
    at_start = oracle.gradient(start)
    for direction in (start, -start, _direction(start)):
        z, before = start, at_start
        for step in 4.0 ** np.arange(-3, 9):
            moved = start + step * direction
            if (after := oracle.gradient_inside(moved)) is None:
                break
            falls = ((before - after) * direction.conj()).real
            # A gradient near zero still has the rounding of the terms that cancel in it.
            sizes = (abs(before) + abs(after) + abs(at_start) / 100) * abs(direction)
            entry = int(np.argmax(falls - NOTICEABLE * sizes))
            is_suspect = falls[entry] > NOTICEABLE * sizes[entry] and not is_complex(z)
            in_one = is_suspect and falls_along_one_entry(oracle, z, moved, entry)
            if in_one or falls.sum() > NOTICEABLE * sizes.sum():
                raise oracle.not_convex()
            z, before = moved, after


def is_separable(oracle: Oracle, z: Array) -> bool:
    """Say whether, near `z`, each entry of the gradient depends on its own argument alone."""
    gradient = oracle.gradient(z)
    moved = z + _direction(z) / 20
    indices = np.arange(z.size)
    # Any two entries differ in some bit of their indices.
    for bit in range((z.size - 1).bit_length()):
        stays = indices & (1 << bit) == 0
        if (oracle.gradient(np.where(stays, z, moved)) != gradient)[stays].any():
            return False
    return True

"""Which data hold noise of their own, and random probes that are like that noise."""

from itertools import combinations

import numpy as np

from ..._backends.arrays import Array, is_complex
from .tuning import FITTED

#: An axis of at most this length holds channels.
CHANNELS = 4


def originals(data: Array) -> Array:
    """Return the flat index of each entry, or of the one that it repeats in an earlier channel."""
    places = np.arange(data.size)
    for count in (k for k in range(2, CHANNELS + 1) if data.size % k == 0):
        for order in ("C", "F"):
            channels = data.ravel().reshape(count, -1, order=order)
            own = places.reshape(count, -1, order=order)
            for first, second in combinations(range(count), 2):
                if np.array_equal(channels[first], channels[second]):
                    own[second] = own[first]
    return places


def flat_regions(data: Array) -> Array:
    """Mark the runs of equal values that are too long for chance, as in padding or saturation."""
    flat = np.zeros(data.shape, bool)
    for axis in np.flatnonzero(np.greater(data.shape, CHANNELS)):
        lines = np.moveaxis(data, axis, -1)
        begins = np.ones(lines.shape, bool)
        begins[..., 1:] = lines[..., 1:] != lines[..., :-1]
        if begins.all():
            continue
        lengths = np.diff(np.flatnonzero(begins), append=data.size)
        # Coarsely quantised data have long runs everywhere, and those do hold noise.
        is_long = lengths >= FITTED.flat_run * np.quantile(lengths, 0.9)
        flat |= np.moveaxis(np.repeat(is_long, lengths).reshape(lines.shape), -1, axis)
    return flat


def saturated(data: Array) -> Array:
    """Mark the least and the largest value, where it is far more common than any between them."""
    values, counts = np.unique(data, return_counts=True)
    if is_complex(data) or values.size <= CHANNELS:
        return np.zeros(data.shape, bool)
    ends = [k for k in (0, -1) if counts[k] > FITTED.saturation * counts[1:-1].max()]
    return np.isin(data, values[ends])


def quantum(data: Array) -> float:
    """Return the height of the least peak or dip. It is the step of rounded data, or else tiny."""
    steps = np.diff(data.real)
    heights = abs(steps[1:][steps[1:] * steps[:-1] < 0])
    return float(heights.min()) if heights.size else 0.0


def white_noise(like: Array, seed: int) -> Array:
    """Return random signs, or random phases if the data are complex."""
    rng = np.random.default_rng(seed)
    if is_complex(like):
        return np.asarray(np.exp(2j * np.pi * rng.random(like.size)))
    return rng.choice([-1.0, 1.0], like.size)

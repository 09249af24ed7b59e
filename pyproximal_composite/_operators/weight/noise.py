"""Estimates of the standard deviation of white noise."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._backends.arrays import Array
from ..._model.problem import Problem
from .probes import CHANNELS

#: The side of a patch, by the number of long axes. A shorter axis is taken whole, as channels.
_SIDES = {2: 7, 3: 4, 4: 3}
_COLOUR_SIDE = 5
_PATCHES = 12_000
#: A covariance needs this many patches for each of their entries.
_FEWEST_PATCHES = 12
#: A patch is smooth if its variance is within this many deviations of that of noise.
_DEVIATIONS = 3.5
_ROUNDS = 3
#: The part of the entries that is taken to hold noise alone.
_QUIET = 0.5


def _weakest_variance(patches: Array) -> float:
    centred = patches - patches.mean(axis=0)
    variances = np.linalg.eigvalsh(centred.conj().T @ centred / len(patches))
    while variances.mean() > np.median(variances) and variances.size > 2:
        variances = variances[:-1]
    return max(float(variances.mean()), 0.0)


def of_patches(picture: Array) -> float | None:
    """Return the level that the weakest principal components of its patches show, if it has any.

    Those of noise alone scatter evenly about their mean (Chen, Zhu and Heng, 2015). Entries without
    data are NaN, and a channel without any is left out.
    """
    for axis in np.flatnonzero(np.less_equal(picture.shape, CHANNELS)):
        others = tuple(k for k in range(picture.ndim) if k != axis)
        picture = picture.compress(np.isfinite(picture).any(others), axis)
    long = [n > CHANNELS for n in picture.shape]
    if sum(long) not in _SIDES:
        return None
    side = _SIDES[sum(long)] if all(long) or sum(long) > 2 else _COLOUR_SIDE
    window = [
        min(side, n) if is_long else n for n, is_long in zip(picture.shape, long, strict=True)
    ]
    views = sliding_window_view(picture, window)
    corners = views.shape[: picture.ndim]
    count = math.prod(corners)
    chosen = np.random.default_rng(0).choice(count, min(count, _PATCHES), replace=False)
    patches = views[np.unravel_index(np.sort(chosen), corners)].reshape(chosen.size, -1)
    patches = patches[np.isfinite(patches).all(axis=1)]
    if len(patches) < _FEWEST_PATCHES * patches.shape[1]:
        return None
    entries = patches.shape[1]
    # Each channel has a mean of its own.
    spatial = tuple(1 + axis for axis in np.flatnonzero(long))
    roughness = (
        np.var(patches.reshape(-1, *window), spatial, ddof=1).reshape(len(patches), -1).mean(1)
    )
    variance = _weakest_variance(patches)
    # Texture looks like noise, so we keep only the patches that noise alone could explain.
    for _ in range(_ROUNDS):
        smooth = roughness < variance * (1 + _DEVIATIONS * math.sqrt(2 / (entries - 1)))
        if smooth.sum() < _FEWEST_PATCHES * entries:
            break
        variance = min(variance, _weakest_variance(patches[smooth]))
    return math.sqrt(variance)


def of_rows(problem: Problem, known: Array) -> float:
    """Return a rough level, from how ``C y`` compares with ``C`` of white noise.

    Only rows count that have all their entries `known`. It is 0 if these show no noise.
    """
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(known.size) * known
    unknown = rng.uniform(1, 2, known.size) * ~known
    unknown[problem.form.model.size :] = 0
    levels = []
    for block in problem.blocks:
        products = (
            block.map.forward(v.astype(problem.y.dtype))
            for v in (problem.y * known, noise, unknown)
        )
        of_data, of_noise, touched = (np.abs(product) for product in products)
        rows = (of_noise > 0) & (touched == 0)
        if rows.any():
            levels.append(np.quantile(of_data[rows], _QUIET) / np.quantile(of_noise[rows], _QUIET))
    return float(min(levels, default=0.0))

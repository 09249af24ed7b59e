"""The ready-made operators, written out for CVXPY from their definitions."""

from itertools import combinations_with_replacement, product

import cvxpy as cp
import numpy as np


def _pixels(shape, axes, kept, along):
    """Return the pixels at which all the samples of these differences exist and are kept."""
    found = []
    for pixel in np.ndindex(shape):
        corners = []
        for taken in product((0, 1), repeat=len(along)):
            corner = list(pixel)
            for k, step in zip(along, taken, strict=True):
                corner[axes[k]] += step
            corners.append(tuple(corner))
        inside = all(np.less(corner, shape).all() for corner in corners)
        if inside and (kept is None or all(kept[corner] for corner in corners)):
            found.append(np.ravel_multi_index(pixel, shape))
    return found


def _operators(shape, axes, kept, along, k):
    """Return the matrices that pick those pixels, and take their differences along axis `k`."""
    size = int(np.prod(shape))
    pick = np.zeros((size, size))
    pixels = _pixels(shape, axes, kept, along)
    pick[pixels, pixels] = 1
    ahead = np.roll(np.arange(size).reshape(shape), -1, axes[k]).ravel()
    return pick, pick @ (np.eye(size)[ahead] - np.eye(size))


def _norms(rows, weight):
    return cp.sum(cp.multiply(np.ravel(weight), cp.norm(cp.vstack(rows), 2, axis=0)))


def tv(x, shape, sigma, kept=None, isotropic=True):
    axes = range(len(shape))
    rows = [_operators(shape, axes, kept, [k], k)[1] @ x for k in axes]
    return _norms(rows, sigma) if isotropic else sum(_norms([row], sigma) for row in rows)


def tgv(x, shape, sigma1, sigma0, kept=None, axes=None, channels=1):
    """Any channels are the last axis, and not part of `shape`."""
    axes = axes or range(len(shape))
    each = range(len(axes))
    first, second = [], []
    for u in (x[c::channels] for c in range(channels)):
        w = [cp.Variable(u.size, complex=u.is_complex()) for _ in each]
        for a in each:
            pick, difference = _operators(shape, axes, kept, [a], a)
            first.append(difference @ u - pick @ w[a])
        for a, b in combinations_with_replacement(each, 2):
            along_a, along_b = (_operators(shape, axes, kept, [a, b], k)[1] for k in (a, b))
            second.append((along_b @ w[a] + along_a @ w[b]) / (2 if a == b else np.sqrt(2)))
    return _norms(first, sigma1) + _norms(second, sigma0)


def trend(x, t, sigma, order):
    """Return the penalty, and the constraints that samples at one position agree."""
    positions, first, place = np.unique(t, return_index=True, return_inverse=True)
    D = np.diff(np.eye(positions.size), axis=0)
    for k in range(1, order):
        D = np.diff(k / (positions[k:] - positions[:-k])[:, None] * D, axis=0)
    return [sigma * cp.norm1(D @ x[first]), x == x[first[place]]]

"""Many like terms, each as a user would list them and as an expert would batch them."""

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp

from pyproximal_composite import CompositeProx

from .problems import photograph


class _NuclearNorms(pp.ProxOperator):
    exact_prox = True

    def __init__(self, shape, sigma):
        super().__init__(None, False)
        self.shape, self.sigma = (-1, *shape), sigma

    def __call__(self, x):
        return self.sigma * np.linalg.svd(x.reshape(self.shape), compute_uv=False).sum()

    def prox(self, x, tau):
        left, values, right = np.linalg.svd(x.reshape(self.shape), full_matrices=False)
        return ((left * np.maximum(values - tau * self.sigma, 0)[:, None]) @ right).ravel()


class _LargestEntries(pp.ProxOperator):
    def __init__(self, size, sigma):
        super().__init__(None, False)
        self.size, self.sigma = size, sigma

    def __call__(self, x):
        return self.sigma * np.abs(x).reshape(-1, self.size).max(axis=1).sum()

    def prox(self, x, tau):
        rows = x.reshape(-1, self.size)
        sums = np.cumsum(np.sort(np.abs(rows), axis=1)[:, ::-1], axis=1)
        levels = ((sums - tau * self.sigma) / np.arange(1, self.size + 1)).max(axis=1)
        levels = np.maximum(levels, 0)[:, None]
        return np.clip(rows, -levels, levels).ravel()


def _groups(count, size=10):
    """Return groups that each share half their entries with the next, and data for them."""
    groups = np.arange(count)[:, None] * (size // 2) + np.arange(size)
    return groups, np.random.default_rng(0).standard_normal(groups.max() + 1)


def overlapping_groups(count, matrices):
    groups, y = _groups(count)
    eye = sp.eye_array(y.size, format="csr")
    picks = [eye[group] if matrices else pylops.Restriction(y.size, group) for group in groups]
    norms = [pp.Euclidean(1.0) for _ in groups]
    stack, matrix = pp.VStack(norms, nn=list(map(len, groups))), eye[groups.ravel()]
    return lambda: CompositeProx(norms, picks), lambda: CompositeProx(stack, matrix), y


def nuclear_norms(side):
    y = np.stack([photograph(name, side, 0.1) for name in ("camera", "coffee", "coins")], axis=-1)
    parts = [pylops.FirstDerivative(y.shape, axis, kind="forward") for axis in (0, 1)]
    C = pylops.Transpose((2, *y.shape), (1, 2, 0, 3)) @ pylops.VStack(parts)
    stack = pp.VStack([pp.Nuclear((2, 3), 0.1) for _ in range(side**2)], nn=[6] * side**2)
    batch = _NuclearNorms((2, 3), 0.1)
    return lambda: CompositeProx(stack, C), lambda: CompositeProx(batch, C), y.ravel()


def largest_entries(count):
    groups, y = _groups(count)
    matrix = sp.eye_array(y.size, format="csr")[groups.ravel()]
    stack = pp.VStack([pp.L1Ball(10, 1.0).H for _ in groups], nn=[10] * count)
    batch = _LargestEntries(10, 1.0)
    return lambda: CompositeProx(stack, matrix), lambda: CompositeProx(batch, matrix), y


FORMS = {
    "1000 groups, as lists of Restriction": lambda: overlapping_groups(1000, False),
    "1000 groups, as lists of matrices": lambda: overlapping_groups(1000, True),
    "10,000 groups, as lists of Restriction": lambda: overlapping_groups(10_000, False),
    "a Nuclear for each of 32 x 32 pixels": lambda: nuclear_norms(32),
    "an L1Ball.H for each of 1000 groups": lambda: largest_entries(1000),
}

"""What a few products reveal of an operator: its field, precision, adjoint and norm."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator, eigsh

from ..._backends.arrays import Array, DType, Namespace, VectorMap
from ..._backends.space import Space
from .nodes import Node

#: A relative defect above this is a fault of the operator; below, it counts as rounding.
DEFECT_LIMIT = 2e-4
_LANCZOS_STEPS = 24
_LANCZOS_MARGIN = 1.05
#: A quick estimate ends after at least so many steps, once two of them add less than this part.
#: Suites: projections and whole-counts.
_QUICK_STEPS = 6
_QUICK_RISE = 0.01


class Probes:
    """Reproducible random vectors that leave the global random state alone."""

    def __init__(self, xp: Namespace) -> None:
        self._xp = xp
        self._drawn = 0

    def draw(self, size: int, dtype: DType, space: Space) -> Array:
        self._drawn += 1
        generator = np.random.default_rng([self._drawn, space.seed])
        real = np.finfo(dtype).dtype
        pairs = np.dtype(dtype).kind == "c"
        return self._xp.asarray(generator.standard_normal(size * (1 + pairs), real).view(dtype))


def least_eigenvalue(node: Node) -> float:
    """Return the least eigenvalue of a real symmetric operator, or 0 if rounding hides it."""
    size = node.shape[0]
    if size <= 1000:
        least, most = np.linalg.eigvalsh(node.dense())[[0, -1]]
    else:
        operator = LinearOperator(node.shape, node.forward, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        least, most = eigsh(operator, 2, which="BE", v0=start, ncv=40, tol=1e-2)[0]
    return float(least) if abs(least) > 1e-15 * abs(most) else 0.0


class Spectrum(NamedTuple):
    #: The smallest eigenvalue if the Krylov space closed, so that all were seen; else 0.
    smallest: float
    #: The largest eigenvalue, with a margin if the space did not close.
    largest: float
    #: Whether the map is a multiple of the identity.
    flat: bool = False


def _ritz_values(diagonal: list[float], couplings: list[float]) -> Array:
    return np.asarray(eigvalsh_tridiagonal(np.array(diagonal), np.array(couplings[1:-1])))


def estimate_spectrum(
    product: VectorMap,
    start: Array,
    space: Space,
    precision: float,
    quick: bool = False,
    enough: float = math.inf,
) -> Spectrum:
    """Find the ends of the spectrum of a symmetric positive semidefinite map by Lanczos steps.

    A `quick` estimate is for a caller that can correct it later, and needs no smallest eigenvalue.
    It also ends as soon as the largest is seen to exceed `enough`.
    """
    vector = start / space.norm(start)
    previous = 0 * start
    diagonal: list[float] = []
    couplings = [0.0]
    largest_so_far: list[float] = []
    closed = settled = False
    while not (closed or settled) and len(diagonal) < _LANCZOS_STEPS:
        image = product(vector)
        diagonal.append(space.dot(vector, image))
        image = image - diagonal[-1] * vector - couplings[-1] * previous
        couplings.append(space.norm(image))
        if not math.isfinite(couplings[-1]):
            return Spectrum(0.0, math.nan)
        closed = couplings[-1] <= max(30 * precision, 1e-10) * max(map(abs, diagonal))
        if not closed:
            vector, previous = image / couplings[-1], vector
        if quick:
            largest_so_far.append(_ritz_values(diagonal, couplings)[-1])
            settled = len(diagonal) >= _QUICK_STEPS
            settled = settled and largest_so_far[-1] < (1 + _QUICK_RISE) * largest_so_far[-3]
            settled = settled or largest_so_far[-1] > enough
    values = _ritz_values(diagonal, couplings)
    if not closed:
        return Spectrum(0.0, _LANCZOS_MARGIN * float(values[-1]))
    # A random start has a weight of about 1/sqrt(size) on each eigenvector, so an eigenvalue
    # may lie this far from those that were seen.
    hidden = 10 * math.sqrt(space.sum(start.size)) * (couplings[-1] + precision * values[-1])
    smallest = max(float(values[0] - hidden), 0.0)
    largest = max(float(values[-1]), 0.0)
    return Spectrum(smallest, largest, len(values) == 1 and largest > 0)

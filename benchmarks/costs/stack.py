"""The memory and time of `minimize` on a microscope's stack in single precision."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyproximal_composite import Poisson, SumCompositeProx, TotalVariation

from ..measure import clock, duration, peak_memory
from ..whole.periodic import periodic_blur

DIMS = (32, 128, 128)


def _scene(dims: tuple[int, ...]) -> tuple[Any, np.ndarray]:
    """Return a blur that is longest in depth, and the photon counts of beads on a faint ground."""
    rng = np.random.default_rng(0)
    z, y, x = np.ogrid[-6:7, -6:7, -6:7]
    A = periodic_blur(np.exp(-(z**2) / 8 - (y**2 + x**2) / 3), dims, np.float32)
    stack = np.full(dims, 5, np.float32)
    for corner in rng.integers(np.subtract(dims, 12), size=(stack.size // 8000, 3)):
        bead = z**2 + y**2 + x**2 < rng.uniform(2, 6) ** 2
        stack[tuple(slice(start, start + 13) for start in corner)] += rng.uniform(30, 150) * bead
    return A, rng.poisson(A @ stack.ravel()).astype(np.float32)


def _deconvolve(A: Any, counts: np.ndarray, dims: tuple[int, ...], **options: Any) -> Any:
    prior = TotalVariation(dims, 0.02, lower=0.0)
    return SumCompositeProx(prior, Poisson(counts), A, **options).minimize()


def run(dims: Sequence[int] = DIMS) -> Iterator[str]:
    """The peak leaves out the counts themselves. One call gives both figures."""
    dims, small = tuple(dims), (16, 32, 32)
    A, counts = _scene(dims)
    # Between them, these compile the kernels of a whole solve and those of a large input.
    _deconvolve(*_scene(small), small)
    _deconvolve(A, counts, dims, rtol=0, niter=4)
    (result, seconds), peak = peak_memory(lambda: clock(lambda: _deconvolve(A, counts, dims)))
    yield (
        f"{' x '.join(map(str, dims))}: {peak / counts.nbytes:.1f} times the stack's memory, "
        f"{peak / 1e6:.0f} MB, {duration(seconds)}, {result.niter} by {result.method}, "
        f"{result.x.dtype}, {result.status}"
    )

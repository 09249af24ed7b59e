"""`minimize` on squares alone that have no basis, beside SciPy's ``lsqr``."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.linalg import aslinearoperator, lsqr

from pyproximal_composite import CompositeProx, SumCompositeProx

from ..measure import duration


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return call(), time.process_time() - began


def _error(x: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(x - expected) / np.linalg.norm(expected - expected.mean()))


def _ours(A: Any, data: np.ndarray, R: Any, weight: float) -> tuple[Any, float]:
    prior = CompositeProx(pp.L2(sigma=weight), R)
    return _timed(lambda: SumCompositeProx(prior, pp.L2(b=data), A).minimize())


def _describe(result: Any, seconds: float, expected: np.ndarray) -> str:
    error = _error(result.x.ravel(), expected)
    steps = f"{result.niter} steps of {result.method}"
    return f"{steps}, {result.status}, {duration(seconds)}, error {error:.0e}"


def _others() -> Iterator[tuple[str, Any, Any, float]]:
    rng = np.random.default_rng(0)
    shape = (128, 128)
    gradient = pylops.Gradient(shape, kind="forward")
    blur = pylops.Smoothing2D((7, 7), shape)
    dense = rng.standard_normal((3000, 600))
    sparse = sp.random_array((60_000, 15_000), density=5e-4, rng=rng, format="csr")
    samples = pylops.Restriction(128**2, np.sort(rng.choice(128**2, 800, replace=False)))
    yield "dense", dense, pylops.Identity(600), 0.0
    yield (
        "dense, graded",
        dense @ fft.dct(np.diag(np.geomspace(1, 1e-3, 600))),
        pylops.Identity(600),
        0.0,
    )
    yield "sparse", sparse, pylops.Identity(15_000), 0.0
    yield "sparse, ridge", sparse, pylops.Identity(15_000), 0.1
    yield "blur with borders, ridge", blur, pylops.Identity(128**2), 1e-3
    yield "blur with borders, gradient", blur, gradient, 1e-3
    yield "scattered samples, gradient", samples, gradient, 0.1


def run() -> Iterator[str]:
    for title, A, R, weight in _others():
        rng = np.random.default_rng(1)
        data = A @ rng.standard_normal(A.shape[1]) + 0.01 * rng.standard_normal(A.shape[0])
        K = pylops.VStack([pylops.aslinearoperator(aslinearoperator(A)), weight**0.5 * R])
        right = np.append(data, np.zeros(R.shape[0]))
        expected = lsqr(K, right, atol=1e-15, btol=1e-15, conlim=0, iter_lim=20_000)[0]
        result, seconds = _ours(A, data, R, weight)
        times = []
        tolerance = 1e-2
        for target in (1e-3, max(_error(result.x.ravel(), expected), 1e-10)):
            while True:
                found, theirs = _timed(
                    lambda t=tolerance, K=K, b=right: lsqr(K, b, 0, t, t, 0, 20_000)
                )
                if _error(found[0], expected) <= target or tolerance < 1e-15:
                    break
                tolerance /= 10
            times.append(f"{duration(theirs)} ({found[2]} steps)")
        ours = _describe(result, seconds, expected)
        yield f"{title}: {ours}; lsqr {times[0]} to 1e-3, {times[1]} to our error"

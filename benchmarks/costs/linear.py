"""`minimize` on squares alone, beside a formula, a factor by hand, and SciPy's ``lsqr``."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.linalg import aslinearoperator, lsqr, splu

from pyproximal_composite import CompositeProx, SumCompositeProx

from ..measure import duration
from ..problems import photograph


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


def periodic(side: int = 128) -> Iterator[str]:
    y = photograph("camera", side, 0)
    k = fft.fftfreq(side)
    spectrum = np.exp(-40 * (k[:, None] ** 2 + k[: side // 2 + 1] ** 2))
    products = [0]

    def blur(x: np.ndarray) -> np.ndarray:
        products[0] += 1
        return fft.irfft2(spectrum * fft.rfft2(x.reshape(y.shape))).ravel()

    data = blur(y) + 0.01 * np.random.default_rng(0).standard_normal(y.size)
    priors = {
        "ridge": pylops.Identity(y.size),
        "gradient": pylops.Gradient(y.shape, kind="forward"),
        "Laplacian": pylops.Laplacian(y.shape),
    }
    for name, R in priors.items():
        for weight in (1e8, 1e4, 1.0, 1e-4, 1e-8, 1e-12, 1e-16):
            products[0] = 0
            result, seconds = _ours(pylops.FunctionOperator(blur, blur, y.size), data, R, weight)
            yield (
                f"{name}, {weight:g}: {products[0]} products, {result.niter} steps, "
                f"{duration(seconds)}, {result.status}, bound {result.error_bound}"
            )


def gravity(across: int = 120, down: int = 50) -> Iterator[str]:
    x, z = np.meshgrid(np.arange(across) + 0.5, np.arange(down) + 0.5)
    stations = np.linspace(0, across, 80)[:, None]
    G = z.ravel() / ((x.ravel() - stations) ** 2 + z.ravel() ** 2)
    data = G @ np.exp(-((x - 50) ** 2 + (z - 15) ** 2) / 60).ravel()
    data += 0.01 * np.random.default_rng(0).standard_normal(80)
    slopes = [sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n) for n in (down, across)]
    D = sp.vstack(
        [sp.kron(slopes[0], sp.eye_array(across)), sp.kron(sp.eye_array(down), slopes[1])]
    )
    D = sp.csr_array(sp.diags_array(2 / (abs(D) @ z.ravel())) @ D)

    def by_hand(weight: float) -> np.ndarray:
        # The gradient ignores a constant. So one entry is pinned, and the constant is an unknown.
        factor = splu(sp.csc_array(D.T @ D)[1:, 1:], "MMD_AT_PLUS_A")
        responses = factor.solve(G.T[1:])
        sums = G.sum(axis=1, keepdims=True)
        system = np.block([[G[:, 1:] @ responses + weight * np.eye(80), sums], [sums.T, 0]])
        shares = np.linalg.solve(system, np.append(data, 0))
        return np.append(0, responses @ shares[:-1]) + shares[-1]

    for weight in (1e4, 1.0, 1e-2, 1e-4):
        expected, theirs = _timed(lambda w=weight: by_hand(w))
        ours = _describe(*_ours(G, data, D, weight), expected)
        yield f"gravity, {weight:g}: {ours}; by hand {duration(theirs)}"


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


def beside_lsqr() -> Iterator[str]:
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


def run() -> Iterator[str]:
    yield from periodic()
    yield from gravity()
    yield from beside_lsqr()

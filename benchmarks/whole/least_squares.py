"""Least squares with quadratic penalties or bounds, each with the direct method that solves it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from scipy import fft
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from pyproximal_composite import CompositeProx, SumCompositeProx

from ..problems import photograph
from .periodic import periodic_blur, transfer
from .reconstructions import KERNELS, noise


class Fit(NamedTuple):
    A: Any
    #: Takes `A`, or an operator that stands for it, and gives a new operator to minimise.
    statement: Callable[[Any], Any]
    #: The peer. Its answer is exact, and so is the reference too.
    direct: Callable[[], np.ndarray]
    #: Given where the minimiser is too ill-determined for its error to tell much.
    objective: Callable[[np.ndarray], float] | None = None


def tikhonov(penalty: str, weight: float, side: int = 128) -> Fit:
    """Deblur under a ridge, or under periodic differences."""
    dims, kernel = (side, side), KERNELS["Gaussian"]
    A = periodic_blur(kernel, dims)
    data = A @ photograph("camera", side, 0).ravel() + 0.01 * noise(side**2)

    def statement(A: Any) -> Any:
        if penalty == "ridge":
            return SumCompositeProx(pp.L2(sigma=weight), pp.L2(b=data), A)
        same = pylops.Identity(side**2)
        D = pylops.VStack([pylops.Roll(dims, axis, -1) - same for axis in (0, 1)])
        return CompositeProx([pp.L2(b=data), pp.L2(sigma=weight)], [A, D])

    def formula() -> np.ndarray:
        gain = transfer(kernel, dims, float)
        waves = (4 * np.sin(np.pi * f) ** 2 for f in (fft.fftfreq(side), fft.rfftfreq(side)))
        prior = weight if penalty == "ridge" else weight * np.add.outer(*waves)
        back = gain.conj() * fft.rfft2(data.reshape(dims))
        return fft.irfft2(back / (abs(gain) ** 2 + prior), dims)

    return Fit(A, statement, formula)


def gravity(stations: int = 80, dims: tuple[int, int] = (60, 100), weight: float = 0.1) -> Fit:
    """Invert a few dense rows, under differences that are weighted by one over the depth."""
    depth, offset = np.indices(dims).reshape(2, -1) + 0.5
    along = np.linspace(0, dims[1], stations)[:, None]
    G = (depth + 1) / ((depth + 1) ** 2 + (offset - along) ** 2)
    body = np.hypot(depth / dims[0] - 0.3, offset / dims[1] - 0.4) < 0.12
    data = G @ body + 0.05 * noise(stations)
    down, across = (sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in dims)
    D = sp.vstack([sp.kron(down, sp.eye(dims[1])), sp.kron(sp.eye(dims[0]), across)], "csr")
    D = (sp.diags_array(2 / (abs(D) @ depth)) @ D).tocsr()

    def statement(G: Any) -> Any:
        return CompositeProx([pp.L2(b=data), pp.L2(sigma=weight)], [G, D])

    def woodbury() -> np.ndarray:
        # The differences miss a constant. So pin one cell, and let a last row take that back.
        pin = sp.eye(1, depth.size)
        penalty = sp.csc_array(weight * D.T @ D + pin.T @ pin)
        rows = np.vstack([G, pin.toarray()])
        spread = splu(penalty, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(rows.T)
        signs = np.diag(np.append(np.ones(stations), -1))
        return spread @ np.linalg.solve(signs + rows @ spread, np.append(data, 0))

    return Fit(G, statement, woodbury)


def unmixing(sums: str | None, pixels: int = 10_000, bands: int = 50, materials: int = 6) -> Fit:
    """Find each pixel's shares of overlapping spectra. `sums` is how their sum is held at one."""
    rng = np.random.default_rng(0)
    peaks = np.linspace(0, 1, bands)[:, None] - np.linspace(0.1, 0.9, materials)
    M = 0.2 + np.exp(-((peaks / 0.25) ** 2))
    data = M @ rng.dirichlet(np.full(materials, 0.3), pixels).T
    data += 0.02 * rng.standard_normal(data.shape)

    def statement(A: Any) -> Any:
        misfit = pp.L2(b=data.ravel())
        if sums == "Simplex":
            simplex = pp.Simplex(materials * pixels, 1.0, dims=(materials, pixels), axis=0)
            return SumCompositeProx(simplex, misfit, A)
        if sums == "Box":
            total = pylops.MatrixMult(np.ones((1, materials)), otherdims=(pixels,))
            return SumCompositeProx(pp.Box(lower=0.0), [misfit, pp.Box(1.0, 1.0)], [A, total])
        return SumCompositeProx(pp.Box(lower=0.0), misfit, A)

    def loop() -> np.ndarray:
        matrix, columns = M, data
        if sums:
            matrix, columns = (np.insert(a, 0, 1e4, axis=0) for a in (M, data))
        return np.array([nnls(matrix, column)[0] for column in columns.T]).T

    return Fit(pylops.MatrixMult(M, otherdims=(pixels,)), statement, loop)


def relaxation(ridge: float, samples: tuple[int, int] = (32, 64), rates: int = 30) -> Fit:
    """Find a map of two relaxation times, from a Laplace transform along each axis."""
    times = np.logspace(-2, 1, rates)
    first, second = (np.exp(-np.logspace(-2.5, 1.3, n)[:, None] / times) for n in samples)
    u, v = np.log10(np.meshgrid(times, times, indexing="ij"))
    x = sum(np.exp(-((u - a) ** 2 + (v - b) ** 2) / 0.05) for a, b in ((-1.0, -1.3), (0.2, -0.2)))
    A = pylops.Kronecker(pylops.MatrixMult(first), pylops.MatrixMult(second))
    data = A @ (x.ravel() / x.sum()) + 1e-3 * noise(A.shape[0])

    def statement(A: Any) -> Any:
        if not ridge:
            return SumCompositeProx(pp.Box(lower=0.0), pp.L2(b=data), A)
        terms = [pp.L2(b=data), pp.L2(sigma=ridge)]
        return SumCompositeProx(pp.Box(lower=0.0), terms, [A, pylops.Identity(x.size)])

    def dense() -> np.ndarray:
        matrix, column = np.kron(first, second), data
        if ridge:
            matrix = np.vstack([matrix, ridge**0.5 * np.eye(x.size)])
            column = np.append(data, np.zeros(x.size))
        return nnls(matrix, column, maxiter=100 * x.size)[0]

    def objective(x: np.ndarray) -> float:
        return float(np.sum((A @ x.ravel() - data) ** 2) + ridge * np.sum(x**2)) / 2

    return Fit(A, statement, dense, objective)

"""Random minimisations whose data term a basis diagonalises, with known minimisers.

Run this file with a range of seeds, as ``python known_spectra.py 0 1000``, for a long hunt.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal as pp
from known_answers import pick
from oracles import norm
from scipy import fft

from pyproximal_composite import ConvergenceWarning, SumCompositeProx, TotalVariation


def filtering(gains, dims, axes, dtype=float):
    """Return the multiplication by `gains` in the Fourier basis, known only by its products."""
    dtype = np.dtype(dtype)
    gains = gains.astype(np.result_type(dtype, "F"))

    def apply(x, gains):
        waves = fft.ifftn(gains * fft.fftn(x.reshape(dims), axes=axes), axes=axes).ravel()
        return waves if dtype.kind == "c" else waves.real

    size = int(np.prod(dims))
    products = (lambda x: apply(x, gains)), (lambda v: apply(v, gains.conj()))
    return pylops.FunctionOperator(*products, size, size, dtype=dtype.name)


def random_gains(rng, dims, axes, is_complex):
    """Return the spectrum of a blur that loses no frequency, or that of a few lost in a gap."""
    grids = np.meshgrid(*map(fft.fftfreq, dims), indexing="ij", sparse=True)
    radius = np.sqrt(sum(grids[k] ** 2 for k in axes))
    widths = rng.uniform(1, 1.5, [1 if k in axes else n for k, n in enumerate(dims)])
    gains = 1 / (1 + pick(rng, 3, 20) * widths * radius**2) * np.exp(6j * np.pi * grids[axes[0]])
    if has_gap := rng.random() < 0.3:
        gains = np.where(radius > 0.9 * radius.max(), pick(rng, 1e-2, 1e-4) * gains, gains)
    return gains * (1 + 0.5 * np.sin(6 * grids[axes[0]]) * is_complex), has_gap


def pieces(rng, dims, is_complex):
    x = rng.integers(0, 4, (4,) * len(dims)) / 4 + 0j
    x = x + 1j * np.roll(x, 1) if is_complex else x.real
    return x[np.ix_(*(np.arange(n) * 4 // n for n in dims))]


def variation(rng, x, axes, channel_axis, weight, lower):
    """Return total variation, and a subgradient of it at `x`."""
    periodic, isotropic = rng.random(2) < (0.3, 0.7)
    steps = np.array([np.roll(x, -1, k) - x for k in axes])
    kept = np.ones(steps.shape)
    for row, k in zip(kept, axes, strict=True):
        row.swapaxes(k, 0)[-1] = periodic
    steps = steps * kept
    group = (0,) if channel_axis is None else (0, channel_axis + 1)
    lengths = np.sqrt((abs(steps) ** 2).sum(group, keepdims=True)) if isotropic else abs(steps)
    inside = rng.uniform(-0.3, 0.3, steps.shape) * kept
    v = weight * np.where(lengths > 0, steps / np.where(lengths > 0, lengths, 1), inside)
    force = sum(np.roll(own, 1, k) - own for own, k in zip(v, axes, strict=True))
    options = {"isotropic": bool(isotropic), "periodic": bool(periodic), "lower": lower}
    return TotalVariation(x.shape, weight, channel_axis=channel_axis, **options), force


class Case(NamedTuple):
    prior: Any
    A: Any
    data: np.ndarray
    x: np.ndarray
    #: How far the rounding of the data may have moved the minimiser.
    doubt: float
    rtol: float | None
    label: str

    def statement(self, **options):
        return SumCompositeProx(self.prior, pp.L2(b=self.data), self.A, **options)


def case(seed, large=False):
    """The data balance the forces at ``x``. A `large` one can be solved in single precision."""
    rng = np.random.default_rng(seed)
    side = 190 if large else 70
    dims, channel_axis = pick(
        rng,
        ((side, side + 3), None),
        ((side, side - 9, 3), 2),
        ((2, side - 1, side), 0),
        ((side // 5, side // 3, side // 4 + 1), None),
    )
    axes = tuple(k for k in range(len(dims)) if k != channel_axis)
    kind = pick(rng, "TV", "TV", "TV in a box", "box", "L1")
    is_complex = "box" not in kind and rng.random() < 0.25
    scale, gain = 2.0 ** pick(rng, 0, 0, -20, 20), pick(rng, 1.0, 1.0, 1e-4, 1e4)
    level = scale * pick(rng, 0, 0, 256) * (kind != "L1")
    x = scale * pieces(rng, dims, is_complex) + level
    weight = scale * gain**2 * pick(rng, 1e-4, 1e-3, 1e-2)
    prior, force = pp.Box(lower=level), 0.0
    if "TV" in kind:
        lower = level if "box" in kind else None
        prior, force = variation(rng, x, axes, channel_axis, weight, lower)
    if "box" in kind:
        force = force - weight * (x == level) * rng.uniform(0.1, 1, dims)
    if kind == "L1":
        x = x * (rng.random(dims) < 0.2)
        prior = pp.L1(weight)
        force = weight * np.where(
            x != 0, x / np.where(x != 0, abs(x), 1), rng.uniform(-0.9, 0.9, dims)
        )
    gains, has_gap = random_gains(rng, dims, axes, is_complex)
    gains = gain * gains
    data = filtering(gains, dims, axes, x.dtype) @ x.ravel()
    data = data + filtering(1 / gains.conj(), dims, axes, x.dtype) @ force.ravel()
    dtype = np.dtype("fF"[is_complex]) if large and not has_gap else x.dtype
    least = abs(gains).min()
    doubt = 2 * np.finfo(dtype).eps * norm(data) / least
    label = f"{kind} {dims} {dtype} {weight / scale / gain**2:.0e}" + " gap" * has_gap
    A = filtering(gains, dims, axes, dtype)
    rtol = pick(rng, None, None, 1e-2, 1e-5)
    return Case(prior, A, data.astype(dtype), x, doubt, rtol, label + " level" * bool(level))


def excess(problem, niter=3000):
    """Minimise, and return the result and its error over the tolerance."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = problem.statement().minimize(rtol=problem.rtol, niter=niter)
    error = norm(result.x.ravel() - problem.x.ravel()) - problem.doubt
    return result, error / ((problem.rtol or 1e-3) * norm(problem.x - problem.x.mean()))


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        problem = case(seed, large=seed % 4 == 3)
        result, ratio = excess(problem)
        verdict = "FALSE" if result.converged and ratio > 1 else ""
        print(
            seed, problem.label, problem.rtol, result.status, result.niter, f"{ratio:.2f}", verdict
        )

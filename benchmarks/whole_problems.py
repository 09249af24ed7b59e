"""Reconstructions under total variation: an operator, its data, and a misfit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from pylops.avo.poststack import PoststackLinearModelling
from pylops.signalprocessing import FFT2D, Convolve2D
from pylops.utils.wavelets import ricker
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from pyproximal_composite import Poisson

from .problems import photograph


class Reconstruction(NamedTuple):
    A: Any
    misfit: Any
    #: A light and a heavy weight of total variation.
    weights: tuple[float, float]
    lower: float | None = None
    #: Under a constraint, the weight changes nothing. The heavy case has this misfit instead.
    heavy_misfit: Any = None


def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(size)


def _least_squares(A: Any, x: np.ndarray, noise: float, *rest: Any) -> Reconstruction:
    return Reconstruction(A, pp.L2(b=A @ x.ravel() + noise * _noise(A.shape[0])), *rest)


def _convolution(side: int, kernel: np.ndarray) -> Any:
    return Convolve2D((side, side), kernel / kernel.sum(), offset=(len(kernel) // 2,) * 2)


def _gaussian(side: int, width: float = 2.0) -> Any:
    window = np.exp(-(np.arange(-7, 8) ** 2) / (2 * width**2))
    return _convolution(side, np.outer(window, window))


def _radon(side: int, angles: np.ndarray) -> Any:
    bins = int(1.42 * side) + 3
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    views = []
    for angle in angles:
        share, left = np.modf(columns * np.cos(angle) + rows * np.sin(angle) + (bins - 1) / 2)
        places = np.append(left, left + 1).astype(int), np.tile(np.arange(side**2), 2)
        views.append(sp.csr_array((np.append(1 - share, share), places), (bins, side**2)))
    matrix = sp.vstack(views, format="csr") / side
    transpose = matrix.T.tocsr()
    return pylops.FunctionOperator(matrix.dot, transpose.dot, *matrix.shape)


def _phantom(side: int) -> np.ndarray:
    return resize(shepp_logan_phantom(), (side, side))


def gaussian_blur(side: int) -> Reconstruction:
    return _least_squares(_gaussian(side), photograph("camera", side, 0), 0.005, (2e-4, 3e-3))


def motion_blur(side: int) -> Reconstruction:
    kernel = np.zeros((15, 15))
    kernel[np.round(np.linspace(4, 10, 15)).astype(int), np.arange(15)] = 1
    A = _convolution(side, kernel)
    return _least_squares(A, photograph("astronaut", side, 0), 0.01, (5e-4, 1e-2))


def few_views(side: int) -> Reconstruction:
    A = _radon(side, np.linspace(0, np.pi, 30, endpoint=False))
    return _least_squares(A, _phantom(side), 0.002, (3e-5, 5e-4), 0.0)


def limited_angles(side: int) -> Reconstruction:
    A = _radon(side, np.linspace(0, 2 * np.pi / 3, 60))
    return _least_squares(A, _phantom(side), 0.002, (6e-5, 1e-3), 0.0)


def mri(side: int) -> Reconstruction:
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    kept = np.flatnonzero(
        np.random.default_rng(1).random(radius.shape) < 0.1 + np.exp(-12 * radius)
    )
    A = pylops.Restriction(side**2, kept, dtype=complex) @ FFT2D((side, side), engine="scipy")
    x = photograph("coffee", side, 0) * np.exp(1j * np.linspace(0, 1, side))
    return _least_squares(A, x, 0.01, (2e-3, 3e-2))


def super_resolution(side: int) -> Reconstruction:
    kept = np.arange(side**2).reshape(side, side)[1::3, 1::3].ravel()
    A = pylops.Restriction(side**2, kept) @ _gaussian(side, 1.2)
    return _least_squares(A, photograph("chelsea", side, 0), 0.005, (2e-4, 3e-3))


def seismic(side: int) -> Reconstruction:
    wavelet = ricker(np.arange(21) * 0.004, 20)[0]
    depth, offset = np.indices((side, side)) / side
    layers = np.digitize(
        depth + 0.08 * np.sin(5 * offset) + 0.06 * (offset > 0.6), np.arange(9) / 8
    )
    x = np.random.default_rng(2).random(10)[layers]
    modelling = PoststackLinearModelling(wavelet / 2, side, (side,))
    # The data hold no low frequencies, so three wells tie them down.
    wells = np.arange(side**2).reshape(side, side)[:, side // 6 :: side // 3].ravel()
    A = pylops.VStack([modelling, 0.3 * pylops.Restriction(side**2, wells)])
    return _least_squares(A, x, 0.02, (3e-3, 3e-2))


def photon_counts(side: int) -> Reconstruction:
    A = _gaussian(side, 1.5)
    counts = np.random.default_rng(0).poisson(A @ (100 * photograph("camera", side, 0).ravel() + 1))
    return Reconstruction(A, Poisson(counts), (0.02, 0.2), 0.0)


def outliers(side: int) -> Reconstruction:
    A = _gaussian(side, 1.5)
    data = A @ photograph("coins", side, 0).ravel() + 0.005 * _noise(side**2)
    rng = np.random.default_rng(1)
    data = np.where(rng.random(data.size) < 0.2, rng.random(data.size), data)
    return Reconstruction(A, pp.L1(g=data), (0.05, 0.4))


def known_noise(side: int) -> Reconstruction:
    A = _gaussian(side)
    data = A @ photograph("camera", side, 0).ravel() + 0.01 * _noise(side**2)
    tight, loose = (pp.EuclideanBall(data, share * 0.01 * side) for share in (1.0, 1.5))
    return Reconstruction(A, tight, (1.0, 1.0), heavy_misfit=loose)


def noise_ball(side: int, blur: str, picture: str, noise: float, radius: float) -> Reconstruction:
    """Deblur within `radius` times the expected norm of the noise."""
    A = BLURS[blur](side)
    data = A @ photograph(picture, side, 0).ravel() + noise * _noise(side**2)
    return Reconstruction(A, pp.EuclideanBall(data, radius * noise * side), (1.0, 1.0))


BLURS: dict[str, Callable[[int], Any]] = {
    "narrow": lambda side: _gaussian(side, 1.0),
    "Gaussian": _gaussian,
    "wide": lambda side: _gaussian(side, 3.0),
    "box": lambda side: _convolution(side, np.ones((5, 5))),
    "motion": lambda side: motion_blur(side).A,
}
PROBLEMS: dict[str, Callable[[int], Reconstruction]] = {
    build.__name__: build
    for build in (
        *(gaussian_blur, motion_blur, few_views, limited_angles, mri, super_resolution),
        *(seismic, photon_counts, outliers, known_noise),
    )
}

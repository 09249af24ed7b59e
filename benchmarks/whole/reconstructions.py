"""Reconstructions under total variation, most at a light and a heavy weight."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from pylops.avo.poststack import PoststackLinearModelling
from pylops.signalprocessing import FFT2D, Convolve2D
from pylops.utils.wavelets import ricker
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from ..problems import photograph
from .problem import Blur, Problem


def noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(size)


def _gaussian(width: float) -> np.ndarray:
    window = np.exp(-(np.arange(-7, 8) ** 2) / (2 * width**2))
    return np.outer(window, window)


def _streak() -> np.ndarray:
    kernel = np.zeros((15, 15))
    kernel[np.round(np.linspace(4, 10, 15)).astype(int), np.arange(15)] = 1
    return kernel


KERNELS = {
    "narrow": _gaussian(1.0),
    "Gaussian": _gaussian(2.0),
    "wide": _gaussian(3.0),
    "box": np.ones((5, 5)),
    "motion": _streak(),
}


def _blur(side: int, kernel: np.ndarray) -> Any:
    return Convolve2D((side, side), kernel / kernel.sum(), offset=(len(kernel) // 2,) * 2)


def radon(side: int, angles: np.ndarray, bins: int, axis: float) -> Any:
    """Project each pixel onto its two nearest bins. The centre of the picture falls on `axis`."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    views = []
    for angle in angles:
        place = columns * np.cos(angle) + rows * np.sin(angle) + axis
        left = np.floor(place)
        shares = np.append(1 - (place - left), place - left)
        hit, pixels = np.append(left, left + 1).astype(int), np.tile(np.arange(side**2), 2)
        seen = (hit >= 0) & (hit < bins)
        views.append(sp.csr_array((shares[seen], (hit[seen], pixels[seen])), (bins, side**2)))
    matrix = sp.vstack(views, format="csr") / side
    transpose = matrix.T.tocsr()
    return pylops.FunctionOperator(matrix.dot, transpose.dot, *matrix.shape)


def k_space_samples(side: int) -> np.ndarray:
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    draws = np.random.default_rng(1).random(radius.shape)
    return np.flatnonzero(draws < 0.1 + np.exp(-12 * radius))


def one_coil(side: int, dtype: Any = complex) -> Any:
    sampling = pylops.Restriction(side**2, k_space_samples(side), dtype=dtype)
    return sampling @ FFT2D((side, side), norm="ortho", engine="scipy", dtype=dtype)


def coil_picture(side: int) -> np.ndarray:
    return photograph("coffee", side, 0) * np.exp(1j * np.linspace(0, 1, side))


def _least_squares(A: Any, x: np.ndarray, level: float, weight: float) -> Problem:
    data = A @ x.ravel() + level * noise(A.shape[0])
    return Problem(A, data, x.shape, weight, truth=x, noise=level)


def _deblurring(blur: str, picture: str, level: float, weight: float, side: int) -> Problem:
    A, x = _blur(side, KERNELS[blur]), photograph(picture, side, 0)
    return replace(_least_squares(A, x, level, weight), blur=Blur(KERNELS[blur]))


def _tomography(angles: np.ndarray, weight: float, side: int) -> Problem:
    bins = int(1.42 * side) + 3
    A, x = radon(side, angles, bins, (bins - 1) / 2), resize(shepp_logan_phantom(), (side, side))
    return replace(_least_squares(A, x, 0.002, weight), lower=0.0)


def _mri(weight: float, side: int) -> Problem:
    problem = _least_squares(one_coil(side), coil_picture(side), 0.01, weight)
    return replace(problem, samples=k_space_samples(side))


def _four_coils(weight: float, side: int) -> Problem:
    """Sample every third line and the centre, through a coil at each corner."""
    rows, columns = np.indices((side, side)) / side
    distances = [np.hypot(rows - a, columns - b) for a in (0, 1) for b in (0, 1)]
    maps = np.array([np.exp(-2 * d**2 + 1j * (k + 2 * d)) for k, d in enumerate(distances)])
    maps /= np.linalg.norm(maps, axis=0)
    lines = (np.arange(side) % 3 == 0) | (abs(np.fft.fftfreq(side)) < 0.04)
    sampling = pylops.Restriction((side, side), np.flatnonzero(lines), axis=0, dtype=complex)
    coil = sampling @ FFT2D((side, side), norm="ortho", engine="scipy")
    A = pylops.VStack([coil @ pylops.Diagonal(gains, dtype=complex) for gains in maps])
    return _least_squares(A, coil_picture(side), 0.01, weight)


def _super_resolution(weight: float, side: int) -> Problem:
    blur = Blur(_gaussian(1.2), np.s_[1::3, 1::3])
    kept = np.arange(side**2).reshape(side, side)[blur.kept].ravel()
    A = pylops.Restriction(side**2, kept) @ _blur(side, blur.kernel)
    return replace(_least_squares(A, photograph("chelsea", side, 0), 0.005, weight), blur=blur)


def _seismic(weight: float, side: int) -> Problem:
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
    return _least_squares(A, x, 0.02, weight)


def _photon_counts(weight: float, side: int) -> Problem:
    blur = Blur(_gaussian(1.5))
    A = _blur(side, blur.kernel)
    x = 100 * photograph("camera", side, 0) + 1
    counts = np.random.default_rng(0).poisson(A @ x.ravel())
    return Problem(A, counts, x.shape, weight, "Poisson", lower=0.0, truth=x, blur=blur)


def _outliers(weight: float, side: int) -> Problem:
    blur = Blur(_gaussian(1.5))
    A = _blur(side, blur.kernel)
    x = photograph("coins", side, 0)
    data = A @ x.ravel() + 0.005 * noise(side**2)
    rng = np.random.default_rng(1)
    data = np.where(rng.random(data.size) < 0.2, rng.random(data.size), data)
    return Problem(A, data, x.shape, weight, "absolute", truth=x, blur=blur)


def _noise_ball(blur: str, picture: str, level: float, radius: float, side: int) -> Problem:
    """Deblur within `radius` times the expected norm of the noise."""
    problem = _deblurring(blur, picture, level, 1.0, side)
    return replace(problem, misfit="ball", radius=radius * level * side)


_FEW_VIEWS = np.linspace(0, np.pi, 30, endpoint=False)
#: Each has a light and a heavy weight. Under a constraint, these are radii instead.
_PAIRS = {
    "gaussian blur": (partial(_deblurring, "Gaussian", "camera", 0.005), 2e-4, 3e-3),
    "motion blur": (partial(_deblurring, "motion", "astronaut", 0.01), 5e-4, 1e-2),
    "few views": (partial(_tomography, _FEW_VIEWS), 3e-5, 5e-4),
    "limited angles": (partial(_tomography, np.linspace(0, 2 * np.pi / 3, 60)), 6e-5, 1e-3),
    "mri": (_mri, 2e-3, 3e-2),
    "super resolution": (_super_resolution, 2e-4, 3e-3),
    "seismic": (_seismic, 3e-3, 3e-2),
    "photon counts": (_photon_counts, 0.02, 0.2),
    "outliers": (_outliers, 0.05, 0.4),
    "known noise": (partial(_noise_ball, "Gaussian", "camera", 0.01), 1.0, 1.5),
    "four coils": (_four_coils, 2e-3, 2e-2),
}
#: Each takes the side of the picture.
NOISE_BALLS: dict[str, Callable[[int], Problem]] = {
    "{} blur of {}, noise {}, radius {}".format(*case): partial(_noise_ball, *case)
    for case in (
        ("Gaussian", "camera", 0.01, 1.0),
        ("Gaussian", "camera", 0.01, 0.97),
        ("narrow", "astronaut", 0.02, 1.0),
        ("wide", "coins", 0.03, 1.0),
        ("motion", "astronaut", 0.01, 1.0),
        ("box", "camera", 0.005, 1.0),
        ("box", "chelsea", 0.05, 1.02),
        ("Gaussian", "coffee", 0.002, 1.1),
    )
}
#: One problem of each kind, and others whose noise, picture or geometry differs. Each has a truth.
KNOWN_TRUTHS: dict[str, Callable[[int], Problem]] = {
    name: partial(build, light) for name, (build, light, _) in _PAIRS.items() if light < 1
} | {
    "box blur, brick": partial(_deblurring, "box", "brick", 0.02, 1.0),
    "wide blur, rocket": partial(_deblurring, "wide", "rocket", 0.002, 1.0),
    "narrow blur, clock": partial(_deblurring, "narrow", "clock", 0.05, 1.0),
    "twelve views": partial(_tomography, np.linspace(0, np.pi, 12, endpoint=False), 1.0),
    "sixty views": partial(_tomography, np.linspace(0, np.pi, 60, endpoint=False), 1.0),
}
PROBLEMS: dict[str, Callable[[int], Problem]] = {
    f"{name}, {label}": partial(build, weight)
    for name, (build, *weights) in _PAIRS.items()
    for label, weight in zip(("light", "heavy"), weights, strict=True)
} | {
    "noise ball, motion": partial(_noise_ball, "motion", "astronaut", 0.01, 1.0),
    "noise ball, narrow": partial(_noise_ball, "narrow", "astronaut", 0.02, 1.0),
}

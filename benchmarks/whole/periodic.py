"""Problems whose ``A'A`` is periodic: blurs that a user wrote with FFTs, and MRI with one coil."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pylops
from scipy import fft
from skimage import data as pictures
from skimage.transform import resize

from ..problems import photograph
from .fft_admm import fft_admm, sampled_admm, transfer
from .oracle import Peer
from .problem import Problem
from .reconstructions import KERNELS, coil_picture, k_space_samples, noise, one_coil


def periodic_blur(kernel: np.ndarray, dims: tuple[int, ...], dtype: Any = float) -> Any:
    """Return the blur as a pair of functions, so that only its products tell what it is."""
    axes = tuple(range(kernel.ndim))
    spectrum = transfer(kernel, dims, dtype)[(...,) + (None,) * (len(dims) - kernel.ndim)]

    def apply(gain: np.ndarray, x: np.ndarray) -> np.ndarray:
        waves = fft.rfftn(x.reshape(dims), axes=axes) * gain
        return fft.irfftn(waves, dims[: kernel.ndim], axes=axes).ravel()

    size = int(np.prod(dims))
    forward, adjoint = partial(apply, spectrum), partial(apply, spectrum.conj())
    return pylops.FunctionOperator(forward, adjoint, size, size, dtype=np.dtype(dtype).name)


def deblurring(
    blur: str, picture: str, colour: bool, weight: float, side: int, single: bool
) -> tuple[Problem, Peer]:
    if colour:
        x = resize(getattr(pictures, picture)() / 255, (side, side), anti_aliasing=False)
    else:
        x = photograph(picture, side, 0)
    kernel, dtype = KERNELS[blur], np.float32 if single else np.float64
    # Both precisions get the same numbers, and so share a reference.
    data = (periodic_blur(kernel, x.shape) @ x.ravel() + 0.01 * noise(x.size)).astype(np.float32)
    problem = Problem(periodic_blur(kernel, x.shape, dtype), data.astype(dtype), x.shape, weight)

    def spectra() -> tuple[np.ndarray, np.ndarray]:
        gain = transfer(kernel, x.shape, np.float32)
        planes = np.moveaxis(problem.data.reshape(side, side, -1), -1, 0)
        return abs(gain) ** 2, gain.conj() * fft.rfft2(np.ascontiguousarray(planes, np.float32))

    return problem, fft_admm(spectra, x.shape, weight, is_complex=False)


def undersampling(weight: float, side: int, single: bool) -> tuple[Problem, Peer]:
    kept, A = k_space_samples(side), one_coil(side)
    data = A @ coil_picture(side).ravel() + 0.01 * noise(2 * kept.size).view(complex)
    data = data.astype(np.complex64)
    problem = Problem(A, data.astype(complex), (side, side), weight, samples=kept)
    if single:
        problem = replace(problem, A=one_coil(side, np.complex64), data=data)

    return problem, sampled_admm(problem)


#: Each takes the side of the picture, and whether the data and the operator are single.
PERIODIC: dict[str, Callable[[int, bool], tuple[Problem, Peer]]] = {
    "grey, Gaussian, light": partial(deblurring, "Gaussian", "camera", False, 3e-4),
    "grey, Gaussian, heavy": partial(deblurring, "Gaussian", "camera", False, 3e-3),
    "grey, motion, light": partial(deblurring, "motion", "astronaut", False, 1e-3),
    "grey, box, heavy": partial(deblurring, "box", "coins", False, 1e-2),
    "colour, Gaussian, light": partial(deblurring, "Gaussian", "astronaut", True, 1e-3),
    "colour, motion, heavy": partial(deblurring, "motion", "coffee", True, 1e-2),
    "one coil, light": partial(undersampling, 3e-3),
    "one coil, heavy": partial(undersampling, 3e-2),
}

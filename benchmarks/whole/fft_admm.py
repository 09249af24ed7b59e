"""The specialist where ``A'A`` is periodic: ADMM with an FFT solve, in single precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from .oracle import Peer
from .problem import Problem

RELAXATION = 1.8
#: Gives the spectra of ``A'A`` and of ``A'data``, with any colours first. It is part of the time.
Spectra = Callable[[], tuple[np.ndarray, np.ndarray]]


def transfer(kernel: np.ndarray, dims: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return the spectrum of a centred kernel, on the grid of its first axes."""
    padded = np.zeros(dims[: kernel.ndim], dtype)
    padded[tuple(map(slice, kernel.shape))] = kernel / kernel.sum()
    return fft.rfftn(np.roll(padded, [-(n // 2) for n in kernel.shape], range(kernel.ndim)))


def laplacian(dims: tuple[int, ...], is_complex: bool) -> np.ndarray:
    """Return the spectrum of the periodic differences, in single precision."""
    across = fft.fftfreq(dims[1]) if is_complex else fft.rfftfreq(dims[1])
    waves = (4 * np.sin(np.pi * f, dtype="f") ** 2 for f in (fft.fftfreq(dims[0]), across))
    return np.add.outer(*waves)


def differences(x: np.ndarray, out: np.ndarray) -> None:
    """Write the periodic differences of a stack of pictures. Flat slices are the fastest."""
    np.subtract(x[:, 1:], x[:, :-1], out=out[0, :, :-1])
    np.subtract(x[:, 0], x[:, -1], out=out[0, :, -1])
    np.subtract(x.ravel()[1:], x.ravel()[:-1], out=out[1].ravel()[:-1])
    np.subtract(x[..., 0], x[..., -1], out=out[1, ..., -1])


def adjoint(field: np.ndarray, out: np.ndarray) -> None:
    np.subtract(field[1].ravel()[:-1], field[1].ravel()[1:], out=out.ravel()[1:])
    np.subtract(field[1, ..., -1], field[1, ..., 0], out=out[..., 0])
    out -= field[0]
    out[:, 1:] += field[0, :, :-1]
    out[:, 0] += field[0, :, -1]


def shares(v: np.ndarray, radius: float, scratch: np.ndarray) -> np.ndarray:
    """Return the factor at each pixel that projects `v` onto the ball of this radius."""
    parts = v.view(np.float32).reshape(-1, v.shape[-2], v.shape[-1] * v.itemsize // 4)
    squares = np.einsum("kij,kij->ij", parts, parts, out=scratch)
    if np.iscomplexobj(v):
        squares = squares[:, ::2] + squares[:, 1::2]
    np.sqrt(squares, out=squares)
    np.maximum(squares, radius, out=squares)
    return np.divide(radius, squares, out=squares)


def fft_admm(spectra: Spectra, dims: tuple[int, ...], weight: float, is_complex: bool) -> Peer:
    """Solve least squares under total variation with no differences across the border.

    The differences are periodic, which keeps the solve diagonal. Those across the border cost
    nothing, so their dual is zero. The state is ``v = z + u``, the split variable plus the scaled
    dual, of which ``u`` is the projection onto a ball.
    """
    forward, inverse = (fft.fft2, fft.ifft2) if is_complex else (fft.rfft2, fft.irfft2)
    rows, columns = dims[:2]

    def answer(x: np.ndarray) -> np.ndarray:
        return np.moveaxis(x, 0, -1) if len(dims) == 3 else x[0]

    def run(steps: tuple[float, ...], niter: int, callback: Any) -> np.ndarray:
        (penalty,) = steps
        normal, back = spectra()
        gain = 1 / (normal + penalty * laplacian(dims, is_complex))
        # The iteration holds x times the relaxation, which saves a pass over the differences.
        offset = (RELAXATION * gain * back).reshape(-1, *gain.shape)
        gain *= RELAXATION * penalty
        x = inverse(back.reshape(offset.shape), (rows, columns))
        v, work = np.empty((2, 2, *x.shape), x.dtype)
        scratch = np.empty((rows, columns * (1 + is_complex)), np.float32)
        differences(x, v)
        for _ in range(niter):
            edges = v[0, :, -1].copy(), v[1, ..., -1].copy()
            v[0, :, -1] = v[1, ..., -1] = 0
            factors = shares(v, weight / penalty, scratch)
            np.multiply(v, 1 - 2 * factors, out=work)
            work[0, :, -1], work[1, ..., -1] = edges
            adjoint(work, x)
            spectrum = forward(x, overwrite_x=True)
            spectrum *= gain
            spectrum += offset
            x = inverse(spectrum, (rows, columns), overwrite_x=True)
            v *= 1 - RELAXATION + RELAXATION * factors
            v[0, :, -1], v[1, ..., -1] = ((1 - RELAXATION) * edge for edge in edges)
            differences(x, work)
            v += work
            if callback:
                callback(answer(x) / RELAXATION)
        return answer(x) / RELAXATION

    return Peer("ADMM", run, (16 * weight,))


def sampled_admm(problem: Problem) -> Peer:
    """Return that peer for samples of an orthonormal FFT."""
    size = problem.A.shape[1]

    def spectra() -> tuple[np.ndarray, np.ndarray]:
        mask, filled = np.zeros(size, np.float32), np.zeros(size, np.complex64)
        mask[problem.samples], filled[problem.samples] = 1, size**0.5 * problem.data
        return mask.reshape(problem.dims), filled.reshape(problem.dims)

    return fft_admm(spectra, problem.dims, problem.weight, is_complex=True)

"""The specialist where ``A'A`` is periodic: ADMM with an FFT solve, in single precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from .oracle import Peer

_RELAXATION = 1.8
#: Gives the spectra of ``A'A`` and of ``A'data``, with any colours first. It is part of the time.
Spectra = Callable[[], tuple[np.ndarray, np.ndarray]]


def _differences(x: np.ndarray, out: np.ndarray) -> None:
    """Write the periodic differences of a stack of pictures. Flat slices are the fastest."""
    np.subtract(x[:, 1:], x[:, :-1], out=out[0, :, :-1])
    np.subtract(x[:, 0], x[:, -1], out=out[0, :, -1])
    np.subtract(x.ravel()[1:], x.ravel()[:-1], out=out[1].ravel()[:-1])
    np.subtract(x[..., 0], x[..., -1], out=out[1, ..., -1])


def _adjoint(field: np.ndarray, out: np.ndarray) -> None:
    np.subtract(field[1].ravel()[:-1], field[1].ravel()[1:], out=out.ravel()[1:])
    np.subtract(field[1, ..., -1], field[1, ..., 0], out=out[..., 0])
    out -= field[0]
    out[:, 1:] += field[0, :, :-1]
    out[:, 0] += field[0, :, -1]


def _shares(v: np.ndarray, radius: float, scratch: np.ndarray) -> np.ndarray:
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
        across = fft.fftfreq(columns) if is_complex else fft.rfftfreq(columns)
        waves = (4 * np.sin(np.pi * f, dtype="f") ** 2 for f in (fft.fftfreq(rows), across))
        gain = 1 / (normal + penalty * np.add.outer(*waves))
        # The iteration holds x times the relaxation, which saves a pass over the differences.
        offset = (_RELAXATION * gain * back).reshape(-1, *gain.shape)
        gain *= _RELAXATION * penalty
        x = inverse(back.reshape(offset.shape), (rows, columns))
        v, work = np.empty((2, 2, *x.shape), x.dtype)
        scratch = np.empty((rows, columns * (1 + is_complex)), np.float32)
        _differences(x, v)
        for _ in range(niter):
            edges = v[0, :, -1].copy(), v[1, ..., -1].copy()
            v[0, :, -1] = v[1, ..., -1] = 0
            shares = _shares(v, weight / penalty, scratch)
            np.multiply(v, 1 - 2 * shares, out=work)
            work[0, :, -1], work[1, ..., -1] = edges
            _adjoint(work, x)
            spectrum = forward(x, overwrite_x=True)
            spectrum *= gain
            spectrum += offset
            x = inverse(spectrum, (rows, columns), overwrite_x=True)
            v *= 1 - _RELAXATION + _RELAXATION * shares
            v[0, :, -1], v[1, ..., -1] = ((1 - _RELAXATION) * edge for edge in edges)
            _differences(x, work)
            v += work
            if callback:
                callback(answer(x) / _RELAXATION)
        return answer(x) / _RELAXATION

    return Peer("ADMM", run, (16 * weight,))

"""Convolutions by the FFT."""

import math

import numpy as np
from scipy import fft

from ..._backends.arrays import EPS, Array, Shape, is_complex, namespace
from ..._backends.transfer import Portable
from .nodes import Node


def _real_if_close(values: Array) -> Array:
    rounding = 100 * max(EPS, np.finfo(values.dtype).eps) * np.abs(values).max()
    return values.real if np.abs(values.imag).max() <= rounding else values


class PaddedConvolution(Node):
    """Multiplication by `spectrum` along `axis`, on a transform of the spectrum's length."""

    def __init__(self, dims: Shape, axis: int, spectrum: Array) -> None:
        self._dims = dims
        self._axis = axis
        self._spectrum = spectrum
        self._portable = Portable(spectrum)
        self._length = spectrum.shape[axis]
        self._padded = (*dims[:axis], self._length, *dims[axis + 1 :])
        self._real = not is_complex(_real_if_close(np.fft.ifft(spectrum, axis=axis)))
        self.shape = (math.prod(self._padded), math.prod(dims))

    def from_spectrum(self, spectrum: Array) -> Array:
        """Return the flat vector of the range that has this transform."""
        return _real_if_close(np.fft.ifft(spectrum, axis=self._axis)).ravel()

    def _filter(self, signal: Array, spectrum: Array) -> Array:
        fft = namespace(signal).fft
        transform = fft.fft(signal, self._length, self._axis)
        output: Array = fft.ifft(spectrum * transform, axis=self._axis)
        return output.real if self._real and not is_complex(signal) else output

    def forward(self, x: Array) -> Array:
        return self._filter(x.reshape(self._dims), self._portable.beside(x)).ravel()

    def adjoint(self, v: Array) -> Array:
        output = self._filter(v.reshape(self._padded), self._portable.beside(v).conj())
        widths = [(0, max(n - m, 0)) for n, m in zip(self._dims, self._padded, strict=True)]
        return namespace(v).pad(output, widths)[tuple(map(slice, self._dims))].ravel()


class FFTConvolution(Node):
    """Convolution of an array that is zero beyond its ends, with the filter transformed once.

    `taps` is real, and has its origin at `origin`.
    """

    def __init__(self, dims: Shape, taps: Array, origin: Shape) -> None:
        self._dims = dims
        self.shape = (math.prod(dims),) * 2
        self._axes = [k for k, n in enumerate(taps.shape) if n > 1 or origin[k]] or [0]
        reaches = [max(abs(o), abs(n - 1 - o)) for o, n in zip(origin, taps.shape, strict=True)]
        self._lengths = [fft.next_fast_len(dims[k] + reaches[k], real=True) for k in self._axes]
        widths = [(0, 0)] * len(dims)
        for k, length in zip(self._axes, self._lengths, strict=True):
            widths[k] = (0, length - taps.shape[k])
        centred = np.roll(np.pad(taps, widths), np.negative(origin), range(len(dims)))
        self._spectrum = fft.rfftn(centred, axes=self._axes)
        self._conjugate = self._spectrum.conj()

    def _filter(self, x: Array, spectrum: Array) -> Array:
        if is_complex(x):
            return self._filter(x.real, spectrum) + 1j * self._filter(x.imag, spectrum)
        transform = fft.rfftn(x.reshape(self._dims), self._lengths, self._axes)
        transform *= spectrum
        output: Array = fft.irfftn(transform, self._lengths, self._axes, overwrite_x=True)
        return output[*map(slice, self._dims)].ravel()

    def forward(self, x: Array) -> Array:
        return self._filter(x, self._spectrum)

    def adjoint(self, v: Array) -> Array:
        return self._filter(v, self._conjugate)

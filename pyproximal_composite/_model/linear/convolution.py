"""Circular convolution of a signal that is first padded with zeros."""

import math

import numpy as np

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

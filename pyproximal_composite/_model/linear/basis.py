"""Orthonormal bases that transform each axis of an array on its own."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..._backends.arrays import Array, Shape, inner, is_complex


def _times(matrix: Array, values: Array, axis: int) -> Array:
    """Apply `matrix` along `axis`, in the precision of `values`."""
    single = np.finfo(values.dtype).bits == 32
    matrix = matrix.astype("fF"[is_complex(matrix)]) if single else matrix
    length = len(matrix)
    if axis == values.ndim - 1:
        return np.reshape(values.reshape(-1, length) @ matrix.T, values.shape)
    before = math.prod(values.shape[:axis])
    return np.reshape(matrix @ values.reshape(before, length, -1), values.shape)


@dataclass(frozen=True, eq=False)
class Basis:
    """Fourier waves along the `periodic` axes, and the columns of `rotations` along others.

    Any further axis is left as it is. Of a real array, only the frequencies that are not negative
    along the last of `periodic` are kept.
    """

    dims: Shape
    is_real: bool
    periodic: Shape = ()
    rotations: dict[int, Array] = field(default_factory=dict)

    @property
    def _halved(self) -> int | None:
        return self.periodic[-1] if self.is_real and self.periodic else None

    @property
    def shape(self) -> Shape:
        """The shape of the coefficients."""
        return tuple(n // 2 + 1 if k == self._halved else n for k, n in enumerate(self.dims))

    def forward(self, x: Array) -> Array:
        """Return the coefficients of `x` as a new array."""
        values = x.reshape(self.dims)
        for axis, vectors in self.rotations.items():
            values = _times(vectors.T.conj(), values, axis)
        if not self.periodic:
            return values if self.rotations else values.copy()
        transform = fft.rfftn if self.is_real else fft.fftn
        return np.asarray(transform(values, axes=self.periodic, norm="ortho"))

    def inverse(self, coefficients: Array) -> Array:
        """Return the flat vector with these `coefficients`, which it may overwrite."""
        values = coefficients
        options = {"norm": "ortho", "overwrite_x": True}
        whole = [axis for axis in self.periodic if axis != self._halved]
        if whole:
            values = fft.ifftn(values, axes=whole, **options)
        if self._halved is not None:
            values = fft.irfft(values, self.dims[self._halved], self._halved, **options)
        for axis, vectors in self.rotations.items():
            values = _times(vectors, values, axis)
        return values.ravel()

    def angles(self, axis: int) -> Array:
        """Return the angular frequencies of a periodic axis, shaped to broadcast."""
        frequencies = fft.rfftfreq if axis == self._halved else fft.fftfreq
        shape = [-1 if k == axis else 1 for k in range(len(self.dims))]
        return np.reshape(2 * np.pi * frequencies(self.dims[axis]), shape)

    @cached_property
    def counts(self) -> Array:
        """For how many frequencies each coefficient stands. It broadcasts against them."""
        if self._halved is None:
            return np.ones(1)
        angles = self.angles(self._halved)
        return np.where(np.isclose(np.sin(angles), 0, atol=1e-12), 1.0, 2.0)

    def norm(self, coefficients: Array) -> float:
        """Return the norm of the vector with these coefficients."""
        moduli = abs(coefficients)
        moduli *= np.sqrt(self.counts, dtype=moduli.dtype)
        return math.sqrt(inner(moduli.ravel(), moduli.ravel()))

    def without(self, axes: list[int]) -> "Basis":
        """Return the basis that leaves these periodic axes as they are."""
        return replace(self, periodic=tuple(k for k in self.periodic if k not in axes))

    def transposed(self, order: list[int]) -> "Basis":
        """Return the basis for arrays whose axes are in this `order`."""
        dims = tuple(self.dims[k] for k in order)
        rotations = {order.index(k): vectors for k, vectors in self.rotations.items()}
        return Basis(dims, self.is_real, tuple(map(order.index, self.periodic)), rotations)

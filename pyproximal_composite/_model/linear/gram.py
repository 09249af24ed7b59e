"""Finding a basis in which ``C'C`` is diagonal, from nothing but its products.

One random product shows along which axes ``C'C`` commutes with a shift. Those get Fourier waves.
Along a short axis it may be a Kronecker factor, whose eigenvectors then serve. One more product
gives the eigenvalues, and they must reproduce the first to rounding.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import EPS, Array, Shape, VectorMap, is_complex
from .basis import Basis

#: A structure that fails a cheap test by more than this part is not read any further. The
#: rounding of single precision passes.
_SCREEN = 3e-6
#: A reading may miss by so many roundings of double precision, or so many times the noise that
#: the operator's own products show.
_ROUNDINGS = 256
_NOISES = 8


class Gram(NamedTuple):
    """``C'C``, over the field of ``x``."""

    basis: Basis
    #: They broadcast against the coefficients.
    eigenvalues: Array
    #: About their absolute error.
    error: float

    def gives(self, probe: Array, output: Array) -> bool:
        """Say whether it still takes a random `probe` to this `output`."""
        image = self.basis.inverse(self.eigenvalues * self.basis.forward(probe))
        return bool(abs(image - output).max() <= _NOISES * self.error * abs(probe).max())

    def diagonal(self) -> Array:
        """Return the squared norms of the columns. They broadcast against ``basis.dims``."""
        shares = self.basis.counts / self.basis.counts.mean()
        values = np.mean(shares * self.eigenvalues, axis=self.basis.periodic, keepdims=True)
        for axis, vectors in self.basis.rotations.items():
            values = np.moveaxis(np.tensordot(abs(vectors) ** 2, values, (1, axis)), 0, axis)
        return np.asarray(values)


def divisors(size: int) -> list[int]:
    small = [k for k in range(1, math.isqrt(size) + 1) if size % k == 0]
    return sorted({*small, *(size // k for k in small)})


def _unfolded(flat: Array, dims: Shape, axis: int) -> Array:
    return flat.reshape(dims).swapaxes(axis, 0).reshape(dims[axis], -1)


def _is_rank_one(matrix: Array) -> bool:
    row, column = np.unravel_index(abs(matrix).argmax(), matrix.shape)
    pivot = matrix[row, column]
    rest = matrix - np.outer(matrix[:, column] / (pivot or 1), matrix[row])
    return bool(abs(rest).max() <= _SCREEN * abs(pivot))


class GramReader:
    """`product` applies ``C'C``, and has taken the random `probe` to `output`."""

    def __init__(self, product: VectorMap, probe: Array, output: Array) -> None:
        self._product = product
        self._probe = probe
        self._output = output
        self._is_real = not is_complex(probe)
        self._largest = float(abs(output).max())
        self._probe_size = float(np.linalg.norm(probe)) / math.sqrt(probe.size)
        self._typical_sum = self._probe_size * float(np.linalg.norm(output))

    def read(self, shapes: list[Shape], most_columns: int) -> Gram | None:
        """Try these `shapes` of ``x``, or search for one. Each column of a factor costs a pair."""
        for dims in shapes or self._guessed_shapes(most_columns):
            periodic = tuple(k for k in range(len(dims)) if self._commutes(dims, k))
            basis = Basis(dims, self._is_real, periodic)
            if gram := self.in_basis(basis):
                return gram
            others = [k for k, length in enumerate(dims) if length > 1 and k not in periodic]
            columns = sum(dims[k] for k in others)
            affordable = 0 < columns <= most_columns and columns < self._probe.size
            if affordable and (rotations := self._eigenvectors(dims, others)):
                return self.in_basis(Basis(dims, self._is_real, periodic, rotations))
        return None

    def _commutes(self, dims: Shape, axis: int) -> bool:
        """Test ``<z, R G z> = <G z, R z>``, for the circular shift ``R`` along `axis`."""
        # A shift by one of two samples is symmetric, and would pass for any G.
        if dims[axis] <= 2:
            return False
        shape = math.prod(dims[:axis]), dims[axis], -1
        real = self._probe.real.dtype
        z, image = (a.view(real).reshape(shape) for a in (self._probe, self._output))

        def shifted_dot(a: Array, b: Array) -> float:
            within = np.einsum("ijk,ijk->", a[:, 1:], b[:, :-1], dtype=float)
            return float(within + np.einsum("ik,ik->", a[:, 0], b[:, -1], dtype=float))

        return abs(shifted_dot(z, image) - shifted_dot(image, z)) <= _SCREEN * self._typical_sum

    def _guessed_shapes(self, most_columns: int) -> Iterator[Shape]:
        """Yield the shape with the longest periodic axes, and then those of two factors."""
        size = self._probe.size
        found: list[int] = []
        for stride in divisors(size):
            inner = math.prod(found)
            lengths = reversed(divisors(size // stride)) if stride % inner == 0 else ()
            periodic = (n for n in lengths if self._commutes((size // n // stride, n, stride), 1))
            if length := next(periodic, None):
                found = [length, stride // inner, *found]
        yield tuple(n for n in (size // math.prod(found), *found) if n > 1)
        splits = [(n, size // n) for n in divisors(size) if n + size // n <= most_columns]
        if splits and not found:
            response = self._product(np.eye(1, size, dtype=self._probe.dtype)[0]).copy()
            yield from (dims for dims in splits if _is_rank_one(response.reshape(dims)))

    def _eigenvectors(self, dims: Shape, axes: list[int]) -> dict[int, Array] | None:
        """Return those of the Kronecker factor on each of `axes`, unless one has none."""
        rotations = {}
        for axis in axes:
            other_dims = (*dims[:axis], 1, *dims[axis + 1 :])
            others = self._probe[: math.prod(other_dims)]
            columns: list[Array] = []
            for unit in np.eye(dims[axis], dtype=others.dtype):
                along = unit.reshape(-1, *[1] * (len(dims) - axis - 1))
                image = self._product((along * others.reshape(other_dims)).ravel())
                image = _unfolded(image, dims, axis)
                if len(columns) < 2 and not _is_rank_one(image):
                    return None
                columns.append(image @ _unfolded(others, other_dims, axis)[0].conj())
            factor = np.array(columns, np.result_type(others, float)).T
            rotations[axis] = np.linalg.eigh(factor + factor.T.conj())[1]
        return rotations

    @cached_property
    def _noise(self) -> float:
        """How far rounding moves a product. An operator may compute partly in single precision."""
        return float(abs(self._product(0.7 * self._probe) / 0.7 - self._output).max())

    def in_basis(self, basis: Basis) -> Gram | None:
        """Return the eigenvalues in this basis, if ``C'C`` is diagonal there."""
        coefficients = basis.forward(self._probe)
        gains = basis.forward(self._output)
        gains *= coefficients.conj()
        limit = _SCREEN * gains.real.max()
        if gains.real.min() < -limit or abs(gains.imag).max() > limit:
            return None
        gains[...] = 1
        eigenvalues = np.maximum(basis.forward(self._product(basis.inverse(gains))).real, 0)
        del gains
        coefficients *= eigenvalues
        defect = float(abs(basis.inverse(coefficients) - self._output).max())
        if not (defect <= _ROUNDINGS * EPS * self._largest or defect <= _NOISES * self._noise):
            return None
        error = defect / self._probe_size + float(np.spacing(eigenvalues.max()))

        def without_repeats(values: Array, axis: int) -> Array:
            first = values.take([0], axis)
            return first if abs(values - first).max() <= _NOISES * error else values

        return Gram(basis, reduce(without_repeats, basis.periodic, eigenvalues), error)

"""Operators that move entries along and between the axes of an array."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, Shape, namespace
from .coefficients import constant
from .nodes import Node
from .taps import Shifts, Traced, strides_of


class _OnAxes(Node):
    explicit = True

    def __init__(self, dims: Shape, *settings: int) -> None:
        self._dims = dims
        self._settings = settings
        self.shape = (math.prod(dims),) * 2

    def grids(self) -> Iterator[Shape]:
        yield self._dims


class _Permutation(_OnAxes):
    def matrix(self) -> Matrix:
        rows = np.arange(self.shape[0] + 1)
        return sp.csr_array((np.ones(self.shape[0]), self.forward(rows[:-1]), rows), self.shape)

    def reached_from(self, columns: Array) -> Array:
        return self.forward(columns)


class Roll(_Permutation):
    """``Roll(dims, axis, shift)``."""

    def forward(self, x: Array) -> Array:
        axis, shift = self._settings
        return namespace(x).roll(x.reshape(self._dims), shift, axis).ravel()

    def adjoint(self, v: Array) -> Array:
        axis, shift = self._settings
        return namespace(v).roll(v.reshape(self._dims), -shift, axis).ravel()

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        axis, shift = self._settings
        ndim = len(self._dims)
        step = shift if adjoint else -shift
        length = self._dims[axis]
        if abs(step) > length // 2:
            step = (step + length // 2) % length - length // 2
        offset = tuple(step * (k == axis) for k in range(ndim))
        return vector.shifted(Shifts(self._dims, {offset: constant(1.0, ndim)}))


class Transpose(_Permutation):
    """``Transpose(dims, *axes)``."""

    def _direction(self, adjoint: bool) -> tuple[Shape, Shape]:
        """Return the shape of the input, and the order of its axes in the output."""
        if not adjoint:
            return self._dims, self._settings
        return tuple(self._dims[k] for k in self._settings), tuple(
            np.argsort(self._settings).tolist()
        )

    def forward(self, x: Array) -> Array:
        return x.reshape(self._dims).transpose(self._settings).ravel()

    def adjoint(self, v: Array) -> Array:
        dims, axes = self._direction(adjoint=True)
        return v.reshape(dims).transpose(axes).ravel()

    def grids(self) -> Iterator[Shape]:
        yield from (self._direction(adjoint)[0] for adjoint in (False, True))

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        dims, axes = self._direction(adjoint)
        strides = strides_of(tuple(dims[k] for k in axes))
        return vector.reshaped(dims, tuple(strides[axes.index(k)] for k in range(len(dims))))


class SumOfBlocks(_OnAxes):
    """The sum over the first axis of `dims`."""

    def __init__(self, dims: Shape) -> None:
        super().__init__(dims)
        self.shape = (math.prod(dims[1:]), math.prod(dims))

    def forward(self, x: Array) -> Array:
        total: Array = x.reshape(self._dims[0], -1).sum(axis=0)
        return total

    def adjoint(self, v: Array) -> Array:
        return namespace(v).tile(v, self._dims[0])

    def matrix(self) -> Matrix:
        return sp.hstack([sp.eye_array(self.shape[0])] * self._dims[0], format="csr")

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        size = self.shape[0]
        starts = range(0, self.shape[1], size)
        parts = (vector.moved(at) if adjoint else vector.between(at, at + size) for at in starts)
        return vector.summed(item for part in parts for item in part.fields.items())

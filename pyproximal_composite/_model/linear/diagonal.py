"""Multiplication entry by entry."""

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix
from ..._backends.transfer import Portable
from .nodes import Node
from .taps import Traced


class Diagonal(Node):
    """`weights` is a flat NumPy array that nobody else writes to."""

    explicit = True

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self.shape = (weights.size, weights.size)
        self._forward = Portable(weights)
        self._adjoint = Portable(weights.conj())

    def forward(self, x: Array) -> Array:
        return self._forward.beside(x) * x

    def adjoint(self, v: Array) -> Array:
        return self._adjoint.beside(v) * v

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        weights = self._weights.conj() if adjoint else self._weights
        return vector.times(weights.astype(np.result_type(weights, float), copy=False))

    def matrix(self) -> Matrix:
        return sp.diags_array(self._weights, format="csr")

    def reached_from(self, columns: Array) -> Array:
        return columns

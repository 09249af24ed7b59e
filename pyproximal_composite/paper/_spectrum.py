"""The ends of the spectrum of ``E = CC'``, accurately."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._backends.arrays import Array, columns_of, namespace
from .._backends.space import SERIAL
from .._model.linear.map import LinearMap
from .._reading.accepted import OperatorLike
from .._reading.operators import read_operator

_DENSE_ROWS = 1000


def _product(linear: LinearMap, v: Array) -> Array:
    return linear.forward(linear.adjoint(v.astype(linear.range_dtype))).copy()


def dense_gram(linear: LinearMap) -> Array:
    if linear.range_dtype != linear.dtype:
        raise ValueError("C is complex, so y must be complex too for CC' to be a matrix")
    return columns_of(lambda v: _product(linear, v), linear.node.shape[0])


def gram_range(C: OperatorLike, definite: bool = False) -> tuple[float, float]:
    """Return the smallest and the largest eigenvalue. `definite` demands that both be positive."""
    node = read_operator(C, "C")
    rows, columns = node.shape
    linear = LinearMap(node, namespace(0.0), np.dtype(float), SERIAL, "C")
    linear.examine()
    if linear.range_dtype.kind == "c":
        linear = LinearMap(node, linear.xp, np.dtype(complex), SERIAL, "C", complex_range=True)
    if rows <= _DENSE_ROWS:
        smallest, largest = np.linalg.eigvalsh(dense_gram(linear))[[0, -1]]
    else:
        start = np.random.default_rng(0).standard_normal(rows)

        def top(shift: float, sign: float) -> float:
            def product(v: Array) -> Array:
                return shift * v + sign * _product(linear, v)

            operator = LinearOperator((rows, rows), product, dtype=linear.dtype)
            return float(eigsh(operator, 1, which="LA", v0=start, ncv=40, tol=1e-9)[0][0])

        largest = top(0.0, 1.0)
        singular = rows > columns or linear.stencil is not None
        smallest = 0.0 if singular else 2 * largest - top(2 * largest, -1.0)
    resolution = 10 * rows * linear.precision if rows <= _DENSE_ROWS else 1e-8
    if smallest <= resolution * largest:
        smallest = 0.0
    if definite and smallest == 0:
        raise ValueError("E = CC' is not positive definite, so no step gives a linear rate")
    return float(smallest), float(largest)

"""Solving ``(I + t A) z = a`` for a monotone linear ``A``."""

import weakref
from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ..._backends.arrays import EPS, Array, Matrix, VectorMap, epsilon, inner, is_complex
from ..._backends.transfer import to_numpy
from .banded import band_solver, is_positive_definite
from .nodes import Node
from .probing import DEFECT_LIMIT

_KEPT_FACTORS = 4
#: SuperLU raises any of these when a matrix is too large for it.
_SUPERLU_ERRORS = (RuntimeError, MemoryError, SystemError, ValueError, OverflowError)


def _is_monotone(matrix: Matrix) -> bool | None:
    """Decide, or return None if the matrix is too large for that."""
    slack = 8 * epsilon(matrix.dtype) * float(abs(matrix).sum(axis=1).max())
    matrix = matrix.astype(np.result_type(matrix.dtype, float))
    hermitian = (matrix + matrix.T.conj()) / 2
    if not sp.issparse(matrix):
        return bool(np.linalg.eigvalsh(hermitian)[0] >= -slack)
    diagonal = hermitian.diagonal().real
    if np.all(2 * diagonal - abs(hermitian).sum(axis=1) >= -slack):
        return True
    shifted = sp.csc_array(hermitian + slack * sp.eye_array(matrix.shape[0]))
    try:
        # Without row exchanges the pivots have the signs of the eigenvalues.
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except _SUPERLU_ERRORS as error:
        # A zero pivot is evidence against the matrix, but a lack of room is none.
        return False if "singular" in str(error) else is_positive_definite(shifted)
    unpivoted = np.array_equal(factors.perm_r, factors.perm_c)
    return unpivoted and bool(np.all(factors.U.diagonal().real > 0))


class ShiftedSolver:
    """Keeps LU factors for the last few steps if ``A`` is a matrix, and otherwise uses GMRES."""

    def __init__(self, node: Node, name: str) -> None:
        if node.shape[0] != node.shape[1]:
            raise ValueError(f"{name} must be square, got shape {node.shape}")
        self.node = node
        self._name = name
        matrix = node.matrix()
        if matrix is not None:
            matrix = sp.csr_array(matrix) if sp.issparse(matrix) else matrix
            matrix = matrix.astype(float) if matrix.dtype.kind in "biu" else matrix
            if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
                raise ValueError(f"{name} is not finite: it holds NaN or inf")
            if _is_monotone(matrix) is False:
                raise self._not_monotone()
        self.matrix: Matrix = matrix

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @cached_property
    def _factors(self) -> Callable[[float], VectorMap]:
        # A bound method would tie the factors into a cycle, and keep them alive.
        return lru_cache(_KEPT_FACTORS)(partial(ShiftedSolver._factor, weakref.proxy(self)))

    def _not_monotone(self) -> ValueError:
        return ValueError(f"{self._name} is not monotone: A + A' is not positive semidefinite")

    def solve(self, a: Array, t: float) -> Array:
        """Return ``z`` as a NumPy array, whatever the library of `a`."""
        a = to_numpy(a)
        if self.matrix is None:
            return self._iterate(self.node.forward, t, a)
        solve = self._factors(t)
        if is_complex(a) and not is_complex(self.matrix):
            return solve(a.real) + 1j * solve(a.imag)
        return solve(a)

    def _factor(self, t: float) -> VectorMap:
        size = self.node.shape[0]
        scaled = t * self.matrix.astype(np.result_type(self.matrix.dtype, float))
        if sp.issparse(scaled):
            shifted = sp.csc_array(sp.eye_array(size) + scaled)
            try:
                return partial(splu(shifted).solve)
            except _SUPERLU_ERRORS:
                return band_solver(shifted) or partial(self._iterate, self.matrix.dot, t)
        return partial(lu_solve, lu_factor(np.eye(size) + scaled), check_finite=False)

    def _iterate(self, product: VectorMap, t: float, a: Array) -> Array:
        if not np.isfinite(a).all():
            return a
        image = product(a)
        a = a.astype(np.result_type(a, image, float))
        shifted = LinearOperator(self.node.shape, lambda z: z + t * product(z), dtype=a.dtype)
        # The attainable residual grows with the size of t A.
        attainable = epsilon(image.dtype) * np.linalg.norm(
            a + t * image
        ) + 30 * EPS * np.linalg.norm(a)
        z, _ = gmres(shifted, a, rtol=0.0, atol=attainable, restart=60, maxiter=50)
        image = product(z)
        if inner(z, image) < -DEFECT_LIMIT * np.sqrt(inner(z, z) * inner(image, image)):
            raise self._not_monotone()
        if np.linalg.norm(z + t * image - a) > 1e3 * attainable:
            raise ValueError(
                f"GMRES could not invert I + tau A for {self._name}: check that it is "
                "monotone, or pass it as a matrix"
            )
        return np.asarray(z)

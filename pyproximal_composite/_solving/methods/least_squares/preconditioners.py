"""Matrices ``M`` that are easy to invert, and no smaller than the Hessian ``H``."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import EPS, Array, Matrix, Values, VectorMap, columns_of
from ...._model.linear.map import LinearMap
from ... import costs
from ...spectra import Spectra, Spectrum
from ..matrices import READABLE_ENTRIES, is_long_row, real_matrix, real_view
from ..newton.factor import FILL_LIMIT, Ordering, dense_cholesky
from .squares import Square

#: A factor may meet a singular matrix, so its diagonal is raised by these parts of the norm:
#: for the rows that are factored, and for the dense rows beside them. Suite: whole-linear.
_RIDGE = 1e-12
_RIDGE_OF_DENSE_ROWS = 1e-13
#: The worst eigenvalue of a basis is off by so many times their usual error. Suite: whole-linear.
_ERRORS = 4
#: Eigenvalues stand in for an operator if their error is below this part of the least of ``M``.
_FAITHFUL = 1e-2


@dataclass
class Preconditioner:
    solve: VectorMap
    #: Lower bounds on the eigenvalues of ``H`` and of ``M^-1 H``. They are 0 if unknown.
    least: float
    accuracy: float = 0.0
    #: The squares whose Hessian `product` applies, without their operators.
    replaced: list[int] = field(default_factory=list)
    product: VectorMap = np.zeros_like
    #: Whether a factor could still do better.
    is_provisional: bool = False
    #: The trace of the inverse of a Lanczos matrix, at its largest in any solve so far. It is at
    #: least 1 over the least Ritz value of ``M^-1 H``.
    slowness: float = 1.0


def _least_weight(squares: list[Square]) -> float:
    return sum(float(np.min(square.weight)) for square in squares)


def by_scaling(squares: list[Square], blocks: int) -> Preconditioner:
    largest = sum(square.curvature for square in squares) or 1.0
    return Preconditioner(
        lambda g: g / largest, _least_weight(squares[blocks:]), is_provisional=True
    )


def by_basis(squares: list[Square], spectra: Spectra) -> Preconditioner:
    basis = spectra.basis
    on_x = squares[len(spectra.blocks) :]
    upper: Values = sum(square.curvature for square in on_x)
    lower: Values = _least_weight(on_x)
    known: dict[int, tuple[Values, float]] = {}
    for k, spectrum in enumerate(spectra.blocks):
        spectrum = spectrum or Spectrum(squares[k].map.norm ** 2, is_exact=False)
        eigenvalues = spectrum.eigenvalues
        error = _ERRORS * max(spectrum.error, EPS * float(np.max(eigenvalues)))
        lightest = float(np.min(squares[k].weight))
        heaviest = float(np.max(squares[k].weight))
        upper = upper + heaviest * (eigenvalues + error)
        if spectrum.is_exact:
            lower = lower + lightest * np.maximum(eigenvalues - error, 0)
        if spectrum.is_exact and lightest == heaviest:
            known[k] = heaviest * eigenvalues, heaviest * error
    is_exact = len(known) == len(spectra.blocks) and all(np.ptp(s.weight) == 0 for s in on_x)
    faithful = [k for k, (_, error) in known.items() if error <= _FAITHFUL * np.min(upper)]
    # An exact basis takes so few steps that they may as well use the true products.
    replaced = [] if is_exact else faithful
    diagonal = sum(known[k][0] for k in replaced)
    return Preconditioner(
        lambda g: basis.inverse(basis.forward(g) / upper),
        float(np.min(lower)),
        float(np.min(lower / upper)) if is_exact else 0.0,
        replaced,
        (lambda p: basis.inverse(basis.forward(p) * diagonal)) if replaced else np.zeros_like,
        is_provisional=not is_exact,
    )


def _matrix(linear: LinearMap) -> Matrix:
    """Return the real matrix. A wide operator takes fewer products if it is read by rows."""
    rows, columns = linear.node.shape
    if linear.matrix is not None or rows >= columns:
        return real_matrix(linear)
    image = linear.range_dtype
    count = rows * (1 + (image.kind == "c"))
    return columns_of(lambda v: real_view(linear.adjoint(v.view(image))), count).T


class Rows:
    """The weighted rows ``R``, with ``H = R'R``. The long ones are `dense`, the rest `sparse`."""

    def __init__(self, squares: list[Square]) -> None:
        self._dtype = squares[0].map.dtype
        sparse, dense = [], []
        for square in squares:
            matrix = _matrix(square.map)
            count = square.map.node.shape[0]
            roots = np.broadcast_to(np.sqrt(square.weight), count).repeat(matrix.shape[0] // count)
            matrix = sp.diags_array(roots) @ matrix
            self._size = matrix.shape[1]
            is_long = is_long_row(np.ravel((matrix != 0).sum(axis=1)), self._size)
            sparse.append(sp.csr_array(matrix[~is_long]))
            dense.append(matrix[is_long].toarray() if sp.issparse(matrix) else matrix[is_long])
        self._sparse = sp.vstack(sparse, format="csr")
        self._dense = np.vstack(dense)
        self._gram = self._sparse.T @ self._sparse

    @staticmethod
    def time(squares: list[Square], step_time: float) -> float:
        """Return the nanoseconds that the constructor and `flops` take."""
        products = entries = dense = 0.0
        for linear in (square.map for square in squares):
            rows, columns = linear.node.shape
            if sp.issparse(linear.matrix):
                lengths = np.diff(sp.csr_array(linear.matrix).indptr).astype(float)
                entries += np.where(is_long_row(lengths, columns), columns, lengths**2).sum()
            else:
                dense += rows * columns
                products += min(rows, columns) if linear.matrix is None else 0
        if entries + dense > (READABLE_ENTRIES if products else FILL_LIMIT):
            return math.inf
        return products * step_time / 2 + costs.GRAM_ENTRY * (entries + costs.DENSE_ENTRY * dense)

    @cached_property
    def _ordering(self) -> Ordering | None:
        """That of the sparse part, or None if all of ``H`` is factored as a dense matrix."""
        return Ordering(self._size, self._gram) if 2 * len(self._dense) < self._size else None

    @property
    def flops(self) -> float:
        size = float(self._size)
        count = len(self._dense)
        if self._ordering is None:
            return size**2 * (count + size / 3) if size**2 <= FILL_LIMIT else math.inf
        each_row = 4 * math.sqrt(size * self._ordering.flops) + 2 * size * count
        return self._ordering.flops + count * each_row

    def factored(self, least: float) -> Preconditioner:
        """Raises `LinAlgError` if that fails."""
        dense = self._dense
        moduli = abs(dense)
        own = _RIDGE if self._ordering is None else _RIDGE_OF_DENSE_ROWS
        sums = _RIDGE * abs(self._gram).sum(axis=1) + own * (moduli.sum(axis=1) @ moduli)
        # A ridge for each column would magnify the columns that hold only rounding noise.
        ridge = float(sums.max()) or 1.0
        if self._ordering is None:
            solve = dense_cholesky(
                dense.T @ dense + self._gram.toarray() + ridge * np.eye(self._size)
            )
        else:
            solve = self._ordering.factor(self._ordering.pack(self._gram, True), ridge, True)
            solve = _with_dense_rows(solve, dense) if len(dense) else solve
        dtype = self._dtype
        return Preconditioner(lambda g: solve(real_view(g)).view(dtype), least)


def _with_dense_rows(solve: VectorMap, rows: Array) -> VectorMap:
    """Add ``rows' rows`` to the matrix that `solve` inverts, by Woodbury's formula."""
    responses = np.array([solve(row) for row in rows])
    small = dense_cholesky(np.eye(len(rows)) + responses @ rows.T)
    return lambda g: solve(g) - small(responses @ g) @ responses

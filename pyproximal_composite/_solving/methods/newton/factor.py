"""Ordering and factoring a sparse symmetric pattern, with its fill known beforehand."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ...._backends.arrays import Array, Matrix
from ...._backends.compilation import has_numba
from ...._model.linear.banded import pack_band

Solve = Callable[[Array], Array]

#: Entries that a factor may have, beyond a narrow band.
FILL_LIMIT = 60_000_000
NARROW = 16
_COMPILED_WIDTH = 6
_COMPILED_SIZE = 5000


def dense_cholesky(matrix: Array) -> Solve:
    """Factor a symmetric C-ordered matrix in place, from its upper triangle."""
    factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise LinAlgError
    return lambda right: lapack.dpotrs(factor, right, lower=1)[0]


def _compiled_cholesky(band: Array, diagonal: Array, width: int) -> Solve:
    from .band_kernels import band_kernels

    kernels = band_kernels(width)
    factor = np.empty(band.shape)
    if not kernels.factor(band, np.array(diagonal, float), factor):
        raise LinAlgError
    return lambda right: kernels.solve(factor, right)


def ones_at(matrix: Matrix) -> Matrix:
    """Return the pattern of a sparse matrix. Unlike ``abs``, this does not sort its indices."""
    matrix = sp.csr_array(matrix)
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _widths(pattern: Matrix, position: Array | None) -> Array:
    """Return how far each row reaches to the left of the diagonal, which must be stored."""
    columns = pattern.indices if position is None else position[pattern.indices]
    rows = np.arange(pattern.shape[0]) if position is None else position
    return rows - np.minimum.reduceat(columns, pattern.indptr[:-1])


class Ordering:
    """LAPACK's band routines after reverse Cuthill-McKee, or SuperLU if the band is ragged.

    Attributes
    ----------
    flops : float
        Work of a factorisation, in operations at the speed of dense algebra; infinite if the
        fill is too large.
    """

    def __init__(self, size: int, pattern: Matrix | int) -> None:
        """`pattern` may be just the width of a narrow band."""
        self.size = size
        self._order: Array | slice = slice(None)
        self._position: Array | None = None
        if isinstance(pattern, int):
            self.width = pattern
            self.banded = True
            self.flops = size * float(pattern) ** 2
            return
        pattern = ones_at(pattern) + sp.eye_array(size, format="csr")
        widths = _widths(pattern, None)
        if widths.max() > NARROW:
            order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
            position = np.argsort(order)
            reordered = _widths(pattern, position)
            if reordered.max() <= NARROW or reordered.sum() < widths.sum():
                self._order = order
                self._position = position
                widths = reordered
        self.width = int(widths.max())
        band = size * float(self.width) ** 2
        envelope = float(np.sum(widths.astype(float) ** 2))
        # The envelope bounds the fill; SuperLU's own ordering seldom does worse.
        ragged = 10 * envelope + 5e4 * size
        self.banded = self.width <= NARROW or (size * self.width <= FILL_LIMIT and band <= ragged)
        self.flops = band if self.banded else ragged if widths.sum() <= FILL_LIMIT else np.inf

    @property
    def is_compiled(self) -> bool:
        """Whether it is a band so long and narrow that our kernels pay for their compilation."""
        return 0 < self.width <= _COMPILED_WIDTH and self.size >= _COMPILED_SIZE and has_numba()

    @property
    def is_natural(self) -> bool:
        return self._position is None

    def pack(self, matrix: Matrix, definite: bool) -> Matrix:
        """Put `matrix`, which lies within the pattern, in the storage that `factor` takes."""
        if not self.banded:
            return sp.csc_array(matrix)
        entries = matrix.tocoo()
        rows = entries.row
        columns = entries.col
        values = entries.data
        if self._position is not None:
            rows = self._position[rows]
            columns = self._position[columns]
        if definite:
            lower = rows >= columns
            rows = rows[lower]
            columns = columns[lower]
            values = values[lower]
        above = 0 if definite else 2 * self.width
        return pack_band(
            rows, columns, values.astype(float, copy=False), self.size, above, self.width
        )

    def factor(self, packed: Matrix, diagonal: Array | float, definite: bool) -> Solve:
        """Factor the packed matrix plus `diagonal`. Raises `LinAlgError` if that fails."""
        diagonal = np.broadcast_to(diagonal, self.size)
        if not self.banded:
            matrix = sp.csc_array(packed + sp.diags_array(diagonal))
            pivoting = 0.0 if definite else 0.1
            options = {"SymmetricMode": True}
            try:
                solve: Solve = splu(matrix, "MMD_AT_PLUS_A", pivoting, options=options).solve
                return solve
            except RuntimeError as error:
                raise LinAlgError from error
        if definite and self.is_compiled:
            return self._in_order(_compiled_cholesky(packed.T, diagonal[self._order], self.width))
        band = packed.copy(order="F")
        width = self.width
        band[0 if definite else 2 * width] += diagonal[self._order]
        if not definite:
            band, pivots, failed = lapack.dgbtrf(band, width, width, overwrite_ab=1)
            solve = lambda right: lapack.dgbtrs(band, width, width, right, pivots)[0]  # noqa: E731
        elif width == 1:
            main, off, failed = lapack.dpttrf(band[0], band[1, :-1])
            solve = lambda right: lapack.dpttrs(main, off, right)[0]  # noqa: E731
        else:
            band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            solve = lambda right: lapack.dpbtrs(band, right, lower=1)[0]  # noqa: E731
        if failed:
            raise LinAlgError
        return self._in_order(solve)

    def _in_order(self, solve: Solve) -> Solve:
        if self._position is None:
            return solve
        return lambda right: solve(right[self._order])[self._position]

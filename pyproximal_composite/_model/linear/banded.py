"""LAPACK's band routines, for sparse matrices that are too large for SuperLU."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from ..._backends.arrays import Array, Matrix, VectorMap

#: The most entries that a band may take, which is 2 GB in double precision.
_LARGEST = 2**28


def pack_band(
    rows: Array, columns: Array, values: Array, size: int, above: int, below: int
) -> Array:
    """Return LAPACK's storage of a band, with room for this many diagonals on each side."""
    band = np.zeros((above + below + 1, size), values.dtype, order="F")
    band[above + rows - columns, columns] = values
    return band


def _band(matrix: Matrix, room_for_pivoting: bool) -> tuple[Array, int] | None:
    """Return the band as LAPACK stores it and its width, or None if it is too large."""
    entries = sp.coo_array(matrix)
    entries.sum_duplicates()
    offsets = entries.row.astype(np.intp) - entries.col
    bandwidth = int(np.abs(offsets).max(initial=0))
    above = bandwidth * (1 + room_for_pivoting)
    size = matrix.shape[0]
    if (above + bandwidth + 1) * size > _LARGEST:
        return None
    return pack_band(entries.row, entries.col, entries.data, size, above, bandwidth), bandwidth


def is_positive_definite(hermitian: Matrix) -> bool | None:
    """Decide by Cholesky's factorisation, or return None if the band is too wide."""
    if (stored := _band(hermitian, room_for_pivoting=False)) is None:
        return None
    band, bandwidth = stored
    return bool(get_lapack_funcs("pbtrf", [band])(band[: bandwidth + 1])[1] == 0)


def band_solver(matrix: Matrix) -> VectorMap | None:
    """Return what applies the inverse, or None if the band is too wide or a pivot is zero."""
    if (stored := _band(matrix, room_for_pivoting=True)) is None:
        return None
    band, bandwidth = stored
    factor, solve = get_lapack_funcs(["gbtrf", "gbtrs"], [band])
    factors, pivots, failure = factor(band, bandwidth, bandwidth, overwrite_ab=True)
    return None if failure else lambda a: solve(factors, bandwidth, bandwidth, a, pivots)[0]

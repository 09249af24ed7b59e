"""Operators as real matrices, for the methods that factor them."""

import math

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, Matrix, columns_of, is_complex
from ..._backends.space import SERIAL
from ..._model.formulation import Block
from ..._model.linear.map import LinearMap
from .base import require

#: A minimisation may read a matrix-free operator of so many entries, column by column.
READABLE_ENTRIES = 2**23
#: Beyond this size the factor of a grid with several axes is not worth even estimating.
_LARGEST_GRID = 2**18

length = SERIAL.norm


def real_view(a: Array) -> Array:
    """Return the real and the imaginary part of each entry, side by side."""
    return np.ascontiguousarray(a).view(float) if is_complex(a) else a


def mixed_signs(size: int) -> Array:
    """Return a fixed vector with both smooth and rough parts, to stand in for rounding errors."""
    signs: Array = np.sin(np.arange(size) ** 2.0) + 0.5
    return signs


def is_long_row(entries: Array, columns: int) -> Array:
    """Mark the rows that have enough `entries` to fill a sparse factor."""
    return entries > 4 * math.sqrt(columns)


def require_matrix(block: Block, most_entries: int) -> None:
    """Require an operator that is a matrix, or that can be read column by column."""
    linear = block.map
    rows, columns = linear.node.shape
    axes = {d.axis for d in linear.stencil.differences} if linear.stencil else set()
    require(len(axes) < 2 or rows <= _LARGEST_GRID, "a smaller grid, whose factor would fit")
    if linear.matrix is None:
        tiny = max(rows, columns) * columns <= most_entries and linear.check_adjoint
        require(tiny, "a C that is a matrix, built of derivatives and shifts, or tiny")
        block.examine()


def real_matrix(linear: LinearMap) -> Matrix:
    """Return the matrix that takes the `real_view` of ``x`` to that of its product."""
    matrix = linear.matrix
    domain, width = (complex, 2) if linear.dtype.kind == "c" else (float, 1)
    if matrix is None:
        columns = width * linear.node.shape[1]
        matrix = columns_of(lambda x: real_view(linear.forward(x.view(domain))), columns)
    elif linear.range_dtype.kind == "c":
        kron = sp.kron if sp.issparse(matrix) else np.kron
        real = kron(matrix.real, np.eye(2)[:, :width])
        turn = np.array([[0.0, -1.0], [1.0, 0.0]])[:, :width]
        matrix = real + kron(matrix.imag, turn) if is_complex(matrix) else real
    elif is_complex(matrix):
        matrix = matrix.real
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise linear.not_finite()
    return matrix.astype(float, copy=False)

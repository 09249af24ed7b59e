"""Reading the sparse matrix of an operator from a few of its products.

A comb is a vector with an impulse at every `period`-th entry. If no row has two entries that are a
multiple of the period apart, the response to a comb holds at most one entry of each row. A second
comb, whose teeth grow along it, tells which tooth that entry belongs to. Nothing is assumed of the
layout of the output.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import EPS, Array, DType, Matrix, epsilon, inner
from ..._backends.space import SERIAL
from .nodes import Node, Stored
from .saved_product import SavedProduct, positive_probe

#: What the shortest stencil takes, with its survey and its checks.
FEWEST_PRODUCTS = 8
#: An operator is not local if an impulse reaches more rows, or they have more columns together.
_MOST_ROWS = 256
_MOST_COLUMNS = 1024
#: A sum that cancels, or a product by FFT, leaves up to this many roundings in place of a zero.
NOISE = 64
#: The second impulse lies this far along the vector, which misses the borders of most grids.
_INSIDE = 0.4871
#: The least height of a growing tooth. Irrational heights reveal rounding to float32.
_HEIGHT = math.pi / 3


class _NotSparse(Exception):
    pass


class Reading(NamedTuple):
    matrix: Matrix
    #: The product that confirmed it.
    saved: SavedProduct


def _precision(output: Array) -> float:
    """Return the rounding unit of a product. Some operators round to single, and widen again."""
    if epsilon(output.dtype) > EPS:
        return epsilon(output.dtype)
    sample = output[:: max(output.size // 251, 1)].real
    is_single = sample.any() and (sample == sample.astype(np.float32)).all()
    return epsilon(np.dtype(np.float32)) if is_single else EPS


def _product(node: Node, x: Array, adjoint: bool = False) -> Array:
    output = node.adjoint(x) if adjoint else node.forward(x)
    if output.shape != (node.shape[adjoint],) or output.dtype.kind not in "fc":
        raise _NotSparse
    return output


def _uneven(size: int) -> Array:
    """Return positive weights that no stencil is likely to cancel."""
    weights: Array = 1.5 + np.cos(2.4 * np.arange(size))
    return weights


class _Reader:
    def __init__(self, node: Node, dtype: DType) -> None:
        self._node = node
        self._dtype = np.result_type(dtype, float)
        #: Whether the products have noise everywhere, as those of an FFT do.
        self._is_noisy = False
        #: How far apart two entries of one row may be.
        self._distances: set[int] = set()

    def _support(self, output: Array, most: int) -> Array:
        """Return the places of the entries that are more than noise."""
        places = np.flatnonzero(output != 0)
        moduli = np.abs(output[places])
        largest = moduli.max(initial=0)
        if not math.isfinite(largest):
            raise _NotSparse
        if places.size > most:
            self._is_noisy = True
            places = places[moduli > NOISE * epsilon(output.dtype) * largest]
        if places.size > most:
            raise _NotSparse
        return places

    def _columns_of(self, rows: Array) -> tuple[Array, Array]:
        """Return the columns that these rows have, and the product that showed them."""
        v = np.zeros(self._node.shape[0])
        v[rows] = _uneven(rows.size)
        back = _product(self._node, v, adjoint=True)
        return self._support(back, _MOST_COLUMNS), back

    def survey(self, unless_tight: bool) -> None:
        """Find the distances around an inner entry, and around a corner with its border rules."""
        node = self._node
        size = node.shape[1]
        spots = np.array([0, int(_INSIDE * size)])
        impulses = np.zeros(size)
        impulses[spots] = 1.0, 1.3
        rows = self._support(_product(node, impulses), _MOST_ROWS)
        columns, back = self._columns_of(rows)
        apart = np.abs(columns[:, None] - spots)
        nearest = np.minimum(apart, size - apart).argmin(axis=1)
        self._distances.update(apart[np.arange(columns.size), nearest].tolist())
        if unless_tight and node.shape[0] <= size and rows.size:
            again = _product(node, back)
            weights = _uneven(rows.size)
            along = inner(weights, again[rows].real)
            if along**2 > 0.9999 * inner(weights, weights) * inner(again, again):
                raise _NotSparse

    def period(self) -> int:
        distances = np.array(list(self._distances - {0}), int)
        return next(period for period in count(1) if (distances % period).all())

    def learn_from(self, row: int) -> None:
        columns = self._columns_of(np.array([row]))[0]
        self._distances.update(np.abs(np.subtract.outer(columns, columns)).ravel().tolist())

    def _noise(self, sizes: Array, precision: float) -> Array:
        """Return the noise of each row, from the size of its entries."""
        noise: Array = NOISE * precision * (sizes.max() if self._is_noisy else sizes)
        return noise

    def read(self, period: int) -> tuple[Matrix, float]:
        """Return the matrix that the combs show, and the rounding unit of the products."""
        node = self._node.prepared()
        height, size = node.shape
        teeth = -(-size // period)
        growing = _HEIGHT * (1 + np.arange(teeth) / teeth)
        kind = np.int32 if max(height * period, size) < 2**31 else np.int64
        columns = np.empty((height, period), kind)
        values = np.empty((height, period))
        precision = EPS
        for first in range(period):
            comb = np.zeros(size)
            comb[first::period] = 1.0
            plain = _product(node, comb)
            values = values.astype(np.result_type(values, plain), copy=False)
            values[:, first] = plain
            comb = np.zeros(size)
            comb[first::period] = growing[: comb[first::period].size]
            weighted = _product(node, comb)
            precision = max(precision, _precision(weighted))
            tooth = (weighted / values[:, first]).real
            tooth *= teeth / _HEIGHT
            np.rint(tooth, out=tooth)
            tooth *= period
            np.add(tooth, first - teeth * period, out=columns[:, first], casting="unsafe")
        # Where two entries of a row met, the column is wrong. The check will find that.
        np.clip(columns, 0, size - 1, out=columns)
        starts = np.arange(0, columns.size + 1, period, dtype=kind)
        matrix = sp.csr_array((values.ravel(), columns.ravel(), starts), node.shape)
        matrix.eliminate_zeros()
        self._drop_noise(matrix, precision)
        matrix.sum_duplicates()
        return matrix, precision

    def _drop_noise(self, matrix: Matrix, precision: float) -> None:
        moduli = np.abs(matrix.data)
        if not math.isfinite(largest := moduli.max(initial=0)):
            raise _NotSparse
        if self._is_noisy and largest:
            # Rounded to the noise, equal coefficients become equal again, and can be stored once.
            unit = 2.0 ** math.floor(math.log2(NOISE * precision * largest))
            matrix.data = np.round(matrix.data / unit) * unit
        if moduli.min(initial=math.inf) <= NOISE * precision * largest:
            counts = np.diff(matrix.indptr)
            sizes = np.maximum.reduceat(moduli, matrix.indptr[:-1][counts > 0])
            matrix.data[moduli <= self._noise(sizes.repeat(counts[counts > 0]), precision)] = 0
            matrix.eliminate_zeros()

    def _probe(self, size: int, dtype: DType) -> Array:
        x = positive_probe(size) - 1.5
        return x + 1j * x[::-1] if dtype.kind == "c" else x

    def check(self, matrix: Matrix, precision: float) -> tuple[Array, SavedProduct]:
        """Return the rows that a random product shows to be misread, and that product."""
        x = self._probe(matrix.shape[1], self._dtype)
        image = _product(self._node, x).copy()
        # Each row is held to its own size, so that a small one cannot hide behind a large one.
        moduli = sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        noise = self._noise(moduli @ np.ones(x.size), precision)
        wrong = np.flatnonzero(~(np.abs(matrix @ x - image) <= noise))
        return wrong, SavedProduct(self._node.forward, x, image, SERIAL)

    def has_adjoint(self, matrix: Matrix, precision: float) -> bool:
        v = self._probe(matrix.shape[0], np.result_type(self._dtype, matrix.dtype))
        back = _product(self._node, v, adjoint=True)
        ours = Stored(matrix).adjoint(v)
        error = ours - back if self._dtype.kind == "c" else (ours - back).real
        return bool(np.abs(error).max() <= NOISE * precision * np.abs(ours).max())


def read_by_combs(node: Node, dtype: DType, products: float, unless_tight: bool) -> Reading | None:
    """Return the matrix of `node` on inputs of `dtype`, if so many `products` show and confirm it.

    A dense operator takes one product. With `unless_tight`, one that seems to have orthogonal rows
    of equal length takes three, and is not read.
    """
    reader = _Reader(node, dtype)
    try:
        with np.errstate(all="ignore"):
            reader.survey(unless_tight)
            period = 0
            while period != (period := reader.period()) and (products := products - 2 * period) > 0:
                matrix, precision = reader.read(period)
                wrong, saved = reader.check(matrix, precision)
                if not wrong.size:
                    return Reading(matrix, saved) if reader.has_adjoint(matrix, precision) else None
                reader.learn_from(wrong[wrong.size // 2])
    except (_NotSparse, NotImplementedError, AttributeError):
        # The general path names the cause, if it is a fault of the operator.
        return None
    return None

"""Scaling the columns and the rows that are in other units than the rest.

The factors are powers of two, so the scaled problem has the very same digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._backends.arrays import Array, DType, complex_dtype, is_complex
from ..._backends.space import SERIAL
from ..._backends.transfer import to_numpy
from ..arrangement import Summand
from ..formulation import Formulation
from ..functions.calculus import Stretched
from ..functions.parts import PenaltyKind
from ..linear.algebra import compose
from ..linear.diagonal import Diagonal
from ..linear.gram import Gram
from ..linear.nodes import Node, Slice, Stored
from ..linear.probing import Probes


class _Tuning(NamedTuple):
    """Set by the random problems of ``tests/known_answers.py``, and the suite whole."""

    #: Nothing is scaled unless a norm is this far from the median. Then all beyond `near` are.
    far: float = 30.0
    near: float = 4.0
    sweeps: int = 12
    #: So many products suggest the norms of an operator, and so many confirm them.
    first_probes: int = 4
    probes: int = 12
    #: Among more entries than this, so few products would leave some far too short by chance.
    many_entries: int = 20_000
    first_probes_for_many: int = 6
    #: An entry of a product is rounding noise if it fails to scale with its input by
    #: `noise_range` times the usual part. The two limits suit double and single precision.
    noise: tuple[float, float] = (1e-8, 1e-4)
    noise_range: float = 100.0


_FITTED = _Tuning()


class _Lengths:
    """The norms of the rows and of the columns of an operator, with weights on the other side."""

    def __init__(self, summand: Summand, dtype: DType, is_thorough: bool) -> None:
        self._node = node = summand.node
        self._dtype = dtype
        self._is_thorough = is_thorough
        few = (
            _FITTED.first_probes_for_many
            if node.shape[0] > _FITTED.many_entries
            else _FITTED.first_probes
        )
        self._probes = _FITTED.probes if is_thorough else few
        self._squares = None
        if isinstance(node, Stored):
            moduli = abs(node.matrix()).astype(float)  # type: ignore[arg-type]
            self._squares = moduli.multiply(moduli) if sp.issparse(moduli) else moduli * moduli
        wide = summand.function.complex_parameters or is_complex(summand.offset)
        self._range = complex_dtype(dtype) if wide else dtype

    def of_rows(self, weights: Array) -> Array:
        if isinstance(self._node, Slice):
            return weights[self._node.where]
        if self._squares is not None:
            return np.asarray(np.sqrt(self._squares @ weights**2))
        return self._sampled(self._forward, weights, self._dtype)

    def of_columns(self, weights: Array) -> Array:
        if isinstance(self._node, Slice):
            return self._node.adjoint(weights)
        if self._squares is not None:
            return np.asarray(np.sqrt(self._squares.T @ weights**2))
        return self._sampled(self._adjoint, weights, self._range)

    def _forward(self, x: Array) -> Array:
        image = self._node.forward(x)
        self._range = complex_dtype(self._range) if is_complex(image) else self._range
        return image

    def _adjoint(self, v: Array) -> Array:
        back = self._node.adjoint(v)
        return back if self._dtype.kind == "c" else back.real

    def _sampled(self, product: Callable[[Array], Array], weights: Array, dtype: DType) -> Array:
        """Return the root mean square of random products, or 0 where that is all rounding."""
        probes = Probes(np)  # type: ignore[arg-type]
        squares = defects = np.zeros(1)
        for _ in range(self._probes):
            probe = probes.draw(weights.size, dtype, SERIAL)
            # A first look need not widen the products of an operator in single precision.
            probe = np.multiply(weights, probe, out=None if self._is_thorough else probe)
            output = product(probe).copy()
            squares = squares + np.square(abs(output), dtype=float)
            if self._is_thorough:
                defects = defects + np.square(abs(product(0.7 * probe) / 0.7 - output), dtype=float)
        lengths = np.sqrt(squares / self._probes)
        if not self._is_thorough:
            return lengths
        # An FFT leaves noise where the operator is zero, and no factor must magnify that.
        shares = np.sqrt(defects * _inverse(squares))
        usual = np.quantile(shares[lengths > 0], 0.25) if lengths.any() else 0.0
        clean = shares <= np.clip(_FITTED.noise_range * usual, *_FITTED.noise)
        return np.where(clean | (lengths > _median(lengths[clean]) / _FITTED.far), lengths, 0)


def _median(values: Array) -> float:
    """Return the median of the positive values, or 1."""
    positive = values[values > 0]
    middle = positive.size // 2
    return float(np.partition(positive, middle)[middle]) if positive.size else 1.0


def _inverse(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _weights(summand: Summand) -> Array:
    """Return the factor with which the function weighs each row."""
    pieces = []
    for part in summand.function.parts(summand.rows):
        counts = part.is_entrywise and part.kind is not PenaltyKind.LOG
        power = 0.5 if part.kind is PenaltyKind.SQUARE else 1
        pieces.append(np.broadcast_to(to_numpy(part.weight) ** power if counts else 1.0, part.size))
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _importance(summand: Summand, lengths: Array) -> Array:
    """Return how strongly each row of these `lengths` acts on ``x``, beside the typical row."""
    if summand.function.separable and not summand.function.finite:
        # Such a constraint means the same at any length.
        return (lengths > 0) * 1.0
    weighted = _weights(summand) * lengths
    return np.asarray(weighted / _median(weighted))


def _speaks_of_units(summand: Summand) -> bool:
    return summand.function.finite or not isinstance(summand.node, Slice)


def _column_lengths(
    summands: list[Summand], lengths: list[_Lengths], columns: Array, level_rows: bool
) -> Array:
    """Return the norm of each scaled column over all terms, beside that of the typical column.

    With `level_rows`, a long row does not pass for long columns.
    """
    squares = {True: 0 * columns, False: 0 * columns}
    for summand, own in zip(summands, lengths, strict=True):
        if _speaks_of_units(summand):
            gains = _weights(summand)
            if level_rows and summand.function.separable:
                rows = own.of_rows(columns)
                gains = np.minimum(_importance(summand, rows), 1) * _inverse(rows)
            found = columns * own.of_columns(gains)
            squares[summand.function.finite] += (found / _median(found)) ** 2
    # A constraint may be idle, so it speaks only for the columns that no finite term has.
    total = np.sqrt(np.where(squares[True] > 0, squares[True], squares[False]))
    return np.where(total > 0, total / _median(total), 1.0)


def _is_far(ratios: Array, factor: float) -> Array:
    return (ratios > factor) | (ratios * factor < 1)


def _has_like_columns(gram: Gram) -> bool:
    lengths = np.sqrt(gram.diagonal())
    return not _is_far(lengths / _median(lengths), _FITTED.far).any()


def _factors(ratios: Array) -> Array | None:
    """Return the nearest powers of two, or None if all `ratios` are near 1."""
    if not _is_far(ratios, _FITTED.far).any():
        return None
    return np.where(_is_far(ratios, _FITTED.near), np.exp2(np.round(np.log2(ratios))), 1.0)


def _can_stretch(summand: Summand) -> bool:
    parts = summand.function.parts(summand.rows)
    uniform = any(part.kind is PenaltyKind.HUBER for part in parts)
    return summand.function.separable and not (uniform or summand.auxiliary)


def _row_factors(summand: Summand, lengths: _Lengths, columns: Array) -> Array | None:
    if isinstance(summand.node, Slice) or not _can_stretch(summand):
        return None
    rows = lengths.of_rows(columns)
    typical = _median(rows)
    # A short row that also acts weakly is short for a reason, as a ray through a corner is.
    matters = (rows > typical) | (_importance(summand, rows) * _FITTED.near > 1)
    return _factors(np.where(matters, typical * _inverse(rows), 1.0))


class Units(NamedTuple):
    """The scaled `summands` take ``x / columns``."""

    summands: list[Summand]
    columns: Array | None


def _scaled(summand: Summand, rows: Array | None, columns: Array | None) -> Summand:
    node = summand.node
    if columns is not None and isinstance(node, Slice) and _can_stretch(summand):
        # It stays a function of x itself.
        rows = 1 / columns[node.where]
    else:
        node = node if columns is None else compose(node, Diagonal(columns))
        node = node if rows is None else compose(Diagonal(rows), node)
    if rows is None:
        return summand._replace(node=node, norm=summand.norm if columns is None else None)
    function = Stretched(summand.function, 1 / rows)
    offset = None if summand.offset is None else rows * summand.offset
    return summand._replace(function=function, node=node, offset=offset, norm=None, gain=rows)


def _has_level_rows(summand: Summand, lengths: _Lengths, columns: Array) -> bool:
    rows = _weights(summand) * lengths.of_rows(columns)
    return not _is_far(rows[rows > 0] / _median(rows), _FITTED.far**2).any()


def _column_ratios(summands: list[Summand], lengths: list[_Lengths]) -> Array:
    """Return the factors that make the columns alike."""
    ones = np.ones(summands[0].node.shape[1])
    # In a sparse matrix, long rows can also explain long columns. The rows tell which it is.
    ratios = 1 / _column_lengths(summands, lengths, ones, level_rows=False)
    each = zip(summands, lengths, strict=True)
    if not all(_has_level_rows(s, own, ratios) for s, own in each if _speaks_of_units(s)):
        ratios = ones
    for _ in range(_FITTED.sweeps):
        found = _column_lengths(summands, lengths, ratios, level_rows=True)
        ratios = ratios / found
        if not _is_far(found, _FITTED.near).any():
            break
    return ratios / _median(ratios)


def _rows_of_each(
    summands: list[Summand], lengths: list[_Lengths], columns: Array, kept: list[Node]
) -> list[Array | None]:
    return [
        None if any(summand.node is node for node in kept) else _row_factors(summand, own, columns)
        for summand, own in zip(summands, lengths, strict=True)
    ]


def _looks_uniform(summands: list[Summand], dtype: DType, kept: list[Node]) -> bool:
    """Test with a few products whether there is nothing to scale."""
    lengths = [_Lengths(summand, dtype, is_thorough=False) for summand in summands]
    ones = np.ones(summands[0].node.shape[1])
    if any(factors is not None for factors in _rows_of_each(summands, lengths, ones, kept)):
        return False
    if kept:
        return True
    return _factors(_column_lengths(summands, lengths, ones, level_rows=False)) is None


def in_like_units(form: Formulation, summands: list[Summand]) -> Units | None:
    """Return the `summands` of `form` with rows and columns of like norms, or None if they are so.

    If the spectrum of a sum of squares shows like columns, any scaling of it would only lose that
    spectrum. So it is kept as it is, and only the rows of the other terms are scaled.
    """
    dtype = form.spec.dtype
    grams = zip(form.in_blocks, (block.map.gram for block in form.blocks), strict=True)
    kept = [summand.node for summand, gram in grams if gram and _has_like_columns(gram)]
    if _looks_uniform(summands, dtype, kept):
        return None
    lengths = [_Lengths(summand, dtype, is_thorough=True) for summand in summands]
    columns = None if kept else _factors(_column_ratios(summands, lengths))
    units = np.ones(summands[0].node.shape[1]) if columns is None else columns
    rows = _rows_of_each(summands, lengths, units, kept)
    if columns is None and all(factors is None for factors in rows):
        return None
    return Units([_scaled(s, own, columns) for s, own in zip(summands, rows, strict=True)], columns)

"""Trend filtering of samples at any positions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from .._backends.arrays import Array, Matrix, Values, epsilon, namespace
from .._backends.transfer import to_numpy
from .._model.functions.sets import Interval
from .._model.linear.nodes import Stored
from .._model.model import Piece
from .._reading import Arguments
from .._reading.accepted import Numbers
from .._reading.inputs import count, entries
from .._reading.limits import MOST_ORDER, check_limit
from .._reading.operators.tree import OwnOperator
from .._reading.positions import read_positions
from .base import nestable
from .built import Built, Norms, Statement
from .embedding import Embedding

#: A gap below this part of the `_NEAR` gaps on both sides joins its two positions. Dividing by it
#: would leave the differences with no digits.
_COINCIDENT = 1e-7
_NEAR = 8


def _are_apart(gaps: Array, order: int) -> Array:
    """Mark the gaps between sorted positions that are more than rounding beside those near them."""
    if order == 1 or not gaps.size or gaps.min() > _COINCIDENT * gaps.max():
        return gaps > 0
    real = gaps[gaps > 0]
    near = sliding_window_view(np.pad(real, _NEAR), _NEAR).max(axis=1)
    before = near[: real.size]
    after = near[_NEAR + 1 :]
    apart = gaps > 0
    apart[gaps > 0] = real > _COINCIDENT * np.minimum(
        np.where(before, before, after), np.where(after, after, before)
    )
    return apart


def _differences(t: Array, order: int) -> Matrix:
    """Return the differences of this order, for sorted and distinct positions."""
    if t.size <= order:
        return sp.csr_array((1, t.size))
    band = np.array([[-1.0], [1.0]]).repeat(t.size - 1, axis=1)
    for k in range(1, order):
        band *= k / (t[k:] - t[:-k])
        band = np.pad(band[:, 1:], [(1, 0), (0, 0)]) - np.pad(band[:, :-1], [(0, 1), (0, 0)])
    rows = np.arange(t.size - order + 1)
    columns = rows[:-1, None] + np.arange(order + 1)
    return sp.csr_array(
        (band.T.ravel(), columns.ravel(), rows * (order + 1)), (rows.size - 1, t.size)
    )


def _first_differences(t: Array, order: int, roots: Array | None) -> list[Matrix]:
    """Return the factors of `_differences`, which each take one difference."""
    # In units of a length between the spacing and the span, no factor is far from a norm of 1.
    unit = (t[-1] - t[0]) / math.sqrt(t.size)
    factors = []
    for k in range(1, order + 1):
        gains = k * unit / (t[k:] - t[:-k]) if k < order else np.full(t.size - k, unit ** (1 - k))
        factors.append(
            sp.diags_array([-gains, gains], offsets=[0, 1], shape=(gains.size, gains.size + 1))
        )
    if roots is not None:
        factors[0] = factors[0] @ sp.diags_array(1 / roots)
    return factors


class _ByPosition(Embedding):
    """One unknown for each position, times the root of its number of samples to keep all norms."""

    def __init__(self, place: Array, counts: Array) -> None:
        self._place = place
        self._counts = counts
        self.roots = np.sqrt(counts)

    def _sums(self, values: Array) -> Array:
        real = np.bincount(self._place, values.real)
        return (
            real + 1j * np.bincount(self._place, values.imag) if values.dtype.kind == "c" else real
        )

    def inward(self, y: Array, tau: Values) -> tuple[Array, Values]:
        xp = namespace(y)
        y = to_numpy(y)
        if isinstance(tau, float):
            return xp.asarray(self._sums(y) / self.roots), tau
        weights = 1 / to_numpy(tau).astype(float)
        totals = self._sums(weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = self._sums(weights * np.where(weights > 0, y, 0)) / totals
            return xp.asarray(self.roots * means), xp.asarray(self._counts / totals)

    def outward(self, x: Array, y: Array) -> Array:
        return namespace(x).asarray((to_numpy(x) / self.roots)[self._place])

    def nested(self, pieces: list[Piece]) -> list[Piece]:
        place = self._place
        order = np.argsort(place, kind="stable")
        first = np.append(True, np.diff(place[order]) > 0)
        # The first sample of each position stands for it, and the others must equal the one before.
        samples = sp.eye_array(place.size, format="csr")
        pick = Stored(sp.csr_array(sp.diags_array(self.roots) @ samples[order[first]]))
        pieces = [piece.after(pick) for piece in pieces]
        if first.all():
            return pieces
        later = np.flatnonzero(~first)
        ties = Stored(samples[order[later]] - samples[order[later - 1]])
        return [*pieces, Piece(Interval(0.0, 0.0), ties)]

    def value(self, x: Array, evaluate: Callable[[Array], bool | float]) -> bool | float:
        shared = self.inward(x, 1.0)[0]
        slack = max(8 * epsilon(x.dtype), 1e-7) * abs(x).max()
        return False if abs(self.outward(shared, x) - x).max() > slack else evaluate(shared)


@nestable
class TrendFilter(Built):
    r"""Proximal operator of :math:`x \mapsto \sigma \|D^{(k)} x\|_1`, for samples at any positions.

    ``prox(y, tau)`` returns the minimiser of :math:`\|x - y\|^2 / (2 \tau)` plus that function,
    which is a piecewise polynomial fit of degree :math:`k - 1` that finds its own knots. For
    sorted and distinct positions, :math:`D^{(1)}` is the plain difference, and

    .. math:: D^{(k + 1)} = D^{(1)} \mathrm{diag}\left(\frac{k}{t_{i + k} - t_i}\right) \, D^{(k)}.

    Parameters
    ----------
    t : int or array
        The number of evenly spaced samples, or their positions, in any order. These may be numbers,
        or dates of NumPy, pandas or Python, which count in days. Samples at one position get the
        same value. From order 2 on, so do samples that are closer than ``1e-7`` of the spacing
        around them.
    sigma : float or array, optional
        The weight, or one for each difference in the order of the positions.
    order : int, optional
        The order :math:`k`. 1 gives steps, 2 straight pieces, and 3 parabolas. It may be up to 20.
    **options
        ``rtol``, ``atol``, ``niter``, ``method``, ``warm``, ``callback``, ``show`` and the other
        options of :class:`CompositeProx`.

    Notes
    -----
    Calling the operator gives ``False`` if two samples at one position differ.

    Examples
    --------
    A gap in a dated series is bridged by a straight line:

    >>> import numpy as np
    >>> from pyproximal_composite import TrendFilter
    >>> t = np.array(["2024-01-01", "2024-01-05", "2024-01-02", "2024-01-09"], "datetime64[D]")
    >>> y = np.ma.masked_invalid([1.0, np.nan, 2.0, 9.0])
    >>> TrendFilter(t, 0.5).prox(y, 1.0).round(6)
    array([1., 5., 2., 9.])
    """

    _suits_general_step = False

    def __init__(
        self, t: int | Numbers, sigma: Numbers = 1.0, *, order: int = 2, **options: Any
    ) -> None:
        super().__init__({"t": t, "sigma": sigma, "order": order}, options)

    @staticmethod
    def _build(t: object, sigma: object, order: object) -> Statement:
        order = count(order, "order")
        check_limit(order, MOST_ORDER, "order")
        positions = read_positions(t)
        dims = positions.shape
        embedding = None
        ranks = np.argsort(positions, kind="stable")
        first = np.append(True, _are_apart(np.diff(positions[ranks]), order))
        if not (first.all() and (np.diff(ranks) > 0).all()):
            place = np.empty_like(ranks)
            place[ranks] = np.cumsum(first) - 1
            positions = positions[ranks][first]
            embedding = _ByPosition(place, np.bincount(place))
        weight = entries(sigma, max(positions.size - order, 1), "sigma")
        if np.iscomplexobj(weight) or np.min(weight) < 0:
            raise ValueError("sigma must be real and non-negative")
        weight = weight if isinstance(weight, float) else np.array(weight)
        if order == 1 and positions.shape == dims:
            # As a derivative it is solved by the direct method.
            C = pylops.FirstDerivative(dims, kind="forward")
            weight = weight if isinstance(weight, float) else np.append(weight, 0.0)
        else:
            C = _differences(positions, order)
            if embedding:
                C.data /= embedding.roots[C.indices]
            if not math.isfinite(C.data.sum()):
                raise ValueError("t has positions that are too close for differences of this order")
            roots = embedding.roots if embedding else None
            factors = partial(_first_differences, positions, order, roots)
            C = OwnOperator(Stored(C, factors if 2 < order < positions.size else None))
        return Statement(dims, Arguments(None, Norms(weight, 1), C), embedding)

"""Trend filtering of samples at any positions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from .._backends.arrays import Array, Matrix, Shape, Values, epsilon, namespace
from .._backends.transfer import to_numpy
from .._model.functions.sets import Interval
from .._model.linear.nodes import Stored
from .._model.linear.selection import sums_by_index
from .._model.model import Piece
from .._reading import Arguments
from .._reading.accepted import Numbers
from .._reading.broadcasting import Frame
from .._reading.inputs import count, entries
from .._reading.limits import MOST_ORDER, check_limit
from .._reading.operators.tree import OwnOperator
from .._reading.positions import read_positions
from .base import nestable
from .built import Built, Norms, Statement
from .embedding import Embedding
from .pictures import Picture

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


def _for_each(matrix: Matrix, series: int) -> Matrix:
    return matrix if series == 1 else sp.kron(sp.eye_array(series), matrix, format="csr")


def _first_differences(t: Array, order: int, roots: Array, series: int) -> list[Matrix]:
    """Return the factors of `_differences`, which each take one difference."""
    # In units of a length between the spacing and the span, no factor is far from a norm of 1.
    unit = (t[-1] - t[0]) / math.sqrt(t.size)
    factors = []
    for k in range(1, order + 1):
        gains = k * unit / (t[k:] - t[:-k]) if k < order else np.full(t.size - k, unit ** (1 - k))
        factors.append(
            sp.diags_array([-gains, gains], offsets=[0, 1], shape=(gains.size, gains.size + 1))
        )
    factors[0] = factors[0] @ sp.diags_array(1 / roots)
    return [_for_each(factor, series) for factor in factors]


def _node(t: Array, order: int, roots: Array, series: int) -> Stored:
    """Return the differences of so many series in a row, whose unknowns are scaled by `roots`."""
    matrix = _differences(t, order)
    matrix.data /= roots[matrix.indices]
    if not math.isfinite(matrix.data.sum()):
        raise ValueError("t has positions that are too close for differences of this order")
    factors = partial(_first_differences, t, order, roots, series)
    return Stored(_for_each(matrix, series), factors if 2 < order < t.size else None)


class _Series:
    """An array of shape `dims` that holds `count` series along one axis."""

    def __init__(self, dims: object, axis: object, samples: int) -> None:
        picture = Picture(samples if dims is None else dims, None, axis)
        if len(picture.axes) != 1:
            raise ValueError(f"axis must be one integer, got {axis!r}")
        self.dims = picture.dims
        self._axis = picture.axes[0]
        if self.dims[self._axis] != samples:
            raise ValueError(
                f"t has {samples} positions, but dims {self.dims} has {self.dims[self._axis]} "
                f"along axis {axis}"
            )
        self.count = math.prod(self.dims) // samples

    def _with_length(self, length: int) -> Shape:
        return (*self.dims[: self._axis], length, *self.dims[self._axis + 1 :])

    def places(self, place: Array) -> Array:
        """Return the unknown of each entry, from that of each sample. Series follow each other."""
        starts = np.arange(self.count).reshape(self._with_length(1)) * (place.max() + 1)
        return np.ravel(starts + place.reshape(-1, *[1] * (len(self.dims) - self._axis - 1)))

    def weights(self, sigma: object, differences: int) -> Array | float:
        """Return one number, or a row of weights for each series."""
        shape = self._with_length(differences)
        if np.ndim(sigma) > 1 and len(shape) > 1:  # type: ignore[arg-type]
            weight = entries(sigma, math.prod(shape), "sigma", frame=Frame([shape]))
        else:
            shape = (differences,)
            weight = entries(sigma, differences, "sigma")
        if np.iscomplexobj(weight) or np.min(weight) < 0:
            raise ValueError("sigma must be real and non-negative")
        if isinstance(weight, float):
            return weight
        rows = np.moveaxis(to_numpy(weight).reshape(shape), self._axis % len(shape), -1)
        return np.broadcast_to(rows.reshape(-1, differences), (self.count, differences))


class _ByPosition(Embedding):
    """One unknown for each position, times the root of its number of samples to keep all norms."""

    def __init__(self, place: Array, counts: Array) -> None:
        self._place = place
        self._counts = counts
        self.roots = np.sqrt(counts)

    def inward(self, y: Array, tau: Values) -> tuple[Array, Values]:
        xp = namespace(y)
        y = to_numpy(y)
        if isinstance(tau, float):
            return xp.asarray(sums_by_index(self._place, y) / self.roots), tau
        weights = 1 / to_numpy(tau).astype(float)
        totals = sums_by_index(self._place, weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = sums_by_index(self._place, weights * np.where(weights > 0, y, 0)) / totals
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
        The weight, or one for each difference in the order of the positions. An array with several
        axes broadcasts against `dims`, with the differences along `axis`.
    order : int, optional
        The order :math:`k`. 1 gives steps, 2 straight pieces, and 3 parabolas. It may be up to 20.
    dims : tuple of int, optional
        The shape of an array of series that share the positions `t`. Each is filtered on its own,
        and may have its own gaps.
    axis : int, optional
        The axis of `dims` along which the series run.
    **options
        ``rtol``, ``atol``, ``niter``, ``method``, ``warm``, ``callback``, ``show`` and the other
        options of :class:`CompositeProx`.

    Notes
    -----
    Calling the operator gives ``False`` if two samples at one position differ. A series with
    fewer known samples than `order` has many fits, and gets any one of them.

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
        self,
        t: int | Numbers,
        sigma: Numbers = 1.0,
        *,
        order: int = 2,
        dims: int | Sequence[int] | None = None,
        axis: int = -1,
        **options: Any,
    ) -> None:
        super().__init__(
            {"t": t, "sigma": sigma, "order": order, "dims": dims, "axis": axis}, options
        )

    @staticmethod
    def _build(t: object, sigma: object, order: object, dims: object, axis: object) -> Statement:
        order = count(order, "order")
        check_limit(order, MOST_ORDER, "order")
        positions = read_positions(t)
        samples = positions.size
        layout = _Series(dims, axis, samples)
        ranks = np.argsort(positions, kind="stable")
        first = np.append(True, _are_apart(np.diff(positions[ranks]), order))
        place = np.empty_like(ranks)
        place[ranks] = np.cumsum(first) - 1
        positions = positions[ranks][first]
        places = layout.places(place)
        in_order = (np.diff(places) == 1).all()
        embedding = None if in_order else _ByPosition(places, np.bincount(places))
        weight = layout.weights(sigma, max(positions.size - order, 1))
        if order == 1 and positions.size == samples:
            # As a derivative it is solved by the direct method.
            C = pylops.FirstDerivative((layout.count, samples), kind="forward")
            if not isinstance(weight, float):
                weight = np.pad(weight, [(0, 0), (0, 1)])[:, :samples]
        else:
            C = OwnOperator(_node(positions, order, np.sqrt(np.bincount(place)), layout.count))
        weight = weight if isinstance(weight, float) else weight.flatten()
        return Statement(layout.dims, Arguments(None, Norms(weight, 1), C), embedding)

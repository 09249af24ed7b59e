"""Total generalized variation of second order."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pyproximal as pp

from .._backends.arrays import Array, Shape, Values, namespace
from .._model.linear.windows import Window, Windows
from .._reading import Arguments
from .._reading.accepted import Numbers
from .._reading.operators.tree import OwnOperator
from .built import Built, Embedding, Norms, Statement
from .pictures import Picture

#: The solver's field is the user's over this number, for a sampling of 1. That balances its steps.
_FIELD_SCALE = 0.6


def _operator(dims: Shape, axes: list[int], sampling: list[float], scale: float) -> Windows:
    """Return the map from ``x`` and ``w / scale`` to ``grad x - w`` and ``sym grad w / scale``.

    A row exists only where all its differences do, so that an affine ``x`` costs nothing.
    """

    def steps(*along: int) -> Shape:
        return tuple(sum(axes[k] == axis for k in along) for axis in range(len(dims)))

    def difference(row: int, column: int, k: int, gain: float, margin: Shape) -> list[Window]:
        pair = (steps(k), gain / sampling[k]), (steps(), -gain / sampling[k])
        return [Window(row, column, coefficient, offset, margin) for offset, coefficient in pair]

    windows = []
    each = range(len(axes))
    for a in each:
        windows += [
            *difference(a, 0, a, 1.0, steps(a)),
            Window(a, 1 + a, -scale, steps(), steps(a)),
        ]
    for row, (a, b) in enumerate(combinations_with_replacement(each, 2), len(axes)):
        # The two equal entries off the diagonal share one row.
        for field, k in {(a, b), (b, a)}:
            windows += difference(row, 1 + field, k, 1.0 if a == b else math.sqrt(0.5), steps(a, b))
    return Windows(dims, sorted(windows))


class _WithField(Embedding):
    """Puts the channels first, and appends the field as entries that have no data."""

    def __init__(
        self, picture: Picture, operator: Windows, scale: float, sampling: list[float]
    ) -> None:
        self._dims = picture.dims
        self._order = picture.order
        self._size = picture.size
        self._operator = operator
        self._scale = scale
        self._spacings = list(zip(picture.axes, sampling, strict=True))
        self.hidden = picture.size * len(picture.axes)
        self._last_field: Array | None = None

    def _joined(self, values: Array, rest: float) -> Array:
        xp = namespace(values)
        first = values.reshape(self._dims).transpose(self._order).ravel()
        return xp.concatenate([first, xp.full(self.hidden, rest, values.dtype)])

    def inward(self, y: Array, tau: Values) -> tuple[Array, Values]:
        xp = namespace(y)
        steps = self._joined(tau * xp.ones(y.size, y.real.dtype), math.inf)
        whole = xp.isfinite(y).all() and (isinstance(tau, float) or xp.isfinite(tau).all())
        both = self._joined(y, 0.0)
        return xp.concatenate([both[: y.size], self._mean_slopes(y)]) if whole else both, steps

    def _mean_slopes(self, y: Array) -> Array:
        """Return a first guess of the field, which is right for an affine picture."""
        xp = namespace(y)
        picture = y.reshape(self._dims)
        slopes = []
        axes = tuple(axis for axis, _ in self._spacings)
        for axis, spacing in self._spacings:
            length = max(self._dims[axis] - 1, 1) * spacing * self._scale
            first, last = (
                xp.take(picture, xp.asarray([k]), axis) for k in (0, self._dims[axis] - 1)
            )
            slope = (last - first).mean(axes, keepdims=True) / length
            slopes.append(xp.broadcast_to(slope, self._dims).transpose(self._order).ravel())
        return xp.concatenate(slopes).astype(y.dtype, copy=False)

    def outward(self, x: Array, y: Array) -> Array:
        self._last_field = x[self._size :].copy()
        shape = [self._dims[k] for k in self._order]
        return x[: self._size].reshape(shape).transpose(np.argsort(self._order)).flatten()

    def value(self, x: Array, evaluate: Callable[[Array], bool | float]) -> bool | float:
        both = self._joined(x, 0.0)
        last = self._last_field
        fields = [both[self._size :], self._operator.forward(both)[: self.hidden] / self._scale]
        if type(last) is type(x) and last is not None and last.dtype.kind == x.dtype.kind:
            fields.append(last)
        return min(evaluate(namespace(x).concatenate([both[: self._size], w])) for w in fields)


class TotalGeneralizedVariation(Built):
    r"""Proximal operator of total generalized variation (TGV) of second order.

    ``prox(y, tau)`` returns the minimiser of :math:`\|x - y\|^2 / (2 \tau)` plus the function

    .. math:: x \mapsto \min_w \; \sigma_1 \|\nabla x - w\|_{2,1}
        + \sigma_0 \|\tfrac12 (\nabla w + \nabla w^T)\|_{2,1}.

    It keeps edges as total variation does, but leaves slopes without staircases. The norms at each
    pixel span the channels too. All differences are forward ones, and those that would reach
    beyond the border are left out, so an affine picture costs nothing.

    Parameters
    ----------
    dims : int or tuple of int
        The shape of the array.
    sigma1, sigma0 : float or array, optional
        The weights of edges and of changes of slope. They broadcast against `dims` without the
        channel axis.
    channel_axis : int, optional
        The axis of the colours.
    sampling : float or tuple of float, optional
        The distance between samples along each of the other axes.
    **options
        ``rtol``, ``atol``, ``niter``, ``method``, ``warm``, ``callback``, ``show`` and the other
        options of :class:`CompositeProx`.

    Notes
    -----
    Calling the operator does not minimise over :math:`w`, which would cost a whole solve. It
    returns the least value for three fields: zero, :math:`\nabla x`, and that of the last solve.
    This is an upper bound. It is tight at the last output of :meth:`prox`, and 0 at an affine
    picture.

    Examples
    --------
    >>> import numpy as np
    >>> from pyproximal_composite import TotalGeneralizedVariation
    >>> ramp = np.add.outer(np.arange(5.0), 2 * np.arange(6.0))
    >>> x = TotalGeneralizedVariation(ramp.shape, 0.1, 0.2).prox(ramp, 1.0)
    >>> bool(abs(x - ramp).max() < 1e-5)
    True
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        sigma1: Numbers = 1.0,
        sigma0: Numbers = 2.0,
        *,
        channel_axis: int | None = None,
        sampling: float | Sequence[float] = 1.0,
        **options: Any,
    ) -> None:
        parameters: dict[str, object] = {"dims": dims, "sigma1": sigma1, "sigma0": sigma0}
        super().__init__(parameters | {"channel_axis": channel_axis, "sampling": sampling}, options)

    @staticmethod
    def _build(**given: object) -> Statement:
        picture = Picture(given["dims"], given["channel_axis"])
        sampling = picture.sampling(given["sampling"])
        count = len(picture.axes)
        scale = _FIELD_SCALE / min(sampling)
        norms = []
        sizes = []
        for name, factor, rows in ("sigma1", 1, count), ("sigma0", scale, math.comb(count + 1, 2)):
            sigma = picture.weight(given[name], name)
            if picture.channel is not None and np.ptp(sigma, axis=picture.channel).any():
                raise ValueError(f"{name} must be the same in all channels")
            norms.append(Norms(picture.for_each_pixel(factor * sigma), rows * picture.channels))
            sizes.append(rows * picture.size)
        dims = tuple(picture.dims[k] for k in picture.order)
        operator = _operator(dims, [picture.order.index(k) for k in picture.axes], sampling, scale)
        arguments = Arguments(None, pp.VStack(norms, nn=sizes), OwnOperator(operator))
        return Statement(
            picture.dims, arguments, _WithField(picture, operator, scale, sampling), picture.channel
        )

"""The function of a picture's differences that makes total generalized variation."""

import math
from itertools import combinations_with_replacement

import numpy as np
from pyproximal import ProxOperator

from .._backends.arrays import Array, Shape, consecutive_slices, namespace
from .._model.functions.norms import GroupNorm
from .._model.functions.stacked import Stacked
from .._model.linear.algebra import compose
from .._model.linear.axes import Transpose
from .._model.linear.diagonal import Diagonal
from .._model.linear.nodes import Node, Slice
from .._model.linear.windows import Window, Windows
from .._model.model import Auxiliary, Piece
from .._reading.functions.reader import SelfDescribing, Site
from .pictures import Picture, with_next

#: The solver's field is the user's over this number, for a sampling of 1. That balances its steps.
_FIELD_SCALE = 0.6


class Field(ProxOperator, SelfDescribing):  # type: ignore[misc]
    """``c -> min_w norms(c + B w)``, where ``c + B w`` is ``grad x - w`` and ``sym grad w``.

    A row exists only where all its differences do, so that an affine ``x`` costs nothing.

    Attributes
    ----------
    differences : Node
        The map from ``x`` to ``c``.
    """

    def __init__(
        self,
        picture: Picture,
        sampling: list[float],
        sigma1: object,
        sigma0: object,
        kept: Array | None,
    ) -> None:
        super().__init__(None, False)
        self._picture = picture
        self._sampling = sampling
        self._scale = _FIELD_SCALE / min(sampling)
        each = range(len(picture.axes))
        #: The axes along which each array of rows takes its differences.
        self._rows: list[Shape] = [*((a,) for a in each), *combinations_with_replacement(each, 2)]
        counts = [len(each), len(self._rows) - len(each)]
        weights = [self._weight(sigma1, "sigma1", 1.0), self._weight(sigma0, "sigma0", self._scale)]
        if not all(map(np.any, weights)):
            # The field can then cancel the other term for free.
            weights = [0.0, 0.0]
        norms = [GroupNorm(w, n * picture.channels) for w, n in zip(weights, counts, strict=True)]
        slices = consecutive_slices([count * picture.size for count in counts])
        self._norms = Stacked([*norms], slices)
        outer = self._selection(kept)
        of_x, of_w = (Windows(picture.dims, len(self._rows), own) for own in self._windows())
        self.differences = compose(outer, of_x)
        self._of_field = compose(outer, of_w)

    def _weight(self, value: object, name: str, factor: float) -> Array | float:
        picture = self._picture
        sigma = picture.weight(value, name)
        if picture.channel is not None and np.ptp(sigma, axis=picture.channel).any():
            raise ValueError(f"{name} must be the same in all channels")
        return picture.for_each_pixel(factor * sigma)

    def _steps(self, *along: int) -> Shape:
        axes = self._picture.axes
        return tuple(sum(axes[k] == axis for k in along) for axis in range(len(self._picture.dims)))

    def _difference(self, row: int, column: int, k: int, gain: float) -> list[Window]:
        margin = self._steps(*self._rows[row])
        coefficient = gain / self._sampling[k]
        return [
            Window(row, column, coefficient, self._steps(k), margin),
            Window(row, column, -coefficient, self._steps(), margin),
        ]

    def _windows(self) -> tuple[list[Window], list[Window]]:
        """Return those of ``x`` and those of the field."""
        of_x = []
        of_w = []
        for row, (a, *second) in enumerate(self._rows):
            if not second:
                of_x += self._difference(row, 0, a, 1.0)
                of_w.append(Window(row, a, -self._scale, self._steps(), self._steps(a)))
                continue
            # The two equal entries off the diagonal share one row.
            b = second[0]
            for column, k in sorted({(a, b), (b, a)}):
                of_w += self._difference(row, column, k, 1.0 if a == b else math.sqrt(0.5))
        return of_x, of_w

    def _selection(self, kept: Array | None) -> Node | None:
        """Return what drops the rows that touch a masked pixel, and puts the channels first."""
        picture = self._picture
        outer: Node | None = None
        if picture.order != tuple(sorted(picture.order)):
            shape = (len(self._rows), *picture.dims)
            outer = Transpose(shape, 0, *(1 + k for k in picture.order))
        if kept is None:
            return outer
        gains = []
        for along in self._rows:
            whole = kept
            for k in along:
                whole = with_next(whole, picture.axes[k])
            gains.append(whole)
        return compose(outer, Diagonal(np.array(gains, np.float32).ravel()))

    def _best_fit(self, c: Array) -> Array:
        hidden = self._of_field.shape[1]
        first = namespace(c).pad(c[:hidden], (0, c.size - hidden))
        return self._of_field.adjoint(first) / -(self._scale**2)

    def _mean_slopes(self, c: Array) -> Array:
        """Return a constant field, which is right for an affine picture."""
        xp = namespace(c)
        shape = (-1, *self._picture.dims)
        axes = tuple(1 + axis for axis in self._picture.axes)
        slopes = self._best_fit(c).reshape(shape)
        counts = (self._best_fit(xp.ones_like(c)) != 0).reshape(shape).sum(axes, keepdims=True)
        means = slopes.sum(axes, keepdims=True) / xp.maximum(counts, 1)
        return xp.broadcast_to(means, slopes.shape).astype(c.dtype).ravel()

    def _describe(self, site: Site) -> Piece:
        auxiliary = Auxiliary(self._of_field, self._mean_slopes, self._best_fit)
        return Piece(self._norms, Slice(site.size), auxiliary)

"""The gradient of a loss in the weights of total variation.

It takes the direction of each group of differences from the group itself, since the dual does not
show it where a weight is zero.
"""

import numpy as np

from .._backends.arrays import Array, Shape
from .._model.model import Change
from .._reading.gradients import numbered, summed_by_source
from .pictures import Picture


class WeightGradient:
    """The rows are the differences along each axis, of the picture with its axes in `order`.

    `gains` has a factor on the weights of each axis. In one norm, the channels of a pixel are
    scaled by their `shares`. That is None if there are no such norms.
    """

    def __init__(
        self,
        picture: Picture,
        shape: Shape,
        order: Shape,
        huber: float,
        gains: list[Array],
        shares: Array | None,
    ) -> None:
        self._picture = picture
        self._shape = shape
        self._sources = picture.spread(numbered(shape), "sigma")
        self._order = order
        self._huber = huber
        self._gains = gains
        self._shares = shares
        channel = picture.channel
        #: Whether the channels of a pixel have their own weights inside one norm.
        self.by_channel = (
            shares is not None and channel is not None and self._sources.shape[channel] > 1
        )

    def _by_axis(self, rows: Array) -> Array:
        """Return the differences along each axis in the shape of the picture."""
        dims = [self._picture.dims[k] for k in self._order]
        return rows.reshape(-1, *dims).transpose(0, *(1 + np.argsort(self._order)))

    def _over(self, products: Array, squares: Array) -> Array:
        lengths = np.maximum(np.sqrt(squares), self._huber)
        return np.divide(products, lengths, np.zeros_like(products), where=lengths > 0)

    def _for_each_entry(self, products: Array, squares: Array) -> Array:
        """Return how the derivative of the term in each weight changes along the move."""
        if self._shares is None:
            each = zip(self._gains, self._over(products, squares), strict=True)
            return np.asarray(sum(gain * own for gain, own in each))
        channel = self._picture.channel
        products = products.sum(axis=0)
        squares = squares.sum(axis=0)
        if channel is None:
            return self._over(products, squares)
        paired = products.sum(channel, keepdims=True)
        total = squares.sum(channel, keepdims=True)
        if not self.by_channel:
            return self._over(paired, total)
        # The derivative of the norm in the weight of a channel is squares / (share * root(total)).
        inside = 2 * products - squares * paired / np.where(total > 0, total, 1)
        return self._over(inside, total) / np.where(self._shares > 0, self._shares, 1)

    def __call__(self, change: Change, factor: float) -> Array:
        slopes = self._by_axis(change.argument)
        products = (slopes.conj() * self._by_axis(change.argument_move)).real
        gradient = -factor * self._for_each_entry(products, abs(slopes) ** 2)
        return summed_by_source(gradient, self._sources, self._shape)

"""The gradient of a loss in the weights of total variation.

A change of a weight changes the force of its term. The loss then changes by minus the inner
product of that force with the transposed move of ``x``.
"""

from typing import Any

import numpy as np

from .._backends.arrays import Array
from .._backends.tensors import detached
from .._reading.inputs import number
from .derivative import numbered, summed_by_source
from .pictures import Picture, forward_difference, with_next


class WeightGradient:
    """It keeps the parameters of a `TotalVariation` as they are now."""

    def __init__(self, given: dict[str, Any], asks: bool) -> None:
        self._picture = picture = Picture(given["dims"], given["channel_axis"], given["axes"])
        self._shape = tuple(given["sigma"].shape)
        self._sources = picture.spread(numbered(self._shape), "sigma")
        self._sampling = picture.sampling(given["sampling"])
        self._wraps = picture.for_each_axis(given["periodic"], "periodic")
        self._kept = picture.mask(given["mask"])
        self._huber = number(given["huber"], "huber", zero=True)
        self._isotropic = bool(given["isotropic"])
        #: The weights, if the channels of a pixel have their own inside one norm.
        self._sigma = None
        channel = picture.channel
        if self._isotropic and channel is not None and self._sources.shape[channel] > 1:
            if self._huber and asks:
                raise TypeError(
                    "with huber, a sigma that requires a gradient must have no channels"
                )
            self._sigma = picture.weight(detached(given["sigma"]), "sigma")

    def _differences(self, flat: Array) -> Array:
        picture = self._picture
        x = flat.reshape(picture.dims)
        x = x if self._kept is None else np.where(self._kept, x, 0)
        differences = np.empty((len(picture.axes), *x.shape), x.dtype)
        each = zip(differences, picture.axes, self._sampling, self._wraps, strict=True)
        for own, axis, step, wraps in each:
            own[...] = forward_difference(x.shape, axis, step, bool(wraps), x.dtype) @ x
            if self._kept is not None:
                own *= with_next(self._kept, axis)
        return differences

    def _over(self, products: Array, squares: Array) -> Array:
        lengths = np.maximum(np.sqrt(squares), self._huber)
        return np.divide(products, lengths, np.zeros_like(products), where=lengths > 0)

    def __call__(self, x: Array, move: Array) -> Array:
        slopes = self._differences(x)
        products = (slopes.conj() * self._differences(move)).real
        squares = (slopes.conj() * slopes).real
        channel = self._picture.channel
        if not self._isotropic:
            return summed_by_source(
                -self._over(products, squares).sum(0), self._sources, self._shape
            )
        products, squares = products.sum(axis=0), squares.sum(axis=0)
        if self._sigma is None:
            if channel is not None:
                products, squares = (a.sum(channel, keepdims=True) for a in (products, squares))
            return summed_by_source(-self._over(products, squares), self._sources, self._shape)
        # The term is the root of sum(sigma^2 squares). Where all weights are 0, they rise alike.
        sigma = np.where(self._sigma.any(channel, keepdims=True), self._sigma, 1.0)
        total, paired = ((sigma**2 * a).sum(channel, keepdims=True) for a in (squares, products))
        inside = 2 * products - squares * paired / np.where(total > 0, total, 1)
        return summed_by_source(-sigma * self._over(inside, total), self._sources, self._shape)

"""The passage between the user's flat array and the unknowns of the solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backends.arrays import Array, Values, namespace
from .._backends.layout import Embedded, Layout
from .._model.linear.nodes import Slice
from .._model.model import Mask, Piece


class Embedding(ABC):
    @abstractmethod
    def inward(self, y: Array, tau: Values) -> tuple[Array, Values]: ...

    @abstractmethod
    def outward(self, x: Array, y: Array) -> Array:
        """Return the user's entries for the unknowns `x`, in a call whose input was `y`."""

    @abstractmethod
    def nested(self, pieces: list[Piece]) -> list[Piece]:
        """Return these pieces of the unknowns as pieces of the user's entries."""

    def force(self, w: Array) -> Array:
        """Return the force on the unknowns, for the force `w` on the user's entries."""
        return self.inward(w, 1.0)[0]

    def value(self, x: Array, evaluate: Callable[[Array], bool | float]) -> bool | float:
        return evaluate(self.inward(x, 1.0)[0])


class Masked(Embedding):
    """Hides the pixels outside the mask, which may be NaN, and puts them back afterwards."""

    def __init__(self, kept: Array) -> None:
        self._kept = kept

    def inward(self, y: Array, tau: Values) -> tuple[Array, Values]:
        xp = namespace(y)
        kept = xp.asarray(self._kept)
        # A value from the data leaves their range and their scale as they are.
        usable = kept if isinstance(tau, float) else kept & xp.isfinite(tau)
        if kept.any() and not usable.any():
            raise ValueError(
                "every pixel that mask keeps is missing from y. mask is true where a pixel counts, "
                "so for a masked array y you may want mask=~y.mask"
            )
        return xp.where(kept, y, y[xp.argmax(usable)] if kept.any() else 0), tau

    def outward(self, x: Array, y: Array) -> Array:
        xp = namespace(y)
        return xp.where(xp.asarray(self._kept), x, y)

    def force(self, w: Array) -> Array:
        return np.where(self._kept, w, 0)

    def nested(self, pieces: list[Piece]) -> list[Piece]:
        mask = Mask(self._kept, Slice(self._kept.size))
        return [replace(piece, mask=mask) for piece in pieces]


def embedded(embedding: Embedding | None, layout: Layout, tau: Values) -> tuple[Layout, Values]:
    """Return the input and the step as the solver sees them."""
    if embedding is None:
        return layout, tau
    y = layout.flat
    flat, step = embedding.inward(y, tau)
    return Embedded(layout, flat, lambda x: embedding.outward(x, y)), step

"""One product of an operator, kept to show later whether the operator is still the same."""

from typing import NamedTuple

from ..._backends.arrays import Array, VectorMap
from ..._backends.space import Space

#: Threads may add in another order at each call, which moves a product by a few roundings.
_ROUNDINGS = 4


class SavedProduct(NamedTuple):
    """``output = product(probe)``, with its imaginary part, in the space `space`."""

    product: VectorMap
    probe: Array
    output: Array
    space: Space

    def change(self) -> float:
        """Return how far the product is now from what it was."""
        return self.space.norm(self.product(self.probe) - self.output)

    def rounding(self, precision: float) -> float:
        """Return the largest change that says nothing."""
        return _ROUNDINGS * precision * self.space.norm(self.output)

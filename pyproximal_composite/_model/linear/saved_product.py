"""One product of an operator, kept to show later whether the operator is still the same."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, Matrix, VectorMap, matvec, namespace
from ..._backends.space import SERIAL, Space

#: Threads may add in another order at each call, which moves a product by a few roundings.
_ROUNDINGS = 4


@lru_cache(maxsize=8)
def positive_probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, size)


class SavedProduct(NamedTuple):
    """``output = product(probe)``, with its imaginary part, in the space `space`."""

    product: VectorMap
    probe: Array
    output: Array
    space: Space

    @classmethod
    def of_matrix(cls, matrix: Matrix) -> "SavedProduct":
        probe = namespace(matrix).asarray(positive_probe(matrix.shape[1]))
        with np.errstate(invalid="ignore"):
            return cls(partial(matvec, matrix), probe, matvec(matrix, probe), SERIAL)

    def is_exact(self) -> bool:
        """Say whether the product is what it was, to the last bit."""
        with np.errstate(invalid="ignore"):
            return bool((self.product(self.probe) == self.output).all())

    def change(self) -> float:
        """Return how far the product is now from what it was."""
        return self.space.norm(self.product(self.probe) - self.output)

    def rounding(self, precision: float) -> float:
        """Return the largest change that says nothing."""
        return _ROUNDINGS * precision * self.space.norm(self.output)

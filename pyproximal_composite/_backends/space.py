"""Reductions over the entries of a vector, wherever they are held."""

import math

from .arrays import Array, all_finite, inner, is_complex


class Space:
    """Vectors that one process holds whole. The MPI back end makes each reduction global."""

    #: Whether no other process takes part.
    alone = True
    #: Whether this process is the one that prints.
    leads = True
    #: A seed that differs between processes only if they hold different entries.
    seed = 0
    #: Whether other processes hold the entries before these, and those after.
    neighbours = (False, False)

    def sum(self, local: float) -> float:
        return local

    def sums(self, local: Array) -> Array:
        return local

    def max(self, local: float) -> float:
        return local

    def min(self, local: float) -> float:
        return -self.max(-local)

    def before(self, local: int) -> int:
        """Return the sum of `local` over the processes before this one."""
        return 0

    def any(self, local: object) -> bool:
        return bool(local)

    def total(self, a: Array) -> complex:
        real = self.sum(float(a.real.sum()))
        return complex(real, self.sum(float(a.imag.sum()))) if is_complex(a) else real

    def dot(self, a: Array, b: Array) -> float:
        return self.sum(inner(a, b))

    def norm(self, a: Array) -> float:
        return math.sqrt(self.sum(inner(a, a)))

    def finite(self, a: Array) -> bool:
        return not self.any(not all_finite(a))

    def swap_halos(self, first: Array, last: Array) -> tuple[Array | None, Array | None]:
        """Send our two edges to the neighbours, and return the edges that they sent."""
        return None, None


SERIAL = Space()

"""What one call hands to the next."""

import math

from .._backends.arrays import Array, is_complex, namespace
from .._model.problem import Problem

_SAMPLES = 2**14
#: After a larger change of scale, the old dual's rounding errors would swamp the new one.
_SCALE_CHANGE = 1e4


class WarmStart:
    """The last duals, and a sample of the last input. A whole copy would take too much memory.

    `niter` counts the iterations of the last call if that was warm too, and is 0 otherwise.
    """

    def __init__(self, problem: Problem, duals: list[Array], method: str, niter: int) -> None:
        self.duals, self.method, self.niter = duals, method, niter
        self._size, self._stride = problem.y.size, problem.y.size // _SAMPLES + 1
        while math.gcd(self._stride, self._size) > 1:
            self._stride += 1
        self._sample = problem.y[:: self._stride].copy()
        self._y_norm, self._tau = problem.y_norm, problem.largest_tau

    def suits(self, problem: Problem) -> bool:
        y = problem.y
        fits = (
            namespace(y) is namespace(self._sample)
            and is_complex(y) == is_complex(self._sample)
            and self._size == y.size
            and [v.size for v in self.duals] == [b.map.node.shape[0] for b in problem.blocks]
            # The user can reach the duals through the last result, and may have changed them.
            and all(math.isfinite(abs(complex(v.sum()))) for v in self.duals)
            and self._y_norm <= _SCALE_CHANGE * problem.y_norm
            and problem.largest_tau <= _SCALE_CHANGE * self._tau
        )
        return not problem.space.any(not fits)

    def distance(self, problem: Problem) -> float:
        """Estimate how far `y` is from the last input."""
        change = problem.y[:: self._stride] - self._sample
        return math.sqrt(self._stride) * problem.space.norm(change)

"""What one call hands to the next."""

import math
from dataclasses import dataclass

from pyproximal_composite._backends.arrays import Array, is_complex, namespace
from pyproximal_composite._model.problem import Problem

_SAMPLES = 2**14
#: After a larger change of scale, the old dual's rounding errors would swamp the new one.
_SCALE_CHANGE = 1e4


def _stride(size: int) -> int:
    stride = size // _SAMPLES + 1
    while math.gcd(stride, size) > 1:
        stride += 1
    return stride


@dataclass
class WarmStart:
    """The last duals, and a sample of the last input. A whole copy would cost a volume."""

    duals: list[Array]
    sample: Array
    y_norm: float
    tau: float
    method: str
    #: Iterations of the last call if that was warm too, and so a guide to the next; else 0.
    niter: int

    @classmethod
    def after(cls, problem: Problem, duals: list[Array], method: str, niter: int) -> "WarmStart":
        sample = problem.y[:: _stride(problem.y.size)].copy()
        return cls(duals, sample, problem.y_norm, problem.largest_tau, method, niter)

    def suits(self, problem: Problem) -> bool:
        y = problem.y
        fits = (
            namespace(y) is namespace(self.sample)
            and is_complex(y) == is_complex(self.sample)
            and self.sample.size == len(range(0, y.size, _stride(y.size)))
            and [v.size for v in self.duals] == [b.map.node.shape[0] for b in problem.blocks]
            # The user can reach the duals through the last result.
            and all(math.isfinite(abs(complex(v.sum()))) for v in self.duals)
            and self.y_norm <= _SCALE_CHANGE * problem.y_norm
            and problem.largest_tau <= _SCALE_CHANGE * self.tau
        )
        return not problem.space.max(float(not fits))

    def distance(self, problem: Problem) -> float:
        """An estimate of ``norm(y - y_previous)``."""
        stride = _stride(problem.y.size)
        return problem.space.norm(math.sqrt(stride) * (problem.y[::stride] - self.sample))

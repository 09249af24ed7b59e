"""The Krasnoselskii-Mann iteration of Adly and Le (arXiv:2502.01664, Algorithms 1 to 3)."""

from pyproximal_composite._backends.arrays import Array
from pyproximal_composite._model.problem import Problem
from pyproximal_composite._reading.inputs import number

from ..options import Options
from .iteration import DualIteration

DEFAULT_ALPHA = 0.9


class KrasnoselskiiMann(DualIteration):
    """``u <- (1 - alpha_k) u + alpha_k Q(u)``. Valid for any maximal monotone operator."""

    name = "km"
    step_factor = 1.8
    largest_alpha = 1.0

    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        super().__init__(problem, options, start)
        self._k = 0

    def steps(self) -> list[float]:
        mu = self.options.mu
        return super().steps() if mu is None else [mu] * len(self.problem.blocks)

    def relaxation(self, k: int) -> float:
        alpha = DEFAULT_ALPHA if self.options.alpha is None else self.options.alpha
        value = number(alpha(k), f"alpha({k})") if callable(alpha) else alpha
        if value > self.largest_alpha:
            raise ValueError(f"alpha({k}) must be in (0, 1], got {value}")
        return value

    def iterate(self, last: bool) -> float:
        alpha = self.relaxation(self._k)
        self._k += 1
        self.image = self.image_of(self.point, last)
        moves = [alpha * (image - u) for u, image in zip(self.point, self.image, strict=True)]
        for index, move in enumerate(moves):
            self.point[index] += move
        self.squared_change = self.step.dot(moves, moves)
        return self.squared_change

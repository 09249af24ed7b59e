"""The Krasnoselskii-Mann iteration of Adly and Le (arXiv:2502.01664, Algorithms 1 to 3)."""

from ..._backends.arrays import Array
from ..._model.problem import Problem
from ..options import Options
from .iteration import DualIteration, MatrixFree

DEFAULT_ALPHA = 0.9


class RelaxedIteration(DualIteration):
    """``u <- (1 - alpha_k) u + alpha_k Q(u)``, which suits any maximal monotone operator."""

    step_factor = 1.8

    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        super().__init__(problem, options, start)
        self._k = 0

    def steps(self) -> list[float]:
        mu = self.options.mu
        return super().steps() if mu is None else [mu] * len(self.problem.blocks)

    def iterate(self, last: bool) -> float:
        alpha = self.options.alpha or DEFAULT_ALPHA
        alpha = alpha(self._k) if callable(alpha) else alpha
        self._k += 1
        self.image = self.image_of(self.point, last)
        moves = [alpha * (image - u) for u, image in zip(self.point, self.image, strict=True)]
        for index, move in enumerate(moves):
            self.point[index] += move
        self.squared_change = self.step.dot(moves, moves)
        return self.squared_change


class KrasnoselskiiMann(MatrixFree):
    name = "km"
    is_literal = True
    iteration = RelaxedIteration

"""The fixed-point step with safeguarded Anderson mixing, for any maximal monotone operator."""

import math

from pyproximal_composite._backends.arrays import Array, is_complex, namespace
from pyproximal_composite._model.linear.nodes import consecutive_slices
from pyproximal_composite._model.problem import Problem

from ..mixing import Mixer
from .iteration import DualIteration


class Anderson(DualIteration):
    name = "anderson"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return None if problem.space.ranks == 1 else "arrays that are not distributed"

    def restart(self) -> None:
        self._slices = consecutive_slices([u.size for u in self.point])
        self._mixer = Mixer()

    def _join(self, parts: list[Array]) -> Array:
        """One vector, in whose plain norm the step is averaged."""
        scaled = [math.sqrt(mu) * u for mu, u in zip(self.step.mus, parts, strict=True)]
        return scaled[0] if len(scaled) == 1 else namespace(scaled[0]).concatenate(scaled)

    def iterate(self, last: bool) -> float:
        self.image = self.image_of(self.point, last)
        mixed = self._mixer(self._join(self.point), self._join(self.image))
        self.point = [
            (mixed[rows] if is_complex(like) else mixed[rows].real) / math.sqrt(mu)
            for rows, mu, like in zip(self._slices, self.step.mus, self.image, strict=True)
        ]
        return self.step.dot(self.image, self.image)

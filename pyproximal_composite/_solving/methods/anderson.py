"""The fixed-point step with safeguarded Anderson mixing, for any maximal monotone operator."""

import math

from ..._backends.arrays import Array, consecutive_slices, is_complex, namespace
from ..mixing import Mixer
from .base import Toolbox, require
from .iteration import DualIteration, MatrixFree


class MixedIteration(DualIteration):
    def restart(self) -> None:
        self._slices = consecutive_slices([u.size for u in self.point])
        self._mixer = Mixer()

    def _join(self, parts: list[Array]) -> Array:
        """Join the parts, scaled so that the step is averaged in the ordinary norm."""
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


class Anderson(MatrixFree):
    name = "anderson"
    iteration = MixedIteration

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        require(form.space.alone, "arrays that are not distributed")

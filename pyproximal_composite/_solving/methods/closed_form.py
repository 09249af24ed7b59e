"""If ``C C' = c I``, one step with ``mu = 1 / (tau c)`` gives the answer from any start."""

from .base import Toolbox, require
from .iteration import DualIteration, MatrixFree


class _PlainSteps(DualIteration):
    """The stopping test confirms the first step. Rounding may call for another."""

    def iterate(self, last: bool) -> float:
        self.point = self.image = self.image_of(self.point, last)
        return self.step.dot(self.image, self.image)


class ClosedForm(MatrixFree):
    name = "closed_form"
    iteration = _PlainSteps

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        block, *others = form.blocks
        require(not others, "a single term")
        require(form.untilted_g is None, "no g")
        require(form.spec.uniform_tau, "a scalar tau")
        if block.map.may_be_tight:
            block.examine()
        require(block.map.tight, "C C' to be a multiple of the identity")

"""If ``C C' = c I``, one step with ``mu = 1 / (tau c)`` gives the answer from any start."""

from ..._backends.arrays import Array
from ..._model.problem import Problem
from ..options import Options
from .base import Toolbox, require
from .iteration import DualIteration, MatrixFree


class _PlainSteps(DualIteration):
    """The stopping test confirms the first step. Rounding may call for another."""

    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        # Any start gives the same answer, and the adjoint of zero takes no product.
        super().__init__(problem, options, None)

    def restart(self) -> None:
        self._at_zero = True

    def iterate(self, last: bool) -> float:
        self.step(self.point, last, self._at_zero)
        self.image = self.point
        self._at_zero = False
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

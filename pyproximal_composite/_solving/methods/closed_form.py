"""``C C' = c I``: with ``mu = 1 / (tau c)``, one step from anywhere is the answer."""

from pyproximal_composite._model.problem import Problem

from .iteration import DualIteration


class ClosedForm(DualIteration):
    """The plain step, confirmed by the stopping test and repeated if rounding calls for it."""

    name = "closed_form"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        block, *others = problem.blocks
        if others or problem.g is not None or not problem.uniform_tau:
            return "one term, no g and a scalar tau"
        if block.map.may_be_tight:
            block.examine()
        return None if block.map.tight else "C C' to be a multiple of the identity"

    def iterate(self, last: bool) -> float:
        self.point = self.image = self.image_of(self.point, last)
        return self.step.dot(self.image, self.image)

"""When each metric applies, and whether a kernel takes the steps."""

from ...._backends.compilation import has_numba
from ...._model.problem import Problem
from ...iterate import Iterate
from ...options import Options
from ...step import balanced_steps
from ..base import Iterative, Run, Toolbox, require
from .preconditioner import FFTPreconditioner
from .run import PrimalDualRun
from .steps import ByKernel, ByProducts, Steps


class PrimalDual(Iterative):
    """Steps with a diagonal metric. They suit any problem, and need no weight on the data."""

    name = "primal_dual"
    fills_missing = True
    needs_double = True

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        self.local = tools.local

    def _spectrum(self, shares: list[float]) -> FFTPreconditioner | None:
        return None

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        local = self.local
        steps = None
        if local:
            local.set_norm_from_taps()
        for block in problem.blocks:
            block.examine()
        if local and local.whole and has_numba():
            count = len(problem.blocks)
            shares = [1 / (count * (term.squared_norm or 1.0)) for term in local.found.terms]
            steps = ByKernel(problem, local, self._spectrum(shares))
        shares = [problem.largest_tau * mu for mu in balanced_steps(problem)]
        chosen: Steps = steps or ByProducts(problem, local, self._spectrum(shares))
        return PrimalDualRun(self.name, chosen, problem, options, start)


class Admm(PrimalDual):
    """Steps with a spectral metric, whose pace does not depend on the weight."""

    name = "admm"

    def __init__(self, tools: Toolbox) -> None:
        require(tools.form.space.alone, "arrays that are not distributed")
        super().__init__(tools)
        self.local = tools.require_local()
        require(self.local.whole, "every term to be local")
        self._kept: FFTPreconditioner | None = None

    def _spectrum(self, shares: list[float]) -> FFTPreconditioner:
        assert self.local is not None
        self._kept = self._kept or FFTPreconditioner(self.local, shares)
        return self._kept

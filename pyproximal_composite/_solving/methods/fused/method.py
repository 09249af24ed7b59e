"""The accelerated step in a generated kernel."""

from ...._backends.compilation import has_numba
from ...._model.problem import Problem
from ...._stencil.locality import Local
from ... import costs
from ...iterate import Iterate
from ...options import Options
from ..base import Iterative, Run, Toolbox, require
from .certified import CertifiedRun
from .mixed import MixedRun


class Fused(Iterative):
    name = "fused"
    needs_taps = True

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        require(has_numba(), "Numba (the 'fast' extra)")
        self.local: Local = tools.require_local()

    @property
    def iteration_cost(self) -> float:
        return costs.KERNEL_STEP

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        local = self.local
        if self.form.certified and local.whole:
            return CertifiedRun(local, problem, options, start.duals)
        local.set_norm_from_taps()
        return MixedRun(local, problem, options, start.duals)

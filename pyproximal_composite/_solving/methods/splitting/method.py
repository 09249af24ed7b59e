"""Which terms the kernel takes, and which get a dual step of their own."""

from contextlib import suppress
from itertools import compress

from ...._backends.compilation import has_numba
from ...._model.linear.coefficients import NotLocal
from ...._model.problem import Problem
from ...._stencil.locality import Local
from ...iterate import Iterate
from ...options import Options
from ..base import Iterative, Run, Toolbox, require
from ..primal_dual import PrimalDual
from .prior import KernelPrior, Prior
from .run import SplittingRun


def _local_terms(tools: Toolbox) -> tuple[Local | None, list[int]]:
    """Return the terms whose prox a kernel can take together with ``g``, and their blocks."""
    form = tools.form
    # A convolution may be local too, but an FFT applies it sooner than a kernel compiles.
    maps = [block.map for block in form.blocks]
    known = [m.node.explicit or m.node.has_derivative or m.sparse is not None for m in maps]
    blocks = list(compress(range(len(maps)), known))
    with suppress(NotLocal):
        while blocks and has_numba():
            local = Local(form.prox_of(blocks), tools.memo, tools.scope)
            if local.whole:
                return local, blocks
            blocks = [blocks[term.block] for term in local.found.terms]
    return None, []


class Splitting(Iterative):
    name = PrimalDual.name
    minimizes = True
    may_restart = False

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        require(tools.form.spec.minimizing, "a minimisation")
        self._local, self.inner = _local_terms(tools)

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        local = self._local
        if local:
            local.set_norm_from_taps()
        for block in problem.blocks:
            block.examine()
        prior = KernelPrior(problem, local, self.inner) if local else Prior(problem)
        return SplittingRun(problem, start, prior)

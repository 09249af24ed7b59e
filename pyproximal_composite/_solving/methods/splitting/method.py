"""Which terms the kernel takes, and which get a dual step of their own."""

from contextlib import suppress
from itertools import compress

from ...._backends.compilation import has_numba
from ...._model.linear.coefficients import NotLocal
from ...._model.problem import Problem
from ...._stencil.locality import Local
from ...iterate import Iterate
from ..base import Run, Toolbox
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


class Splitting:
    def __init__(self, tools: Toolbox) -> None:
        self._tools = tools

    def remarks(self) -> list[str]:
        inner = len(_local_terms(self._tools)[1])
        outer = len(self._tools.form.blocks) - inner
        return [
            f"Each iteration takes one pair of products with {outer} of the operators. "
            f"A compiled loop takes the prox of the other {inner}."
        ]

    def start(self, problem: Problem, start: Iterate) -> Run:
        local, inner = _local_terms(self._tools)
        if local:
            local.set_norm_from_taps()
        for block in problem.blocks:
            block.examine()
        prior = KernelPrior(problem, local, inner) if local else Prior(problem)
        return SplittingRun(problem, start, prior)

"""When a minimisation takes the spectral primal step, and whether a kernel takes the dual one."""

from contextlib import ExitStack

from ...._model.problem import Problem
from ...iterate import Iterate
from ...options import Options
from ...spectra import ZERO, square_weight
from ..base import Run, Toolbox, require
from .by_engine import SpectralByEngine
from .by_products import ByProducts
from .gram_metric import GramMetric
from .method import PrimalDual, examine, inner_terms, kernel_shares
from .move_run import MoveRun
from .primal_steps import Spectral
from .steps import Steps


class SpectralPrimalDual(PrimalDual):
    """It is ADMM, with the sums of squares that a basis diagonalises in the primal step.

    Attributes
    ----------
    kernel : Local or None
        The other terms, if they are local and couple entries.
    """

    variant = " with a spectral step"

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        blocks = tools.form.blocks
        spectra = None if tools.form.spec.has_quadratic else tools.spectra
        require(spectra, "a sum of squares that a basis diagonalises")
        assert spectra is not None
        self._spectra = spectra
        local, inner = inner_terms(tools)
        self.kernel = local if local and local.axes else None
        exact = [k for k, own in enumerate(spectra.blocks) if own and own.is_exact]
        self._squares = [k for k in exact if square_weight(blocks[k])]
        if self.kernel:
            self._squares = [k for k in self._squares if k not in inner]
        self._others = [k for k in range(len(blocks)) if k not in self._squares]
        require(self._others or tools.form.g, "a further term")
        if self.kernel or not tools.form.g:
            # Beside g alone, the weakest eigenvalues of a blur would always rule it out.
            require(spectra.resolves(blocks, ZERO), "eigenvalues that rounding does not hide")
        if self.kernel:
            # A kernel's prox beats a spectral step that does not know all of the other terms.
            are_known = all((own := spectra.blocks[k]) and own.is_bound for k in inner)
            fits = are_known and self._others == inner and spectra.planar_order(self.kernel)
            require(fits, "every other term to be a convolution in that basis")

    def remarks(self) -> list[str]:
        return [
            f"A basis diagonalises {len(self._squares)} of the terms, so they join a spectral "
            "primal step. Its iterations take no product with their operators."
        ]

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        local = self.kernel
        examine(problem, self._tools.local_priors[0])
        if local:
            groups = [dict(zip(self._others, kernel_shares(local), strict=True))]
        else:
            groups = [{k: 1 / (problem.blocks[k].map.norm or 1.0) ** 2} for k in self._others]
        order = self._spectra.planar_order(local) if local else None
        metric = GramMetric(problem, self._spectra, self._squares, groups, order)

        def make_steps(loans: ExitStack) -> Steps:
            if local is None:
                return ByProducts(problem, Spectral(problem, metric))
            engine = loans.enter_context(local.engine(metric.scheme))
            return SpectralByEngine(problem, engine, local, self._others, metric)

        return MoveRun(problem, options, start, metric, make_steps)

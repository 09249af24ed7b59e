"""When each metric applies, and whether a kernel takes the steps."""

import math
from contextlib import ExitStack

from ...._backends.compilation import has_numba
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ... import costs
from ...evidence.filling import Filling
from ...iterate import Iterate
from ...options import Options
from ...step import balanced_steps
from ..base import Iterative, Run, Toolbox, require
from . import tuning
from .auxiliary import AuxiliaryCheck
from .by_engine import DiagonalByEngine, SpectralByEngine
from .by_products import ByProducts
from .gap_run import GapRun
from .inner_prox import KernelProx
from .metrics import Metric, TapsMetric
from .move_run import MoveRun
from .preconditioner import FFTPreconditioner
from .primal_steps import Diagonal, Spectral
from .run import MakeSteps
from .settling import AuxiliaryRun, SettlingRun
from .steps import Steps


def examine(problem: Problem, local: Local | None) -> None:
    if local:
        local.set_norm_from_taps()
    for block in problem.blocks:
        block.examine()


def inner_terms(tools: Toolbox) -> tuple[Local | None, list[int]]:
    """Return the terms whose prox a kernel can take together with ``g``, and their blocks."""
    return tools.local_priors if has_numba() else (None, [])


def kernel_shares(local: Local) -> list[float]:
    """Return the ``tau * mu`` that a kernel gives to each term."""
    terms = local.found.terms
    return [1 / (len(terms) * (term.squared_norm or 1.0)) for term in terms]


def _run(
    problem: Problem, options: Options, start: Iterate, metric: Metric, make_steps: MakeSteps
) -> Run:
    if not problem.form.spec.has_quadratic:
        return MoveRun(problem, options, start, metric, make_steps)
    missing = problem.missing if problem.form.has_duality_gap else None
    filling = None if missing is None else Filling(problem, missing)
    settles = filling is not None and filling.can_repair
    kind = SettlingRun if settles else GapRun
    return kind(problem, options, start, metric, make_steps, filling)


class PrimalDual(Iterative):
    """Steps with a diagonal metric. They suit any problem, and need no weight on the data."""

    name = "primal_dual"
    fills_missing = True
    needs_quadratic = False
    needs_double = True

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        self._tools = tools
        self._local = tools.local if tools.form.spec.has_quadratic else None
        self._auxiliary = AuxiliaryCheck.of(self._local) if has_numba() else None

    def _only_auxiliary(self, problem: Problem) -> AuxiliaryCheck | None:
        """Return the check that serves if no entry of the user's is missing."""
        complete = problem.missing is not None and not problem.missing[: self.form.model.size].any()
        return self._auxiliary if complete else None

    def remarks(self) -> list[str]:
        if self.form.spec.has_quadratic:
            return []
        inner = len(inner_terms(self._tools)[1])
        return [
            f"Each iteration takes one pair of products with {len(self.form.blocks) - inner} of "
            f"the operators. A compiled loop takes the prox of the other {inner}."
        ]

    def takes_single(self, problem: Problem, options: Options) -> bool:
        if self.form.spec.has_quadratic:
            return self._only_auxiliary(problem) is not None
        spectra = self._tools.spectra
        return not spectra or spectra.resolves(problem.blocks, tuning.FITTED.single_margin)

    @property
    def iteration_cost(self) -> float:
        return costs.KERNEL_STEP if self._local and has_numba() else 1.0

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        has_quadratic = self.form.spec.has_quadratic
        local, inner = (self._local, []) if has_quadratic else inner_terms(self._tools)
        examine(problem, local)
        metric = Metric(problem)

        def make_steps(loans: ExitStack) -> Steps:
            if local and inner:
                engine = loans.enter_context(local.engine(Scheme.MOMENTUM))
                return ByProducts(problem, KernelProx(problem, engine, local, inner))
            if local and local.whole and has_numba():
                return DiagonalByEngine(problem, loans.enter_context(local.engine(metric.scheme)))
            return ByProducts(problem, Diagonal(problem))

        if check := self._only_auxiliary(problem):
            return AuxiliaryRun(problem, options, start, metric, make_steps, check)
        return _run(problem, options, start, metric, make_steps)


class Admm(Iterative):
    """Steps with a spectral metric, whose pace does not depend on the weight."""

    name = "admm"
    needs_taps = True
    may_restart = False
    turns = costs.ADMM_TURNS
    recheck = costs.ADMM_RECHECK
    fills_missing = True
    needs_double = True

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        require(tools.form.space.alone, "arrays that are not distributed")
        self._local = tools.require_local()
        require(self._local.whole, "every term to be local")
        self._preconditioner: FFTPreconditioner | None = None

    @classmethod
    def cost(cls, tools: Toolbox, problem: Problem) -> float:
        form = tools.form
        if not form.has_duality_gap or form.unknowns > costs.ADMM_LARGEST or tools.need(cls):
            return math.inf
        return costs.ADMM * (costs.ADMM_WITH_MISSING if form.spec.has_missing else 1)

    def _shares(self, problem: Problem) -> list[float]:
        """Return ``tau * mu`` for each block, by the norms that the steps will use."""
        if not has_numba():
            return [problem.largest_tau * mu for mu in balanced_steps(problem)]
        return kernel_shares(self._local)

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        local = self._local
        examine(problem, local)
        if self._preconditioner is None:
            self._preconditioner = FFTPreconditioner(local, self._shares(problem))
        metric = TapsMetric(problem, local.grid, self._preconditioner)

        def make_steps(loans: ExitStack) -> Steps:
            if not has_numba():
                return ByProducts(problem, Spectral(problem, metric))
            engine = loans.enter_context(local.engine(metric.scheme))
            return SpectralByEngine(problem, engine, local, range(len(problem.blocks)), metric)

        return _run(problem, options, start, metric, make_steps)

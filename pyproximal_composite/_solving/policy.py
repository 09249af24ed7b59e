"""Which method begins a solve, and which others take over if it is slow.

`choose` picks the first method, and `stages` turns that into a plan. The *lead* of a plan is a
method with cheap iterations, and its *successors* have few but costly ones. An automatic plan has
four parts, and the solve leaves it as soon as one stage meets the tolerance:

1. If the last call ended in a successor that can recheck its answer, that does so.
2. The lead gets a head start, in case the problem is easy.
3. The successors take turns, the cheapest first.
4. The lead runs again, to the end, or for a while if an exact method has stalled.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

from .._model.problem import Problem
from . import costs
from .methods.accelerated import Accelerated
from .methods.anderson import Anderson
from .methods.base import Iterative, Method, NotApplicable, Toolbox
from .methods.closed_form import ClosedForm
from .methods.cones import ConeNewton
from .methods.direct import Direct
from .methods.fused import Fused
from .methods.isotonic import Isotonic
from .methods.km import KrasnoselskiiMann
from .methods.least_squares import LeastSquares
from .methods.linear import Linear
from .methods.newton import LiftedNewton, Newton
from .methods.primal_dual import Admm, PrimalDual, SpectralPrimalDual
from .methods.semismooth import Semismooth
from .options import MinimizingOptions, Options
from .stage import Stage

#: ``method="auto"`` begins with the first that applies and has no `drawback`.
METHODS: tuple[type[Method], ...] = (
    Direct,
    Isotonic,
    LeastSquares,
    Fused,
    ClosedForm,
    PrimalDual,
    Newton,
    ConeNewton,
    Accelerated,
    Linear,
    Anderson,
    KrasnoselskiiMann,
    Admm,
    Semismooth,
)
BY_NAME = {kind.name: kind for kind in METHODS if not kind.variant}
AUTO = "auto"
NAMES = [AUTO, *BY_NAME]

#: The methods that may take over from each. Those with a finite `cost` do, the cheapest first.
_SUCCESSORS: dict[type[Method], tuple[type[Iterative], ...]] = {
    Fused: (Admm, Newton),
    PrimalDual: (Admm, Newton, ConeNewton),
    Accelerated: (Semismooth, Admm),
    Anderson: (Semismooth,),
}


class _Successor(NamedTuple):
    kind: type[Iterative]
    #: In iterations of the general step.
    cost: float


def _on_a_series(tools: Toolbox) -> str | None:
    if not tools.on_several_axes and tools.get(Newton):
        return "is slower than newton, except on a grid with several axes"
    return None


def _without_stencil(tools: Toolbox) -> str | None:
    return _on_a_series(tools) if tools.require_local().axes else "has no stencil to fuse"


def _on_a_few_constraints(tools: Toolbox) -> str | None:
    newton = tools.get(Newton) if tools.form.size < costs.CLOSED_FORM_SMALLEST else None
    return "is slower than newton on a few constraints" if newton and newton.few_rows else None


def _with_data_on_a_series(tools: Toolbox) -> str | None:
    return _on_a_series(tools) if tools.form.spec.has_quadratic else None


def _on_a_large_problem(tools: Toolbox) -> str | None:
    return None if ConeNewton.is_quick(tools) else "is slower on so large a problem"


def _on_few_or_sparse_squares(tools: Toolbox) -> str | None:
    form = tools.form
    nodes = [block.map.node for block in form.blocks]
    if form.spec.has_quadratic and all(n.explicit and not n.has_dense_part for n in nodes):
        return "is slower than the methods of a prox on sparse terms"
    if form.size <= costs.FEW_SQUARES and tools.get(ConeNewton):
        return "is less exact than newton on so small a problem"
    return None


#: Where a method applies, but a later one is faster.
_DRAWBACKS: dict[type[Method], Callable[[Toolbox], str | None]] = {
    LeastSquares: _on_few_or_sparse_squares,
    Fused: _without_stencil,
    ClosedForm: _on_a_few_constraints,
    PrimalDual: _with_data_on_a_series,
    ConeNewton: _on_a_large_problem,
}


def drawback(kind: type[Method], tools: Toolbox) -> str | None:
    """Say why ``method="auto"`` does not begin with this method."""
    if kind is PrimalDual and tools.form.spec.is_definite:
        return "serves only where some entries have no data"
    if need := tools.need(kind):
        return f"needs {need}"
    return _DRAWBACKS[kind](tools) if kind in _DRAWBACKS else None


def exact_finish(tools: Toolbox, problem: Problem) -> Newton | None:
    """Return the method that can find the active set of a solved problem, if that is worth it."""
    if problem.y.size > costs.LARGEST_EXACT_GRID and tools.on_several_axes:
        return None
    newton = tools.get(Newton)
    return newton if newton and newton.is_affordable(problem) else None


def for_minimum(options: Options) -> Options:
    """Return the options of a minimisation. A method that only takes a prox does not bind it."""
    own = MinimizingOptions(**vars(options))
    if options.method == AUTO or not BY_NAME[options.method].needs_quadratic:
        return own
    return replace(own, method=AUTO, mu=None, alpha=None)


def candidates(tools: Toolbox, options: Options) -> list[type[Method]]:
    """Return the methods that may begin a solve, the fastest first."""
    if not isinstance(options, MinimizingOptions):
        # Inside an outer solver, cheap steps from a warm start beat an exact finish on cones.
        return [kind for kind in METHODS if kind not in (ConeNewton, LeastSquares)]
    return [kind for kind in METHODS if tools.form.spec.has_quadratic or not kind.needs_quadratic]


def choose(tools: Toolbox, options: Options) -> Method:
    """Return the first candidate without a drawback, or the first that has the name asked for."""
    kinds = candidates(tools, options)
    if options.method == AUTO:
        return cast(Method, tools.get(next(kind for kind in kinds if not drawback(kind, tools))))
    named = [kind for kind in kinds if kind.name == options.method]
    for kind in named:
        if method := tools.get(kind):
            return method
    raise NotApplicable(tools.need(named[-1])).error(options.method)


def _line_up(
    first: Iterative, tools: Toolbox, problem: Problem
) -> tuple[Iterative, list[_Successor]]:
    """Return the lead and its successors. An exact first choice is the only successor."""
    lead = first
    if not first.may_estimate:
        is_definite = tools.form.spec.is_definite
        general = tools.get(Accelerated) or tools.get(Anderson)
        lead = cast(Iterative, general if is_definite else tools.get(PrimalDual))
        if (cost := first.cost(tools, problem)) < math.inf:
            return lead, [_Successor(type(first), cost)]
    kinds = _SUCCESSORS.get(type(lead), ())
    successors = (_Successor(kind, kind.cost(tools, problem)) for kind in kinds)
    return lead, sorted((s for s in successors if s.cost < math.inf), key=lambda s: s.cost)


def _head_start(
    lead: Iterative, successors: list[_Successor], resumes: bool, may_estimate: bool
) -> Iterator[Stage]:
    """Yield the lead's first stage, unless it would be too short to pay for its set-up."""
    budget = patience = math.inf
    for kind, cost in successors:
        iterations = cost / lead.iteration_cost
        if resumes:
            budget = min(budget, costs.WARM_HEAD_START * costs.HEAD_START * iterations)
        elif kind.may_estimate and lead.form.has_duality_gap:
            # A gap tells how far there is to go. An exact finish is worth having in any case.
            patience = min(patience, iterations)
        else:
            budget = min(budget, costs.HEAD_START * iterations)
    is_short = budget * lead.iteration_cost <= costs.SHORTEST_HEAD_START
    if not is_short or (may_estimate and not resumes):
        yield Stage(lead, _as_limit(budget), _as_limit(patience), may_estimate)


def _as_limit(iterations: float) -> int | None:
    return None if iterations == math.inf else max(int(iterations), 1)


def _turns(
    lead: Iterative, successors: list[_Successor], tools: Toolbox, problem: Problem
) -> Iterator[Stage]:
    """Yield the turns of the successors. Each is made ready only when its turn comes."""
    least_cost = successors[0].cost
    for turn in range(max(len(kind.turns) for kind, _ in successors)):
        for kind, cost in successors:
            method = tools.get(kind) if turn < len(kind.turns) else None
            if method is None or not method.is_affordable(problem):
                continue
            budget = kind.turns[turn]
            if turn > 0 and budget:
                # Neither suits the problem well, so the lead gets as much time as this turn.
                yield Stage(lead, int(budget / lead.iteration_cost))
            elif cost > max(costs.WORTH_WAITING, least_cost) and lead.form.certified:
                # A cheaper successor has failed, and the lead may still be faster than this one.
                yield Stage(lead, patience=int(cost / lead.iteration_cost))
            yield Stage(method, budget, may_estimate=kind.may_estimate)


def _fallback(lead: Iterative) -> Stage:
    """Return the stage that follows if an exact method stalls."""
    form = lead.form
    if form.has_opaque_prox:
        # Such a prox may be too rough or too costly to differentiate. Only an estimate is left
        # then, which a start that is nearly at rest would mislead.
        return Stage(lead, is_cold=True)
    work = costs.FALLBACK_WORK if form.has_duality_gap else costs.CONSTRAINED_FALLBACK_WORK
    budget = max(work // form.size, costs.SHORTEST_FALLBACK)
    budget = budget if form.spec.has_quadratic else min(budget, costs.LAST_RESORT)
    return Stage(lead, budget, may_estimate=False)


def _for_squares(first: LeastSquares, tools: Toolbox, problem: Problem) -> Iterator[Stage]:
    """Yield the stages for squares alone. Newton steps keep more digits, if those are lacking."""
    if costs.band_of_large_grid(problem.form):
        yield Stage(first, may_estimate=False)
        return
    yield Stage(first, costs.LEAST_SQUARES_TURN, may_estimate=False)
    for kind in (Newton, ConeNewton):
        near = kind.cost(tools, problem) <= costs.worth_waiting(problem.form)
        if near and (method := tools.get(kind)) and method.is_affordable(problem):
            # From a start that is nearly at rest, they could take an ill-posed point for exact.
            yield Stage(method, may_estimate=False, is_cold=True)
    yield Stage(first, may_estimate=False)


def _automatic(
    first: Iterative, tools: Toolbox, problem: Problem, last: type | None
) -> Iterator[Stage]:
    """Yield the four parts that this module's docstring lists."""
    lead, successors = _line_up(first, tools, problem)
    if not successors:
        yield Stage(lead)
        return
    worth_waiting = costs.worth_waiting(problem.form)
    exact_is_first = successors[0].kind is type(first)
    exact_is_cheap = any(not s.kind.may_estimate and s.cost <= worth_waiting for s in successors)
    # Without a quadratic term the lead proves nothing, and its estimate can miss a flat direction.
    lead_is_last_resort = exact_is_cheap and not problem.form.spec.has_quadratic

    resumed = [successor for successor in successors if successor.kind is last]
    if resumed and (method := tools.get(resumed[0].kind)) and method.recheck:
        # Its last answer may still stand. If not, the problem may have become easy.
        yield Stage(method, method.recheck)
        resumed = []
    # Any other successor is cheap from a warm start, so it is the only one to be tried.
    successors = resumed or successors
    if not lead_is_last_resort:
        may_estimate = not (exact_is_first or exact_is_cheap)
        yield from _head_start(lead, successors, bool(resumed), may_estimate)
    yield from _turns(lead, successors, tools, problem)
    yield _fallback(lead) if exact_is_first or lead_is_last_resort else Stage(lead)


def _with_variants(plan: Iterable[Stage], tools: Toolbox) -> Iterator[Stage]:
    """Put in the methods that go by the name of another, and so run even if that is forced."""
    spectral = None if tools.form.spec.has_quadratic else tools.get(SpectralPrimalDual)
    for stage in plan:
        if spectral and type(stage.method) is PrimalDual:
            if not spectral.kernel:
                yield stage._replace(method=spectral)
                continue
            # Its steps are far cheaper than those with a kernel's prox, but it ends slowly.
            budget = min(stage.budget or costs.SPECTRAL_TURN, costs.SPECTRAL_TURN)
            yield stage._replace(method=spectral, budget=budget)
            spectral = None
        yield stage
        if type(stage.method) is Newton and (lifted := tools.get(LiftedNewton)):
            yield Stage(lifted, may_estimate=False)


def stages(
    method: Iterative, forced: bool, tools: Toolbox, problem: Problem, last: type | None
) -> Iterator[Stage]:
    """Return the plan for the chosen `method`. The solve before ended in the method `last`."""
    if forced:
        return _with_variants([Stage(method, may_estimate=method.may_estimate)], tools)
    if isinstance(method, LeastSquares):
        return _with_variants(_for_squares(method, tools, problem), tools)
    return _with_variants(_automatic(method, tools, problem, last), tools)

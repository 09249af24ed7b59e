"""Which method solves a problem, and which others take over if it is slow."""

from collections.abc import Iterator
from typing import cast

from .._backends.arrays import EPS, epsilon
from .._backends.compilation import has_numba
from .._model.problem import Problem
from .methods.accelerated import Accelerated
from .methods.anderson import Anderson
from .methods.base import Iterative, Method, NotApplicable, Stage, Toolbox
from .methods.closed_form import ClosedForm
from .methods.direct import Direct
from .methods.fused import Fused
from .methods.isotonic import Isotonic
from .methods.km import KrasnoselskiiMann
from .methods.linear import Linear
from .methods.newton import Newton
from .methods.primal_dual import Admm, PrimalDual
from .methods.semismooth import MOST_ROWS, Semismooth

#: ``method="auto"`` begins with the first that applies and has no `drawback`.
METHODS: tuple[type[Method], ...] = (
    *(Direct, Isotonic, Fused, ClosedForm, PrimalDual, Newton),
    *(Accelerated, Linear, Anderson, KrasnoselskiiMann, Admm, Semismooth),
)
NAMES = ["auto", *(method.name for method in METHODS)]

#: A solve by ADMM costs about this many iterations of a kernel, or of the general step.
_ADMM_IN_KERNEL_STEPS = 1600
_ADMM_IN_GENERAL_STEPS = 400
#: Its preconditioner knows nothing of missing data, which makes it this many times slower.
_SLOWER_IF_MISSING = 2
#: If ADMM needs more iterations than this, its preconditioner does not suit the problem.
_ADMM_BUDGET = 4000
#: Each method then gets another turn of this many, or more if its iterations are a kernel's.
_SECOND_BUDGET = 16_000
#: A solve that follows one by ADMM begins with this many of its iterations.
_ADMM_RECHECK = 2
#: Beyond this many unknowns ADMM is not taken unasked, since it needs several times the memory.
_ADMM_LARGEST = 2**24
#: Newton steps on a grid cost about this many of the kernel's iterations, and half the square of
#: their bandwidth on top. Beyond a `_WIDE` band they are too far off to wait for.
_NEWTON_IN_KERNEL_STEPS = 3000
_WIDE = 100
#: Some semismooth Newton steps cost this many iterations, and more as the dual grows.
_SEMISMOOTH_IN_STEPS = 60
_SEMISMOOTH_BUDGET = 500
#: A shorter head start before Newton steps is not worth its set-up.
_SHORTEST_LEAD = 150
#: Entries times iterations that a first-order method may spend if Newton steps stall. It gets
#: less under constraints, where it would have to finish exactly and seldom can.
_FALLBACK_WORK = 10**8
_CONSTRAINED_FALLBACK_WORK = 10**7


def drawback(kind: type[Method], tools: Toolbox) -> str | None:
    """Say why ``method="auto"`` does not begin with this method."""
    if kind is PrimalDual and not tools.form.spec.has_missing:
        return "serves for missing data only"
    if need := tools.need(kind):
        return f"needs {need}"
    if (
        kind is ClosedForm
        and tools.form.size < 2000
        and getattr(tools.get(Newton), "few_rows", None)
    ):
        return "is slower than newton on a few constraints"
    if kind in (Fused, PrimalDual):
        axes = tools.local.axes if tools.local else 0
        if axes == 0 and kind is Fused:
            return "has no stencil to fuse"
        if axes < 2 and tools.get(Newton):
            return "is slower than newton, except on a grid with several axes"
    return None


def choose(tools: Toolbox, name: str) -> Method:
    for kind in METHODS:
        if name == kind.name and (need := tools.need(kind)):
            raise NotApplicable(need).error(name)
        if name == kind.name or (name == "auto" and not drawback(kind, tools)):
            return cast(Method, tools.get(kind))
    raise AssertionError("km applies without missing data, and primal_dual with them")


def plan(first: Iterative, tools: Toolbox, problem: Problem, last: type | None) -> Iterator[Stage]:
    """Yield the stages of an automatic solve. The `last` solve ended in the method of that name."""
    if isinstance(first, Newton):
        return _around_newton(first, tools, problem, last)
    if (
        isinstance(first, Accelerated | Anderson)
        and tools.form.size - tools.form.unknowns <= MOST_ROWS
    ):
        return _around_semismooth(first, tools, problem, last)
    if isinstance(first, Fused | PrimalDual | Accelerated):
        return _around_first_order(first, tools, problem, last)
    return iter([Stage(first)])


def _around_first_order(
    first: Iterative, tools: Toolbox, problem: Problem, last: type | None
) -> Iterator[Stage]:
    """Iterate. If that is slow, try ADMM, then Newton steps, and then iterate to the end."""
    form = tools.form
    local = tools.local if isinstance(first, Fused | PrimalDual) else None
    may_precondition = form.has_duality_gap and form.on_numpy and form.space.alone
    may_precondition &= form.unknowns <= _ADMM_LARGEST and (local is None or local.whole)
    budget = None
    width = 0
    if local and local.axes > 1 and Newton.suits_functions(form):
        width = form.unknowns // max(local.found.dims) * max(local.grid.radius, 1)
        budget = _NEWTON_IN_KERNEL_STEPS + width**2 // 2
    patience = _ADMM_IN_KERNEL_STEPS if local and has_numba() else _ADMM_IN_GENERAL_STEPS
    second_turn = _SECOND_BUDGET * patience // _ADMM_IN_GENERAL_STEPS
    patience *= _SLOWER_IF_MISSING if form.spec.has_missing else 1
    if budget and last is Newton:
        # Warm Newton steps are cheap, but the problem may have become easy.
        budget = budget // 10
        may_precondition = False
    if may_precondition and last is Admm and (admm := tools.get(Admm)):
        # Its last answer may still stand. If not, the problem may have become easy.
        yield Stage(admm, _ADMM_RECHECK, may_restart=False)
    yield Stage(
        first, budget, True, not budget or width > _WIDE, patience if may_precondition else None
    )
    if may_precondition and (admm := tools.get(Admm)):
        if epsilon(problem.y.dtype) > EPS:
            # The solver goes on in double precision.
            return
        yield Stage(admm, _ADMM_BUDGET, may_restart=False)
    if budget and (newton := tools.get(Newton)) and (steps := newton.prepare(problem)[0]):
        yield Stage(steps, may_restart=False, may_estimate=False)
    if may_precondition and (admm := tools.get(Admm)):
        # Neither suits the problem well, and nothing tells which suits it better.
        yield Stage(first, second_turn, may_restart=False)
        yield Stage(admm, _SECOND_BUDGET, may_restart=False)
    if may_precondition or budget:
        yield Stage(first, may_restart=False)


def _around_semismooth(
    first: Iterative, tools: Toolbox, problem: Problem, last: type | None
) -> Iterator[Stage]:
    """Iterate for about the cost of some Newton steps on a small dual, and then take those."""
    form = tools.form
    rows = tools.form.size - tools.form.unknowns
    cost = _SEMISMOOTH_IN_STEPS + rows + rows**3 // (40 * form.size + 10**5)
    if epsilon(problem.y.dtype) > EPS or not (steps := tools.get(Semismooth)):
        yield Stage(first)
        return
    if last is not Semismooth:
        # A bound tells how far there is to go. Without one, only the count so far does.
        yield Stage(first, patience=4 * cost) if form.certified else Stage(first, cost)
    yield Stage(steps, _SEMISMOOTH_BUDGET, may_restart=False)
    yield Stage(first, may_restart=False)


def _around_newton(
    newton: Newton, tools: Toolbox, problem: Problem, last: type | None
) -> Iterator[Stage]:
    """Let a first-order method go first while that costs little, and mend a stall afterwards."""
    form = tools.form
    steps, lead = newton.prepare(problem)
    helper = tools.get(PrimalDual) if form.spec.has_missing else tools.get(Accelerated)
    assert helper is not None
    if steps is None:
        yield from _around_first_order(helper, tools, problem, last)
        return
    if lead > _SHORTEST_LEAD and last is not Newton:
        yield Stage(helper, lead, may_estimate=False)
    yield Stage(steps, may_restart=False, may_estimate=False)
    work = _FALLBACK_WORK if form.has_duality_gap else _CONSTRAINED_FALLBACK_WORK
    yield Stage(helper, max(work // form.size, 100), may_estimate=False)

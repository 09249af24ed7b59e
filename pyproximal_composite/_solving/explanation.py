"""Saying, before a solve, which method it will take and whether it will have a bound."""

from collections.abc import Iterable

from .._model.problem import Problem
from .evidence import proof
from .evidence.filling import Filling
from .methods.base import Exact, Iterative, Method
from .methods.primal_dual import Admm, PrimalDual
from .methods.splitting import Splitting
from .policy import candidates, drawback
from .solver import Setup
from .stage import Stage


def _bound(method: Method, problem: Problem) -> str:
    form = problem.form
    if problem.minimizing:
        ending = "an estimate" if isinstance(method, Splitting) else "an exact finish"
        return f"A minimiser has no error bound. The solve must end in {ending}."
    if isinstance(method, Exact) or form.certified:
        return "There will be an error bound."
    if not form.spec.check_adjoint:
        cause = "check_adjoint is off"
    elif not all(f.convex for f in form.functions):
        cause = "a monotone operator has no duality gap"
    elif not proof.proxes_are_exact(problem):
        cause = "a prox is not known to be exact (see exact_prox)"
    elif problem.missing is not None:
        if isinstance(method, PrimalDual | Admm) and form.has_duality_gap:
            filling = Filling(problem, problem.missing)
            if filling.box is not None or filling.can_repair:
                return "There will be an error bound, for the entries that are not missing."
        cause = "nothing known limits the missing entries"
    elif proof.find_slater_point(problem) is not None:
        return "There will be an error bound, from a point inside the constraints."
    else:
        cause = "no point inside the constraints is known"
    exact = isinstance(method, Iterative) and not method.may_estimate
    ending = "an exact finish" if exact else "an exact finish or an estimate"
    ending = "an estimate" if form.has_opaque_prox else ending
    is_sure = problem.missing is not None or not proof.proxes_are_exact(problem)
    will = "will" if is_sure else "will probably"
    return f"There {will} be no error bound, because {cause}. The solve must end in {ending}."


def _describe(stage: Stage) -> str:
    limits = []
    if stage.budget:
        limits.append(f"for up to {stage.budget} iterations")
    if stage.patience:
        limits.append(f"unless it is forecast to need more than {stage.patience} iterations")
    return f"  {stage.method.name}{stage.method.variant}, {', '.join(limits) or 'to its end'}."


def explain(setup: Setup, problem: Problem, plan: Iterable[Stage]) -> str:
    method = setup.method
    lines = [f"The method is {method.name}" + (", as you asked." if setup.forced else ".")]
    if problem.form.model.hidden and not problem.minimizing:
        lines.append("The problem has an auxiliary field, which counts as missing data.")
    if isinstance(method, Splitting):
        outer = len(problem.blocks) - len(method.inner)
        lines.append(
            f"Each iteration takes one pair of products with {outer} of the operators. "
            f"A compiled loop takes the prox of the other {len(method.inner)}."
        )
    order = candidates(setup.tools)
    for kind in order[: order.index(type(method))]:
        lines.append(f"  {kind.name} {drawback(kind, setup.tools) or 'would apply'}.")
    stages = list(plan)
    if len(stages) > 1:
        lines.append("These run in turn, until one meets the tolerance:")
        lines += map(_describe, stages)
    return "\n".join([*lines, _bound(method, problem)])

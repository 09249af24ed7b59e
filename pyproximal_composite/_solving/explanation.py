"""Saying, before a solve, which method it will take and whether it will have a bound."""

from collections.abc import Iterable

from .._model.problem import Problem
from .evidence import proof
from .evidence.filling import Filling
from .methods.base import Exact, Method
from .methods.least_squares import LeastSquares
from .methods.primal_dual import Admm, PrimalDual
from .policy import candidates, drawback
from .solver import Setup
from .stage import Stage


def _ending_without_quadratic(stages: list[Stage]) -> str:
    if isinstance(stages[0].method, LeastSquares):
        return "must go on to rounding, unless an exact basis shows the error sooner"
    if not any(stage.may_estimate for stage in stages):
        return "must end in an exact finish, or in an estimate by Newton steps"
    return "will end in an estimate, unless it comes to an exact finish first"


def _bound(method: Method, problem: Problem, stages: list[Stage]) -> str:
    form = problem.form
    if isinstance(method, LeastSquares) and method.has_bound(problem):
        return "There will be an error bound."
    if not form.spec.has_quadratic:
        cause = "no quadratic term is known to weigh every entry"
        ending = _ending_without_quadratic(stages)
        return f"There will be no error bound, because {cause}. The solve {ending}."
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
    exact = problem.missing is None and not any(stage.may_estimate for stage in stages)
    ending = "an exact finish" if exact else "an exact finish or an estimate"
    ending = "an estimate" if form.has_opaque_prox else ending
    is_sure = problem.missing is not None or not proof.proxes_are_exact(problem)
    will = "will" if is_sure else "will probably"
    return f"There {will} be no error bound, because {cause}. The solve must end in {ending}."


def _describe(stage: Stage, cap: int) -> str:
    limits = []
    if stage.budget and stage.budget < cap:
        limits.append(f"for up to {stage.budget} iterations")
    if stage.patience and stage.patience < cap:
        limits.append(f"unless it is forecast to need more than {stage.patience} iterations")
    return f"  {stage.method.name}{stage.method.variant}, {', '.join(limits) or 'to its end'}."


def _passed_over(setup: Setup) -> list[str]:
    """Say what rules out each faster method."""
    kinds = candidates(setup.tools, setup.options)
    faster = kinds[: kinds.index(type(setup.method))]
    reasons = {kind: drawback(kind, setup.tools) or "would apply" for kind in faster}
    return [f"  {kind.name}{kind.variant} {reason}." for kind, reason in reasons.items()]


def explain(setup: Setup, problem: Problem, plan: Iterable[Stage], remarks: Iterable[str]) -> str:
    stages = list(plan)
    method = setup.method
    if stages and not problem.form.spec.has_quadratic:
        # The plan leaves primal_dual to the last if an exact finish is near.
        method = stages[0].method
    lines = [f"The method is {method.name}" + (", as you asked." if setup.forced else ".")]
    if problem.form.model.hidden and problem.form.spec.has_quadratic:
        lines.append("The problem has an auxiliary field, which counts as missing data.")
    lines += [*remarks, *method.remarks()]
    lines += _passed_over(setup)
    if len(stages) > 1:
        lines.append("These run in turn, until one meets the tolerance:")
        lines += (_describe(stage, setup.options.cap) for stage in stages)
    return "\n".join([*lines, _bound(method, problem, stages)])

"""Saying, before a solve, which method it will take and whether it will have a bound."""

from .._model.problem import Problem
from .evidence import proof
from .evidence.filling import Filling
from .methods.base import Exact, Method, Toolbox
from .methods.newton import Newton
from .methods.primal_dual import Admm, PrimalDual
from .policy import METHODS, drawback


def _bound(method: Method, problem: Problem) -> str:
    form = problem.form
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
            if filling.box is not None or filling.pivots is not None:
                return "There will be an error bound, for the entries that are not missing."
        cause = "nothing known limits the missing entries"
    elif proof.find_slater_point(problem) is not None:
        return "There will be an error bound, from a point inside the constraints."
    else:
        cause = "no point inside the constraints is known"
    ending = "an exact finish" if isinstance(method, Newton) else "an exact finish or an estimate"
    chance = (
        "no"
        if problem.missing is not None or not proof.proxes_are_exact(problem)
        else "probably no"
    )
    return f"There will be {chance} error bound, because {cause}. The solve must end in {ending}."


def explain(method: Method, tools: Toolbox, problem: Problem, forced: bool, hidden: bool) -> str:
    lines = [f"The method is {method.name}" + (", as you asked." if forced else ".")]
    lines += ["The problem has an auxiliary field, which counts as missing data."] * hidden
    for kind in METHODS[: METHODS.index(type(method))]:
        reason = drawback(kind, tools)
        if kind is not PrimalDual or problem.missing is not None:
            lines.append(f"  {kind.name} {reason or 'would apply'}.")
    if not forced and isinstance(method, Newton):
        lines.append("Cheap iterations may go first, and finish before any Newton step.")
    elif not forced and method.name in ("fused", "primal_dual", "accelerated"):
        lines.append("If its progress is slow, a preconditioned method may take over.")
    return "\n".join([*lines, _bound(method, problem)])

"""The evidence that there is no minimiser: a step that keeps growing carries ``x`` away."""

from ..._backends.arrays import Array
from ..._model.functions.parts import PenaltyKind, is_zero
from ..._model.problem import Problem

#: Beyond this many times the first guess and the first step, the data are lost in rounding.
_FAR = 1e9


def may_be_unbounded(problem: Problem) -> bool:
    """Say whether any term can fall without limit. Norms and constraints cannot."""
    form = problem.form
    sizes = [block.map.node.shape[0] for block in form.blocks] + [form.unknowns]
    return problem.space.any(
        any(
            not is_zero(part.slope)
            or (part.kind in (PenaltyKind.LOG, PenaltyKind.OTHER) and not f.indicator)
            for f, size in zip(form.functions, sizes, strict=False)
            for part in f.parts(size)
        )
    )


def has_run_off(problem: Problem, x: Array, first_move: float = 0.0) -> bool:
    far = problem.space.norm(x) > _FAR * (problem.data_norm + first_move) > 0
    return far and may_be_unbounded(problem)

"""The forces that balance at a solution."""

from ..._backends.arrays import Array
from ..solver import Solution


def force_of_g(solution: Solution) -> Array:
    """Return the element of ``g``'s operator that the other forces leave for it."""
    problem = solution.problem
    force = problem.known(problem.y - solution.x) / problem.tau
    for block, v in zip(problem.blocks, solution.iterate.duals, strict=True):
        force = force - block.map.adjoint(v)
    return force

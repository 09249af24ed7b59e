"""The certificate that no point meets the constraints.

Let ``v`` be normal to the domain of ``f`` at ``z``, and ``s`` to that of ``g`` at ``x``. Any
feasible point ``x'`` then has ``<v, C x + b - z> <= |C'v + s| |x' - x|``. So there is none if
``C'v + s`` vanishes to rounding while the left side is clearly positive.
"""

import math
from dataclasses import replace

from ..._backends.arrays import EPS, Array
from ..._model.functions.base import Function
from ..._model.functions.calculus import Domain
from ..._model.functions.opaque import AffineResolvent
from ..._model.functions.parts import PenaltyKind
from ..._model.linear.probing import Probes
from ..._model.problem import Problem
from ..step import Step, balanced_steps, momentum
from .finish import COARSEST
from .progress import Progress

#: ``C'v`` counts as zero below this part of ``|C| |v|``, which is a few hundred roundings.
VANISHED = 1e-13
#: The violation must be this many times what rounding and the rest of ``C'v`` could explain.
_CLEARLY = 10
#: The search starts from this many residuals. The data are then negligible beside the dual, and
#: rounding still leaves two digits of the residual.
_FAR = 1e13
#: A search takes a quarter of the iterations so far, and at least this many.
_SHORTEST_SEARCH = 30


def is_certificate(violation: float, adjoint_term: float, dual_scale: float, x_size: float) -> bool:
    """Check a certificate, given ``<v, C x + b - z>``, ``|C'v + s|`` and ``|C| |v|``."""
    explained = (adjoint_term + EPS * dual_scale) * x_size
    return adjoint_term <= VANISHED * dual_scale and violation > _CLEARLY * explained


def restricts(f: Function) -> bool:
    # The nearest point of a domain cannot be found from a gradient that couples the entries.
    return not (f.finite or f.has_coupled_gradient or type(f) is AffineResolvent)


def counts_on_empty_rows(problem: Problem) -> bool:
    """Say whether a logarithm has a weight on a row that is zero or less for every ``x``."""
    found = False
    for block in problem.blocks:
        parts = [part for part in block.parts if part.kind is PenaltyKind.LOG]
        if not problem.space.any(parts):
            continue
        linear = block.map
        probe = Probes(linear.xp).draw(problem.y.size, problem.y.dtype, problem.space)
        empty = linear.forward(probe) == 0
        constants = linear.zeros().real + (0.0 if block.offset is None else block.offset.real)
        for part in parts:
            at_most_zero = empty[part.where] & (constants[part.where] <= part.centre.real)
            found |= bool((at_most_zero & (part.weight > 0)).any())
    return problem.space.any(found)


def search(problem: Problem, x: Array, residuals: list[Array], budget: int) -> bool:
    """Look for a certificate near `residuals`, for at most `budget` steps, and check it.

    We project `x` onto the constraints alone, from a dual far out along the residuals. The steps
    remove the part of it that ``C'`` sees, and what remains is the certificate.
    """
    pairs = [
        (b, r) for b, r in zip(problem.blocks, residuals, strict=True) if restricts(b.function)
    ]
    blocks = [replace(block, function=Domain(block.function)) for block, _ in pairs]
    g = Domain(problem.g) if problem.g and restricts(problem.g) else None
    bare = replace(problem, g=g, blocks=blocks, y=x, tau=1.0, missing=None)
    step = Step(bare, balanced_steps(bare))
    space = problem.space
    image = [_FAR * r for _, r in pairs]
    point = [u.copy() for u in image]
    start = math.sqrt(step.dot(image, image))
    x_size = problem.y_norm + space.norm(x)
    since_restart = 0
    for _ in range(budget):
        before = [u.copy() for u in point]
        previous = image
        step(point, last=True)
        image = point
        # In the step's own inner product, the norm of the scaled dual is about |C| |v|.
        dual_scale = math.sqrt(step.dot(image, image))
        if not dual_scale > start / 2:
            return False
        moves = [u - old for u, old in zip(image, before, strict=True)]
        changes = [u - old for u, old in zip(image, previous, strict=True)]
        if step.dot(moves, moves) <= (VANISHED * _CLEARLY * dual_scale) ** 2:
            at = step.primal(image).copy()
            r = [step.argument(k, at) - z for k, z in enumerate(step.points)]
            if is_certificate(step.dot(image, r), space.norm(x - at), dual_scale, x_size):
                return True
        since_restart = since_restart + 1 if step.dot(moves, changes) >= 0 else 0
        point = [u + momentum(since_restart) * d for u, d in zip(image, changes, strict=True)]
    return False


class Searcher:
    """Searches during one run, at most once for each doubling of its iterations."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._searched_at = 0

    def finds_proof(self, progress: Progress, residuals: list[Array], done: int) -> bool:
        # A bound implies a feasible point.
        hopeless = progress.precision > COARSEST or progress.bound is not None
        if hopeless or done < 2 * self._searched_at:
            return False
        self._searched_at = done
        budget = max(done // 4, _SHORTEST_SEARCH)
        constrained = any(restricts(block.function) for block in self._problem.blocks)
        return constrained and search(self._problem, progress.measured.x, residuals, budget)

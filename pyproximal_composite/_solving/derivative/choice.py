"""Which way the response of a solution is found."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import numpy as np

from ..._backends.arrays import Array, Values
from ..._model.functions.opaque import AffineResolvent
from ..._model.model import Model
from .. import costs
from ..driver import Driver
from ..effort import SMALL_SIZE
from ..iterate import FIRST_CALL
from ..methods.base import Exact
from ..methods.cones import ConeNewton
from ..methods.newton import Newton
from ..options import Options
from ..policy import exact_finish, stages
from ..result import Result
from ..solver import Solution
from .batch import Batch, batch_of
from .face import Face, has_face
from .move import Move
from .quotient import Quotient, Watched
from .settling import Aims
from .transposition import transposed

#: Takes a force on all unknowns, whether to transpose, and what else must be accurate.
Response: TypeAlias = Callable[[Array, bool, Watched], Move]

_RTOL = 1e-3
#: The gradient in a parameter needs this part of the default tolerance to be within 3%, since
#: the curvature at a short difference changes fast. Suite: whole-gradients.
_LEARNING = 0.2
#: A Jacobian serves many products, so its point is found this many times more accurately. One group
#: on the wrong side of its kink is a large part of a small picture's error.
_SHARPER = 4
#: The error of a solve that ends on an estimate, and of one that Newton steps have finished.
_ESTIMATED = 1e-4
_FINISHED = 1e-6
#: A member of a batch is in doubt if an even share of the error is this many times its tolerance.
_UNLIKE = 3
#: A quotient aims at this many times the relative error of the solution, within these limits.
_ACCURACY = 15
_FINEST = 1e-6
_COARSEST = 0.08
#: That of a minimisation aims at these. Suite: whole-gradients.
_OF_MINIMUM = Aims(move=0.08, gradients=0.015, finest_move=0.003)


def _with_default(options: Options, model: Model, rtol: float) -> Options:
    # The automatic tolerance solves a small problem almost to rounding.
    rows = sum(term.operator.shape[0] for term in model.terms)
    is_small = model.size + model.hidden + rows <= SMALL_SIZE
    return options if is_small or options.rtol is not None else replace(options, rtol=rtol)


def for_learning(options: Options, model: Model) -> Options:
    """Return the options of a solve whose step, weights or offsets ask for a gradient."""
    return _with_default(options, model, _LEARNING * options.automatic_rtol)


def for_derivative(options: Options, model: Model) -> Options:
    """Return the options of a solve that only serves a derivative."""
    own = replace(options, callback=None, show=False)
    if options.fixed_budget:
        own = replace(own, rtol=None, niter=None)
    if own.rtol is None:
        return _with_default(own, model, _RTOL / _SHARPER)
    return replace(own, rtol=min(own.rtol, max(own.rtol / _SHARPER, _FINISHED)))


def relative_error(solution: Solution, result: Result, options: Options) -> float:
    """Return the error of a solution over ``norm(y - x)``, as far as it is known."""
    problem = solution.problem
    if not problem.form.spec.has_quadratic:
        return _ESTIMATED
    displacement = problem.space.norm(problem.known(problem.y - solution.x))
    if not displacement:
        return 0.0
    if result.error_bound is not None:
        return result.error_bound / displacement
    if not result.converged:
        return 1.0
    if solution.method is Newton:
        return 0.0
    # An estimate ends far within its tolerance.
    return min(options.tolerance(displacement) / displacement, _ESTIMATED)


def for_each_member(
    solve: Callable[[Options], tuple[Result, Solution]], options: Options
) -> tuple[Result, Solution, Batch | None, float]:
    """Solve a prox until each member of a batch is about as accurate as it would be alone.

    The tolerance holds for the whole, in which a small member hardly counts. The last value
    returned is the relative error that a derivative should reckon with.
    """
    result, solution = solve(options)
    error = first_error = relative_error(solution, result, options)
    if not result.converged or error <= _FINISHED:
        return result, solution, None, error
    problem = solution.problem
    batch = batch_of(problem)
    changes: Values = math.inf
    while result.converged and error > _FINISHED:
        sizes = batch.norms(problem.known(problem.y - solution.x))
        tolerances = np.array([options.tolerance(size) if size else math.inf for size in sizes])
        even_share = error * math.sqrt(np.mean(sizes**2))
        in_doubt = (even_share > _UNLIKE * tolerances) & (changes > tolerances / _SHARPER)
        if sizes.size == 1 or not in_doubt.any():
            break
        sharper = replace(options, rtol=error / _SHARPER, atol=0.0, callback=None, show=False)
        next_result, next_solution = solve(sharper)
        if next_result.status == "rounding_floor":
            break
        changes = batch.norms(problem.known(next_solution.x - solution.x))
        result = replace(next_result, niter=result.niter + next_result.niter)
        solution = next_solution
        error = relative_error(solution, result, sharper)
    # The worst member has gained less than the whole.
    return result, solution, batch, max(error, first_error / _SHARPER)


def _exact(solution: Solution, error: float) -> Solution | None:
    """Return the solution to rounding, if a method that ends exactly can give it."""
    tools = solution.tools
    problem = solution.problem
    # An affine problem has the same derivative everywhere.
    is_affine = all(isinstance(f, AffineResolvent) for f in problem.form.functions)
    is_finished = solution.method is Newton and error <= _FINISHED
    if is_affine or is_finished or issubclass(solution.method, Exact):
        return solution
    if not problem.form.spec.has_quadratic:
        # Its plan has taken Newton steps wherever they are affordable.
        return solution if solution.method in (Newton, ConeNewton) else None
    if (newton := exact_finish(tools, problem)) is None:
        return None
    start = solution.iterate._replace(duals=list(solution.iterate.duals), x=solution.x)
    plan = stages(newton, True, tools, problem, None)
    outcome = Driver(problem, Options(), FIRST_CALL).run(plan, start)
    exact = solution._replace(x=outcome.x, iterate=outcome.iterate)
    return exact if outcome.status == "converged" else None


def has_cheap_response(solution: Solution) -> bool:
    """Say whether many products of its derivative cost less than one more solve for each."""
    is_small = solution.x.size < costs.CHEAP_FACE
    return issubclass(solution.method, Newton) or (is_small and issubclass(solution.method, Exact))


def response_of(
    solution: Solution, error: float, for_one_product: bool, batch: Batch | None = None
) -> Response:
    """`error` is that of the solution, over ``norm(y - x)``. Give its `batch` if that is known."""
    # Solving once more is then far cheaper than a factorisation.
    solves_again = for_one_product and issubclass(solution.method, Exact)
    if not (solves_again and solution.problem.missing is None):
        exact = _exact(solution, error)
        if exact and has_face(exact):
            return Face(exact)
    aim = error if for_one_product else error * _SHARPER / 2
    accuracy = min(max(_ACCURACY * aim, _FINEST), _COARSEST)
    if for_one_product and aim > _FINISHED:
        # Beyond this, the kinks that the solution still crosses keep a quotient from settling.
        accuracy = max(accuracy, _ACCURACY * _RTOL)
    is_prox = solution.problem.form.spec.has_quadratic
    aims = Aims(accuracy, accuracy, accuracy) if is_prox else _OF_MINIMUM
    symmetric = all(f.convex for f in solution.problem.form.functions)

    @cache
    def quotient(transposes: bool) -> Quotient:
        own = transposed(solution) if transposes else solution
        return Quotient(own, aim, aims, batch or batch_of(solution.problem))

    return lambda force, transposes, watched: quotient(transposes and not symmetric)(force, watched)

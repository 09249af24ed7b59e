"""The response by a difference quotient.

An iteration takes a central one. Both solves start from the solution, and take the very same steps.
So what is left of the solution's own error cancels, and the push can be far smaller than it.
A method that ends exactly solves once more, with the force as a linear term.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from ..._backends.arrays import EPS, Array
from ..._model.functions.parts import PenaltyKind
from ..._model.memo import Memo
from ..._model.problem import Problem
from ..driver import Driver
from ..iterate import FIRST_CALL, Iterate
from ..methods.base import Exact, Iterative, Method, Toolbox, without_slope
from ..methods.closed_form import ClosedForm
from ..methods.cones import ConeNewton
from ..methods.least_squares import LeastSquares
from ..methods.primal_dual import PrimalDual
from ..options import FineLockstepOptions, LockstepOptions, MinimizingOptions, Options
from ..policy import choose, stages
from ..result import ConvergenceWarning
from ..solver import Solution
from ..stage import Stage
from .batch import Batch
from .move import Move
from .settling import Aims, Settling

#: Returns the gradients that must settle beside the move of ``x``.
Watched: TypeAlias = Callable[[Move], list[Array]]


@dataclass(frozen=True)
class _Tuning:
    """Set by the suites gradients and whole-gradients."""

    #: The push is this many times the solution's error, within these parts of the largest force.
    push: float = 0.25
    least_push: float = 1e-7
    most_push: float = 1e-2
    #: A polyhedral problem has more kinks to cross, and settles exactly. It gets this part of it.
    polyhedral: float = 0.4
    #: It must be this many roundings of the data, and in double precision more.
    least_roundings: float = 140
    double_roundings: float = 1e5
    #: No entry is pushed further than this many times the typical one may be.
    peak: float = 4
    #: The iterations of a prox begin with this count, and then double.
    first_count: int = 16
    #: Those of a minimisation grow by this part of the forward solve's, or of their own.
    growth: float = 0.2
    #: Its inner iterations keep this part of the length that the forward solve ended with.
    inner_share: float = 0.25
    #: A prox gives up after so many iterations, and a minimisation after so many first counts.
    most_iterations: int = 2**15
    most_counts: int = 100
    #: A response below this part of the push counts as that much.
    negligible: float = 1e-3


_FITTED = _Tuning()
#: Without data, a push of any size will do.
_TINY = 1e-60
#: A missing entry is pushed through a weight of this size.
_TIE = 1e-7


def _warn_unsettled() -> None:
    message = (
        "the derivative has not settled, so it may be far off. The answer may lie on a kink, or "
        "not be unique"
    )
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _largest_force(solution: Solution, batch: Batch) -> Array:
    """Return ``tau`` times the largest force on each member, or for a prox ``norm(y - x)``."""
    problem = solution.problem
    if problem.form.spec.has_quadratic:
        return batch.norms(problem.known(problem.y - solution.x))
    each = zip(problem.blocks, solution.iterate.duals, problem.form.in_blocks, strict=True)
    forces = (block.map.node.adjoint(v + summand.slope) for block, v, summand in each)
    return np.asarray(problem.largest_tau * np.max(list(map(batch.norms, forces)), axis=0))


class Quotient:
    """`error` is that of the solution, relative to its largest force.

    Each member of a batch gets the push that it would get alone, and must settle by itself.
    """

    def __init__(self, solution: Solution, error: float, aims: Aims, batch: Batch) -> None:
        self._solution = solution
        tools = solution.tools
        problem = solution.problem
        self._has_quadratic = problem.form.spec.has_quadratic
        options = Options() if self._has_quadratic else MinimizingOptions()
        self._method: Method = tools.get(solution.method) or choose(tools, options)
        self._start = solution.iterate._replace(x=solution.x)
        parts = problem.form.parts
        share = _FITTED.polyhedral if all(part.is_entrywise for part in parts) else 1.0
        share = min(max(share * _FITTED.push * error, _FITTED.least_push), _FITTED.most_push)
        self._batch = batch
        push = share * _largest_force(solution, batch)
        shared = problem.data_norm - problem.y_norm
        shared += sum(f.magnitude for f in problem.form.functions)
        shared += sum(np.linalg.norm(b.offset) for b in problem.blocks if b.offset is not None)
        data = batch.norms(problem.known(problem.y)) + shared / math.sqrt(push.size)
        if all(part.kind is PenaltyKind.SQUARE for part in parts) and self._ends_exactly:
            # The answer is affine in the force, so a large push costs nothing, and hides its error.
            push = data / _FITTED.negligible
        self._push = np.maximum(push, np.maximum(_FITTED.double_roundings * EPS * data, _TINY))
        rounding = _FITTED.least_roundings * EPS * float((data / self._push).max())
        self._aims = Aims(*(max(aim, rounding) for aim in aims))
        fits_single = all(push > _FITTED.least_roundings * float(np.finfo(np.float32).eps) * data)
        # Where the data hold an entry loosely or not at all, the rounding of each step adds up.
        fits_single &= problem.form.spec.is_definite
        self._options = LockstepOptions if fits_single else FineLockstepOptions

    @property
    def _ends_exactly(self) -> bool:
        """Whether it is a method of `minimize` that gains nothing from a warm start."""
        method = self._method
        is_for_minimum = isinstance(method, ConeNewton | LeastSquares)
        return is_for_minimum or not (self._has_quadratic or isinstance(method, PrimalDual))

    def _pushed(self, move: Array) -> Problem:
        """Return the problem under the force ``move / tau``. That of a prox has moved data."""
        problem = self._solution.problem
        if not self._has_quadratic:
            return replace(problem, force=move / problem.tau)
        if problem.missing is None:
            return replace(problem, y=problem.y + move)
        y = np.where(problem.missing, self._solution.x + move / _TIE, problem.y + move)
        return replace(problem, y=y, tie=_TIE)

    def _advanced(self, problem: Problem, start: Iterate, count: int) -> tuple[Iterate, Iterate]:
        """Return the iterate with the point that it stands for, and as the next start."""
        options = self._options(rtol=0.0, niter=count)
        stage = Stage(cast(Iterative, self._method), may_estimate=False)
        start = start._replace(duals=list(start.duals))
        outcome = Driver(problem, options, FIRST_CALL).run([stage], start)
        return outcome.iterate._replace(x=outcome.x.copy()), outcome.iterate

    def _counts(self) -> Iterator[int]:
        """Yield the iterations before each look at the quotient."""
        growth = 1.0
        count = 1 if isinstance(self._method, ClosedForm) else _FITTED.first_count
        most = _FITTED.most_iterations
        if not self._has_quadratic:
            growth = _FITTED.growth
            count = max(int(growth * self._solution.niter), count // 2)
            most = _FITTED.most_counts * count
        done = 0
        while done < most:
            yield count
            done += count
            count = max(count, int(growth * done))

    def _iterated(self, push: Array, inverses: Array, watched: Watched) -> Move:
        """`inverses` take each member from the `push` back to the force that was asked for."""
        batch = self._batch
        problems = self._pushed(push), self._pushed(-push)
        start = self._solution.iterate
        if balance := start.balance:
            cycles = math.ceil(_FITTED.inner_share * balance.inner_cycles)
            start = start._replace(balance=balance._replace(inner_cycles=cycles))
        starts = [start] * 2
        sizes = inverses * batch.norms(push)
        gains = sizes.max() / np.where(sizes > 0, sizes, math.inf)
        settling = Settling(self._aims, batch.norms, _FITTED.negligible * sizes)
        done = 0
        for count in self._counts():
            each = (self._advanced(*pair, count) for pair in zip(problems, starts, strict=True))
            (ahead, starts[0]), (behind, starts[1]) = each
            response = batch.scaled(Move.between(behind, ahead), inverses / 2)
            gradients = watched(response)
            if inverses.size > 1:
                # A member with a weak force hardly shows in those, so all are also watched alike.
                gradients += watched(batch.scaled(response, gains))
            if settling.is_over(response.x, gradients, 1 + count / (done or count)):
                return response
            done += count
        _warn_unsettled()
        return response

    def _solved_again(self, force: Array) -> Iterate:
        """Return the end of a whole solve under `force`."""
        solution = self._solution
        form = solution.problem.form.tilted(-force)
        problem = replace(solution.problem, form=form, g=form.g)
        tools = Toolbox(form, Memo(), solution.tools.scope)
        options = MinimizingOptions()
        method = cast(Iterative, tools.get(solution.method) or choose(tools, options))
        start = self._start._replace(duals=list(self._start.duals))
        plan = stages(method, True, tools, problem, None)
        outcome = Driver(problem, options, FIRST_CALL).run(plan, start)
        if outcome.status != "converged":
            _warn_unsettled()
        return outcome.iterate._replace(x=outcome.x)

    def __call__(self, force: Array, watched: Watched) -> Move:
        move = self._solution.problem.tau * force
        batch = self._batch
        sizes = np.maximum(batch.norms(move), batch.peaks(move) / _FITTED.peak)
        if not 0 < sizes.max() < math.inf:
            return Move(0 * move, [0 * v for v in self._start.duals])
        factor = (self._push / np.where(sizes > 0, sizes, math.inf))[batch.of_x]
        inverses = sizes / self._push
        if self._ends_exactly:
            end = self._solved_again(factor * force)
        elif isinstance(self._method, Exact):
            answer = without_slope(self._method.solve, self._pushed(factor * move))
            end = Iterate(answer.duals, answer.x)
        else:
            return self._iterated(factor * move, inverses, watched)
        # Its error is far below the push, so one side is enough.
        return batch.scaled(Move.between(self._start, end), inverses)

"""The response by a central difference quotient.

Both solves start from the solution, and take the very same steps.
So what is left of the solution's own error cancels, and the push can be far smaller than it.
"""

import math
import warnings
from dataclasses import replace
from typing import cast

import numpy as np

from ..._backends.arrays import EPS, Array
from ..._model.problem import Problem
from ..driver import Driver
from ..iterate import FIRST_CALL, Iterate
from ..methods.base import Exact, Iterative, Method, without_slope
from ..methods.closed_form import ClosedForm
from ..options import FineLockstepOptions, LockstepOptions, Options
from ..policy import choose
from ..result import ConvergenceWarning
from ..solver import Solution
from ..stage import Stage

#: The push is this many times the solution's error, within these parts of ``norm(y - x)``.
_PUSH = 0.25
#: A polyhedral problem has more kinks to cross, and settles exactly. It gets this part of the push.
_POLYHEDRAL = 0.4
_LEAST_PUSH = 1e-7
_MOST_PUSH = 1e-2
#: It must be this many roundings of the data, and in double precision more. Without data, any
#: size will do.
_LEAST_ROUNDINGS = 140
_DOUBLE_ROUNDINGS = 1e5
_TINY = 1e-60
#: No entry is pushed further than this many times the typical one may be.
_PEAK = 4
#: A missing entry is pushed through a weight of this size.
_TIE = 1e-7
#: The iterations double, from the first count, until the quotient has settled.
_FIRST_COUNT = 16
_MOST_ITERATIONS = 2**15
#: What is assumed of the ratio of one change to the last: at first, at least, and at most.
_FIRST_RATIO = 0.6
_LEAST_RATIO = 0.3
_MOST_RATIO = 0.85
#: A change that has stopped shrinking ends the iterations within this many times the accuracy.
_DRIFT = 2
#: A response below this part of the push counts as that much.
_NEGLIGIBLE = 1e-3


class Quotient:
    """`error` is that of the solution, over ``norm(y - x)``. `accuracy` is the one to aim at."""

    def __init__(self, solution: Solution, error: float, accuracy: float) -> None:
        self._solution = solution
        tools = solution.tools
        self._method: Method = tools.get(solution.method) or choose(tools, Options())
        problem = solution.problem
        self._norm = problem.space.norm
        displacement = self._norm(problem.known(problem.y - solution.x))
        share = _POLYHEDRAL if all(part.is_entrywise for part in problem.form.parts) else 1.0
        push = min(max(share * _PUSH * error, _LEAST_PUSH), _MOST_PUSH) * displacement
        data = problem.data_norm + sum(f.magnitude for f in problem.form.functions)
        data += sum(float(np.linalg.norm(b.offset)) for b in problem.blocks if b.offset is not None)
        self._push = max(push, _DOUBLE_ROUNDINGS * EPS * data, _TINY)
        self._accuracy = max(accuracy, _LEAST_ROUNDINGS * EPS * data / self._push)
        fits_single = push > _LEAST_ROUNDINGS * float(np.finfo(np.float32).eps) * data
        self._options = LockstepOptions if fits_single else FineLockstepOptions

    def _pushed(self, move: Array) -> Problem:
        """Return the problem whose data are so far on. Missing entries feel the same force."""
        problem = self._solution.problem
        if problem.missing is None:
            return replace(problem, y=problem.y + move)
        y = np.where(problem.missing, self._solution.x + move / _TIE, problem.y + move)
        return replace(problem, y=y, tie=_TIE)

    def _advanced(self, problem: Problem, start: Iterate, count: int) -> tuple[Array, Iterate]:
        options = self._options(rtol=0.0, niter=count)
        stage = Stage(cast(Iterative, self._method), may_estimate=False)
        start = start._replace(duals=list(start.duals))
        outcome = Driver(problem, options, FIRST_CALL).run([stage], start)
        return outcome.x.copy(), outcome.iterate

    def _iterated(self, move: Array) -> Array:
        problems = self._pushed(move), self._pushed(-move)
        starts = [self._solution.iterate] * 2
        count = 1 if isinstance(self._method, ClosedForm) else _FIRST_COUNT
        done = 0
        last = None
        last_change = 0.0
        while done < _MOST_ITERATIONS:
            each = (self._advanced(*pair, count) for pair in zip(problems, starts, strict=True))
            (ahead, starts[0]), (behind, starts[1]) = each
            response: Array = (ahead - behind) / 2
            if last is not None:
                change = self._norm(response - last) / max(
                    self._norm(response), _NEGLIGIBLE * self._norm(move)
                )
                ratio = min(change / last_change, _MOST_RATIO) if last_change else _FIRST_RATIO
                # The changes that are still to come add up to this, if they keep shrinking so.
                if change * max(ratio, _LEAST_RATIO) / (1 - ratio) <= self._accuracy:
                    return response
                if 0 < _MOST_RATIO * last_change <= change <= _DRIFT * self._accuracy:
                    # What still changes is the solution itself, near a kink.
                    return response
                last_change = change
            last = response
            done += count
            count = done
        warnings.warn(
            "the derivative of the prox has not settled", ConvergenceWarning, stacklevel=2
        )
        return response

    def __call__(self, force: Array) -> Array:
        move = self._solution.problem.tau * force
        size = max(self._norm(move), float(np.abs(move).max()) * math.sqrt(move.size) / _PEAK)
        if not 0 < size < math.inf:
            return 0 * move
        factor = self._push / size
        if isinstance(self._method, Exact):
            # Its answer is piecewise affine in y, so one side is enough.
            answer = without_slope(self._method.solve, self._pushed(factor * move))
            return np.asarray((answer.x - self._solution.x) / factor)
        return self._iterated(factor * move) / factor

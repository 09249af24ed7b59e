"""Newton steps for missing data, by the proximal point method on the missing entries.

Each round ties those entries loosely to their last values. The tie pulls no more once they have
stopped moving, which takes a few rounds, and the answer is then exact. In a minimisation, all
entries are tied so.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from ...._backends.arrays import EPS, Array
from ...._model.problem import Problem
from ...evidence.measurement import Measurement
from ...evidence.progress import ROUNDING, assess
from ...evidence.unboundedness import has_run_off
from ...iterate import Iterate
from ...options import Options
from ..base import Run
from .program import Program, length
from .run import NewtonRun
from .template import Template

#: A missing entry's step is this many times the largest other. It grows if the rounds are slow,
#: up to where the normal equations would lose all their digits.
_LOOSENESS = 1e4
_LOOSER = 100.0
_LOOSEST = 1e10
#: A round is slow if it moves the missing entries by more than this part of the last move.
_SLOW = 1e-2
_MOST_ROUNDS = 40
#: Once the moves shrink fast and are this part of the tolerance, further rounds gain nothing.
_AMPLE = 1e-4
#: A minimisation with a tolerance of at least `_ROUGH` starts this loose. Its optimality conditions
#: then hold to seven digits after one round, and what the tie still holds back is estimated.
_MINIMIZING_LOOSENESS = 1e7
_ROUGH = 1e-5
_SAFETY = 100


def regularised(problem: Problem, x: Array | None = None, looseness: float = _LOOSENESS) -> Problem:
    """Return the problem with its missing entries tied to `x`, or to the first guess."""
    if not problem.form.spec.has_quadratic:
        y = problem.y if x is None else x
        return replace(problem, y=y, tau=looseness * problem.largest_tau, missing=None)
    missing = problem.missing
    assert missing is not None
    y = problem.y if x is None else np.where(missing, x, problem.y)
    tau = np.where(missing, looseness * problem.largest_tau, problem.tau)
    return replace(problem, y=y, tau=tau, missing=None)


class SingletonColumns:
    """Missing entries that occur in only one row, then in only one of the other rows, and so on.

    Such an entry can be chosen to minimise its row's penalty, so both are left out of the program.
    That covers missing samples at the end of a series, which are too ill-conditioned to solve for.
    """

    def __init__(self, template: Template, missing: Array) -> None:
        entries, first = np.unique(template.rows.entry, return_index=True)
        by_rows = sp.csr_array(template.matrices.entries().matrix[entries])
        by_rows.eliminate_zeros()
        by_columns = by_rows.tocsc()
        pairs = dict[int, int]()
        if template.form.slope is not None:
            missing = missing & (template.form.slope == 0)
        counts = np.diff(by_columns.indptr)
        waiting = np.flatnonzero(missing & (counts == 1)).tolist()
        while waiting and len(pairs) < entries.size - 1:
            if counts[column := waiting.pop()] == 1:
                rows = by_columns.indices[by_columns.indptr[column] : by_columns.indptr[column + 1]]
                row = next(row for row in rows.tolist() if row not in pairs)
                pairs[row] = column
                held = by_rows.indices[by_rows.indptr[row] : by_rows.indptr[row + 1]]
                counts[held] -= 1
                waiting += held[missing[held] & (counts[held] == 1)].tolist()
        order = np.array(list(pairs), int)
        self.entries = entries[order]
        self._columns = list(pairs.values())
        self._rows = by_rows[order]
        self._constant = template.constant[first[order]]

    def filled(self, x: Array) -> Array:
        if not self._columns:
            return x
        x = x.copy()
        x[self._columns] = 0
        right = -(self._rows @ x + self._constant)
        triangle = sp.csr_array(self._rows[:, self._columns])
        x[self._columns] = spsolve_triangular(triangle, right, lower=False)
        return x


class FillingRun(Run):
    def __init__(
        self,
        problem: Problem,
        options: Options,
        iterate: Iterate,
        template: Template,
        start: Callable[[Program, Options, Iterate], NewtonRun],
    ) -> None:
        self._template = template
        self._ends = None
        if problem.missing is not None and problem.form.spec.has_quadratic:
            self._ends = SingletonColumns(template, problem.missing)
        self._problem = problem
        self._options = replace(options, rtol=None)
        self._start = start
        self._aim = options
        self._may_tighten = True
        rough = not problem.form.spec.has_quadratic and options.tolerance(1.0) >= _ROUGH
        self._looseness = _MINIMIZING_LOOSENESS if rough else _LOOSENESS
        self._move = math.inf
        self._rounds = 0
        self._begin(iterate.x, iterate.duals)

    def _begin(self, x: Array | None, duals: list[Array]) -> None:
        self._tied = regularised(self._problem, x, self._looseness)
        program = Program(self._template, self._tied, self._ends.entries if self._ends else None)
        self._run = self._start(program, replace(self._options, atol=0.0), Iterate(duals))
        self._rounds = self._rounds + 1
        self._again = False

    def check_interval(self, asked: int) -> int:
        return self._run.check_interval(asked)

    def advance(self, count: int) -> int:
        if self._again:
            self._begin(self._x, self._run.end().duals)
        self._run.listener = self.listener
        return self._run.advance(count)

    def current(self) -> Array:
        return self._run.current()

    def measure(self) -> Measurement:
        last = self._run.measure()
        problem = self._problem
        self._x = x = last.x
        minimizing = not problem.form.spec.has_quadratic
        displacement = problem.scale_of(x) if minimizing else length(problem.known(x - problem.y))
        measured = Measurement(x, problem.displacement(x), last.residual, solve_error=math.inf)
        progress = assess(last)
        error = min(progress.rounding_error, progress.bound or math.inf)
        if not last.is_last or last.failure == "infeasible":
            return measured._replace(failure=last.failure)
        if minimizing and has_run_off(problem, x):
            return measured._replace(failure="diverged")
        if minimizing and self._may_tighten and not error <= self._aim.tolerance(displacement):
            # The rounding errors grow with the step.
            self._may_tighten = False
            self._looseness /= _LOOSENESS
            self._move = math.inf
            self._again = True
            return measured
        if error == math.inf:
            return measured._replace(failure="stalled")
        change = x - self._tied.y
        move = length(change if minimizing else change - problem.known(change))
        last_move = self._move
        self._move = move if move > error else math.inf
        enough = error if minimizing else max(error, _AMPLE * self._aim.tolerance(displacement))
        if move <= max(ROUNDING * EPS * self._tied.y_norm, min(enough, _SLOW * last_move)):
            # The round's error is in a norm that weighs the known entries up by this much.
            emphasis = 1.0 if minimizing else math.sqrt(self._looseness)
            error = (error + move) / emphasis + ROUNDING * EPS * problem.y_norm
            return measured._replace(solve_error=error, finished=True)
        if minimizing and self._looseness >= _MINIMIZING_LOOSENESS:
            # On a face whose rows depend on each other, another round would start from scratch.
            estimate = error + _SAFETY * self._run.drift()
            if estimate <= self._aim.tolerance(displacement):
                return measured._replace(solve_error=estimate, finished=True)
        if self._rounds >= _MOST_ROUNDS:
            return measured._replace(failure="stalled")
        if move > _SLOW * last_move and move > error:
            self._looseness = min(_LOOSER * self._looseness, math.inf if minimizing else _LOOSEST)
        self._again = True
        return measured

    def answer(self, measured: Measurement) -> Array:
        return self._ends.filled(self._x) if self._ends else self._x

    def end(self) -> Iterate:
        return Iterate(self._run.end().duals, self._x.copy())

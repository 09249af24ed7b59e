"""Newton steps for missing data, by the proximal point method on the missing entries."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from ...._backends.arrays import EPS, Array, Matrix
from ...._model.problem import Problem
from ...evidence.measurement import Measurement
from ...evidence.progress import ROUNDING
from ...iterate import Iterate
from ...options import Options
from ..matrices import length
from .program import Program
from .proximal_point import ProximalPointRun, Start
from .template import Template
from .tuning import FITTED


def regularised(
    problem: Problem, x: Array | None = None, factor: float = FITTED.step_factor
) -> Problem:
    """Return the prox whose missing entries are those of `x`, or of the first guess."""
    missing = problem.missing
    assert missing is not None
    y = problem.y if x is None else np.where(missing, x, problem.y)
    tau = np.where(missing, factor * problem.largest_tau, problem.tau)
    return replace(problem, y=y, tau=tau, missing=None)


def _indices_in(matrix: Matrix, k: int) -> Array:
    """Return the indices in row `k` of a CSR matrix, or in column `k` of a CSC matrix."""
    indices: Array = matrix.indices[matrix.indptr[k] : matrix.indptr[k + 1]]
    return indices


def _singleton_pairs(by_rows: Matrix, missing: Array) -> dict[int, int]:
    """Take out one row after another, each with a missing column that no other row is left in."""
    by_columns = by_rows.tocsc()
    rows_left = np.diff(by_columns.indptr)
    waiting = np.flatnonzero(missing & (rows_left == 1)).tolist()
    pairs: dict[int, int] = {}
    # The program needs at least one row.
    while waiting and len(pairs) < by_rows.shape[0] - 1:
        column = waiting.pop()
        if rows_left[column] != 1:
            continue
        row = next(row for row in _indices_in(by_columns, column).tolist() if row not in pairs)
        pairs[row] = column
        columns = _indices_in(by_rows, row)
        rows_left[columns] -= 1
        waiting += columns[missing[columns] & (rows_left[columns] == 1)].tolist()
    return pairs


class SingletonColumns:
    """Missing entries that occur in only one row, then in only one of the other rows, and so on.

    Such an entry can be chosen to minimise its row's penalty, so both are left out of the program.
    That covers missing samples at the end of a series, which are too ill-conditioned to solve for.
    """

    def __init__(self, template: Template, missing: Array) -> None:
        entries, first = np.unique(template.rows.entry, return_index=True)
        by_rows = sp.csr_array(template.matrices.entries().matrix[entries])
        by_rows.eliminate_zeros()
        if template.form.slope is not None:
            missing = missing & (template.form.slope == 0)
        pairs = _singleton_pairs(by_rows, missing)
        order = np.array(list(pairs), int)
        #: The rows to leave out.
        self.entries = entries[order]
        self._columns = list(pairs.values())
        self._rows = by_rows[order]
        self._constant = template.constant[first[order]]

    def filled(self, x: Array) -> Array:
        """Return `x` with these entries set so that their rows are zero."""
        if not self._columns:
            return x
        x = x.copy()
        x[self._columns] = 0
        right = -(self._rows @ x + self._constant)
        triangle = sp.csr_array(self._rows[:, self._columns])
        x[self._columns] = spsolve_triangular(triangle, right, lower=False)
        return x


class FillingRun(ProximalPointRun):
    """The rounds for missing data.

    They end exactly once the missing entries move by no more than rounding. They end in an estimate
    if the moves have fallen far below the tolerance before that.
    """

    def __init__(
        self, problem: Problem, options: Options, iterate: Iterate, start: Start, template: Template
    ) -> None:
        assert problem.missing is not None
        self._template = template
        self._singletons = SingletonColumns(template, problem.missing)
        super().__init__(problem, options, iterate, start, FITTED.step_factor)

    def _program(self, x: Array | None) -> Program:
        posed = regularised(self._problem, x, self._step_factor)
        return Program(self._template, posed, self._singletons.entries)

    def _judge(self, measured: Measurement, error: float) -> Measurement:
        if error == math.inf:
            return measured._replace(failure="stalled")
        problem = self._problem
        change = measured.x - self._centre.y
        move = length(change - problem.known(change))
        scale = self._options.scale(problem, measured.displacement, lambda: measured.x)
        tolerance = self._options.tolerance(scale)
        ample = FITTED.ample * (tolerance - problem.output_rounding(measured.displacement))
        if not self._has_stopped(move, max(error, ample)):
            return self._go_on(measured, move, error, FITTED.largest_factor)
        # The round's error is in a norm that weighs the known entries up by this much.
        norm_scale = math.sqrt(self._step_factor)
        total = (error + move) / norm_scale + ROUNDING * EPS * problem.y_norm
        if self._has_stopped(move, error):
            return measured._replace(solve_error=total, finished=True)
        return measured._replace(estimate=total, finished=True)

    def answer(self, measured: Measurement) -> Array:
        return self._singletons.filled(self._x)

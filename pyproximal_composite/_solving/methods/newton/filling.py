"""Newton steps for missing data, by the proximal point method on the missing entries."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from ...._backends.arrays import EPS, Array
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


class FillingRun(ProximalPointRun):
    def __init__(
        self, problem: Problem, options: Options, iterate: Iterate, start: Start, template: Template
    ) -> None:
        assert problem.missing is not None
        self._template = template
        self._ends = SingletonColumns(template, problem.missing)
        super().__init__(problem, options, iterate, start, FITTED.step_factor)

    def _program(self, x: Array | None) -> Program:
        posed = regularised(self._problem, x, self._step_factor)
        return Program(self._template, posed, self._ends.entries)

    def _judge(self, measured: Measurement, error: float) -> Measurement:
        if error == math.inf:
            return measured._replace(failure="stalled")
        problem = self._problem
        change = measured.x - self._centre.y
        move = length(change - problem.known(change))
        ample = FITTED.ample * self._options.tolerance(measured.displacement)
        if not self._has_stopped(move, max(error, ample)):
            return self._go_on(measured, move, error, FITTED.largest_factor)
        # The round's error is in a norm that weighs the known entries up by this much.
        norm_scale = math.sqrt(self._step_factor)
        error = (error + move) / norm_scale + ROUNDING * EPS * problem.y_norm
        return measured._replace(solve_error=error, finished=True)

    def answer(self, measured: Measurement) -> Array:
        return self._ends.filled(self._x)

"""Projecting onto a few dense constraints, with the factor and the active rows kept between calls.

It takes only what is well conditioned and feasible, and leaves the rest to the Newton steps.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import EPS
from ...._backends.compilation import has_numba
from ...._model.memo import Memo
from ...._model.problem import Problem
from ...evidence.finish import UNMOVED
from ...evidence.measurement import ExactAnswer
from .template import Template

#: Beyond these numbers of rows and of entries, factorisations by LAPACK or PIQP are faster.
_MOST_ROWS = 1000
_MOST_ENTRIES = 2**18
_MOST_SPARSE_COLUMNS = 64
#: An error above this part of the data shows poor conditioning, which the Newton steps cope with.
_LARGEST_ERROR = 1e-9


def has_few_rows(template: Template) -> bool:
    form = template.form
    rows = template.rows
    small = rows.entry.size <= _MOST_ROWS and rows.entry.size * form.unknowns <= _MOST_ENTRIES
    if not (small and template.matrices.explicit and form.spec.uniform_tau and has_numba()):
        return False
    if rows.barrier.any():
        return False
    sparse = all(sp.issparse(block.map.matrix) for block in form.blocks)
    constraints = (
        np.isin(np.abs([rows.low, rows.high]), (0, np.inf)).all() and not rows.curvature.any()
    )
    return bool(constraints) and not (sparse and form.unknowns > _MOST_SPARSE_COLUMNS)


class _Factored:
    """The rows with length 1 and turned to say ``A x <= b``, and the state of the kernel."""

    def __init__(self, template: Template) -> None:
        rows = template.rows
        A = template.matrices.entries().matrix[rows.entry]
        A = A.toarray() if sp.issparse(A) else A
        lengths = np.sqrt(np.einsum("ij,ij->i", A, A))
        self.factors = np.where(rows.high == 0, -1.0, 1.0) / np.where(lengths > 0, lengths, 1)
        A = np.ascontiguousarray(A * self.factors[:, None])
        self.matrices = A, A @ A.T
        most = min(A.shape)
        self.notes = np.zeros(3)
        work = np.zeros((5, len(A)))
        self.state = np.zeros((most, most)), np.zeros(most, np.int64), self.notes, work


class FewRows:
    def __init__(self, template: Template, memo: Memo) -> None:
        from .few_rows_kernel import project

        rows = template.rows
        self._project: Callable[..., tuple[float, float, float, bool]] = project
        self._slices = template.slices[: len(template.form.blocks)]
        key = template.matrices, np.array([rows.entry, rows.low, rows.high]).tobytes()
        kept = memo.get(FewRows, key, lambda: _Factored(template))
        self._notes = kept.notes
        self._longest = 1 / float(np.abs(kept.factors).min())
        table = np.array([-template.constant * kept.factors, rows.entry, kept.factors])
        self._operands = *kept.matrices, table, rows.low == -rows.high, *kept.state

    def solve(self, problem: Problem, warm: bool) -> ExactAnswer | None:
        y = np.array(problem.y, float)
        notes = self._notes
        x = np.empty(y.size)
        dual = np.zeros(self._slices[-1].stop)
        if not warm:
            notes[:] = 0
        error, moved, residual, clear = self._project(*self._operands, y, problem.tau, x, dual)
        in_doubt = not clear and residual > 0 and moved <= UNMOVED * EPS * problem.y_norm
        if in_doubt or not error <= _LARGEST_ERROR * (problem.y_norm + moved):
            notes[:] = 0
            return None
        x = x if problem.g is None else problem.g.nearest(x)
        duals = [dual] if len(self._slices) == 1 else [dual[s] for s in self._slices]
        return ExactAnswer(x, duals, moved, error, residual * self._longest, clear)

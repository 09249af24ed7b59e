"""The system of a Newton step, factored whole by QDLDL, which comes with the ``fast`` extra."""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ...._backends.arrays import Array, Matrix

#: Without pivoting, a factor loses the digits of this ridge. Refinement restores them.
_RIDGE = 1e-11
_PINNED = 1e60


class QuasiDefinite:
    """Factors ``[[I, A'], [A, -D]]`` for one ``D`` after another, in a fill-reducing order."""

    def __init__(self, A: Matrix) -> None:
        rows, columns = A.shape
        # The upper triangle, by columns: the identity, and then each row of A above its entry of D.
        ends = A.indptr[1:]
        own = np.arange(columns)
        indices = np.append(own, np.insert(A.indices, ends, columns + np.arange(rows)))
        values = np.append(np.ones(columns), np.insert(A.data, ends, -1.0))
        starts = np.append(own, columns + A.indptr + np.arange(rows + 1))
        self._matrix = sp.csc_array((values, indices, starts), (rows + columns,) * 2)
        self._diagonal = starts[columns + 1 :] - 1
        self._columns = columns
        # The pattern is the same for every D, so QDLDL orders it once.
        self._solver = import_module("qdldl").Solver(self._matrix, upper=True)

    @cached_property
    def flops(self) -> float:
        return float(np.sum(np.diff(self._solver.factors()[0].indptr) ** 2.0))

    def __call__(self, D: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Factor for this `D`. That overwrites the last factor."""
        self._matrix.data[self._diagonal] = -np.minimum(D + _RIDGE, _PINNED)
        try:
            self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise LinAlgError from error
        # QDLDL stops at a pivot of zero, but `update` does not pass that on.
        pivots = self._solver.factors()[1]
        if not (pivots.all() and np.isfinite(pivots).all()):
            raise LinAlgError
        return self._solve

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        both = self._solver.solve(np.concatenate([a, b]))
        return both[: self._columns], both[self._columns :]

"""If all operators are affine and given as matrices, the resolvent is one linear system."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve

from ..._backends.arrays import Array, Constant, Matrix, Values, is_complex
from ..._model.functions.opaque import AffineResolvent
from ..._model.problem import Problem
from ..iterate import Iterate
from ..options import Options
from .anderson import MixedIteration
from .base import Iterative, Run, Toolbox, require

_LARGEST = 3000


class _Term(NamedTuple):
    operator: AffineResolvent
    C: Matrix
    offset: Constant

    def force(self, x: Array) -> Array:
        return np.asarray(
            self.operator.matrix @ (self.C @ x + self.offset) + self.operator.constant
        )

    def change(self, move: Array) -> Array:
        return np.asarray(self.operator.matrix @ (self.C @ move))


class _Factors:
    """The factors of the system for the last step."""

    def __init__(self, terms: list[_Term]) -> None:
        self._terms = terms
        self._last: tuple[Values, tuple[Array, Array]] | None = None

    def at(self, y: Array, tau: Values) -> tuple[Array, Array]:
        if self._last is None or not np.array_equal(self._last[0], tau):
            matrix = np.diag(np.ones(y.size, y.dtype) / tau)
            for operator, C, _ in self._terms:
                term = C.T.conj() @ operator.matrix @ C
                matrix = matrix + (term if is_complex(y) else term.real)
            self._last = np.copy(tau), lu_factor(matrix)
        return self._last[1]


class Linear(Iterative):
    """Starts from the solution of that system. The usual steps then confirm or refine it."""

    name = "linear"

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        affine = [f for f in form.functions if type(f) is AffineResolvent]
        require(
            affine == form.functions, "LinearMonotone of a matrix as f, and as g if there is one"
        )
        require(form.on_numpy and form.space.alone, "NumPy data that are not distributed")
        require(form.unknowns <= _LARGEST, f"at most {_LARGEST} unknowns")
        require(all(b.map.matrix is not None for b in form.blocks), "a C that is a matrix")
        parts = [(b.map.matrix, 0.0 if b.offset is None else b.offset) for b in form.blocks]
        parts += [(sp.eye_array(form.unknowns), 0.0)] if form.g else []
        self._terms = [_Term(f, *part) for f, part in zip(affine, parts, strict=True)]
        sources = [block.map.state for block in form.blocks], [id(f.matrix) for f in affine]
        self._factors = tools.memo.get(Linear, sources, lambda: _Factors(self._terms))

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        y = problem.y
        tau = problem.tau

        def over_domain(values: Array) -> Array:
            return values if is_complex(y) else values.real

        for block in problem.blocks:
            block.examine()
        factors = self._factors.at(y, tau)
        x = y
        forces = [term.force(y) for term in self._terms]
        # The second pass corrects the forces, which would otherwise magnify the rounding of x.
        for _ in range(2):
            each = list(zip(self._terms, forces, strict=True))
            adjoint_term = np.sum([term.C.T.conj() @ force for term, force in each], axis=0)
            move = lu_solve(factors, (y - x) / tau - over_domain(adjoint_term))
            x = x + move
            forces = [force + term.change(move) for term, force in each]
        return MixedIteration(problem, options, forces[: len(problem.blocks)])

"""Affine monotone operators as matrices: the resolvent is one linear system."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve

from pyproximal_composite._backends.arrays import Array, is_complex
from pyproximal_composite._model.functions.opaque import AffineResolvent
from pyproximal_composite._model.problem import Problem

from ..options import Options
from .anderson import Anderson

_LARGEST = 3000


class Linear(Anderson):
    """Starts from the solution of that system; the usual steps then confirm or refine it."""

    name = "linear"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        y, functions = problem.y, problem.functions
        small = isinstance(y, np.ndarray) and y.size <= _LARGEST and problem.space.ranks == 1
        affine = all(type(f) is AffineResolvent for f in functions)
        if small and affine and all(block.map.matrix is not None for block in problem.blocks):
            return None
        return f"LinearMonotone of matrices as f and g, a matrix C, and at most {_LARGEST} unknowns"

    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        y = problem.y
        terms: list[tuple[Any, Any, Any]] = [
            (b.function, b.map.matrix, b.offset) for b in problem.blocks
        ]
        terms += [(problem.g, sp.eye_array(y.size), None)] if problem.g else []

        def over_domain(values: Array) -> Array:
            return values if is_complex(y) else values.real

        def forces(x: Array) -> list[Array]:
            return [f.matrix @ (C @ x + (0 if b is None else b)) + f.constant for f, C, b in terms]

        for block in problem.blocks:
            block.examine()
        key = (
            [b.map for b in problem.blocks],
            [f.owner for f, *_ in terms],
            np.ravel(problem.tau).tolist(),
        )
        if problem.cache.get(self.name, (None,))[0] != key:
            matrix = np.diag(np.ones(y.size, y.dtype) / problem.tau)
            for f, C, _ in terms:
                matrix = matrix + over_domain(C.T.conj() @ f.matrix @ C)
            problem.cache[self.name] = key, lu_factor(matrix)
        pull = sum(C.T.conj() @ v for (_, C, _), v in zip(terms, forces(y), strict=True))
        x = y - lu_solve(problem.cache[self.name][1], over_domain(pull))
        super().__init__(problem, options, forces(x)[: len(problem.blocks)])

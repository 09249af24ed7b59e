"""The exact response of a piecewise linear-quadratic problem, from its active set.

Rows that sit on a kink or a bound stay there. Smooth rows and affine operators add their curvature.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ..._backends.arrays import EPS, Array, Matrix, Values, consecutive_slices
from ..._model.duals import force_of_g
from ..._model.functions.base import Function
from ..._model.functions.opaque import AffineResolvent
from ..methods.newton.rows import has_rows, rows_of
from ..result import ConvergenceWarning
from ..solver import Solution
from .move import Move

#: A row is on its kink if its value is within this many roundings of it.
_ROUNDINGS = 200
#: Missing entries that nothing else determines are held by this part of the least weight.
_TIE = 1e-10
#: Rows that depend on each other make the system singular, unless they get some slack. But that
#: softens rows that are nearly dependent, as high differences are. So less is tried if need be.
_SLACKS = (1e-13, 1e-19, 1e-30, 1e-8)
_MOST_REFINEMENTS = 10
#: An active row is at rest if it moves by fewer roundings of the answer than this.
_ROW_ROUNDINGS = 10
#: The last correction, relative to the answer, at which that is exact, and at which it will do.
_SETTLED = 1e-7
_ACCEPTABLE = 1e-3
#: An answer below this part of the move that the force would cause alone counts as that much.
_NEGLIGIBLE = 1e-6


def has_face(solution: Solution) -> bool:
    """Say whether the problem is real, and made of matrices and of entrywise or affine terms."""
    form = solution.problem.form
    terms = [(block.function, block.map.node.shape[0]) for block in form.blocks]
    terms += [(form.untilted_g, form.unknowns)] if form.untilted_g else []
    for f, size in terms:
        is_affine = isinstance(f, AffineResolvent)
        if f.complex_parameters or not (is_affine or all(map(has_rows, f.parts(size)))):
            return False
    if any(block.map.range_dtype.kind == "c" for block in form.blocks):
        return False
    matrices = (block.map.matrix for block in form.blocks)
    return all(matrix is not None and matrix.dtype.kind != "c" for matrix in matrices)


class _Term(NamedTuple):
    """A term near the solution: its operator, its function's Hessian, and the rows on a kink."""

    C: Matrix
    curvature: Matrix
    active: Array


def _linearised(f: Function, C: Matrix, offset: Values, v: Array, solution: Solution) -> _Term:
    """Describe ``f(C x + offset)``, whose dual is `v`."""
    x = solution.x
    if isinstance(f, AffineResolvent):
        return _Term(C, sp.csr_array(f.matrix), np.empty(0, int))
    entry, low, high, target, curvature, barrier = rows_of(f, C.shape[0])
    A = C[entry]
    constant = np.broadcast_to(offset, C.shape[0])[entry] - target
    c = A @ x + constant
    stiffness = np.zeros(c.size)
    slope = c / np.where(curvature > 0, curvature, 1)
    bent = (curvature > 0) & (low < slope) & (slope < high)
    stiffness[bent] = 1 / curvature[bent]
    stiffness[barrier > 0] = barrier[barrier > 0] / c[barrier > 0] ** 2
    squares = A.power(2).sum(axis=1)
    dual = np.clip(v[entry], low, high)
    # Of a row's value and the room of its dual, one is zero. Rounding may blur which.
    room = np.minimum(dual - low, high - dual) - _ROUNDINGS * EPS * np.abs(dual)
    rounding = (
        _ROUNDINGS * EPS * (abs(A) @ (np.abs(x) + np.abs(solution.problem.y)) + np.abs(constant))
    )
    kinked = (curvature == 0) & (barrier == 0) & (squares > 0)
    with np.errstate(invalid="ignore"):
        reach = solution.problem.largest_tau * squares * np.maximum(room, 0)
        active = np.flatnonzero(kinked & (np.abs(c) <= rounding + reach))
    return _Term(C, sp.diags_array(np.bincount(entry, stiffness, C.shape[0])), entry[active])


class _Answer(NamedTuple):
    #: The move of the unknowns, and then the multipliers of the active rows.
    values: Array
    #: The norms of that move, and of its last correction.
    size: float
    correction: float


class _System:
    """A saddle-point matrix whose first block has so many `unknowns`. It keeps its best factor."""

    def __init__(self, matrix: Matrix, unknowns: int) -> None:
        self._matrix = matrix
        self._unknowns = unknowns
        self._untried = list(_SLACKS)
        self._factor: SuperLU | None = None

    def _factors(self) -> Iterator[SuperLU]:
        if self._factor:
            yield self._factor
        is_row = np.arange(self._matrix.shape[0]) >= self._unknowns
        while self._untried:
            slack = sp.diags_array(self._untried.pop(0) * is_row, format="csc")
            with suppress(RuntimeError):
                yield splu(self._matrix - slack)

    def _refined(self, factor: SuperLU, right: Array, transposed: bool) -> _Answer:
        matrix, kind = (self._matrix.T, "T") if transposed else (self._matrix, "N")
        least = _NEGLIGIBLE * float(np.linalg.norm(right))
        values = factor.solve(right, kind)
        residual = right - matrix @ values
        for _ in range(_MOST_REFINEMENTS):
            change = factor.solve(residual, kind)
            values += change
            residual = right - matrix @ values
            size = max(float(np.linalg.norm(values[: self._unknowns])), least)
            correction = float(np.linalg.norm(change[: self._unknowns]))
            # While the slack lets an active row move, small corrections prove nothing.
            if np.linalg.norm(residual[self._unknowns :]) > _ROW_ROUNDINGS * EPS * size:
                correction = np.inf
            if correction <= _SETTLED * size:
                break
        return _Answer(values, size, correction)

    def solve(self, force: Array, transposed: bool) -> Array:
        right = np.pad(force, (0, self._matrix.shape[0] - force.size))
        best = None
        for factor in self._factors():
            answer = self._refined(factor, right, transposed)
            if best is None or answer.correction < best.correction:
                best, self._factor = answer, factor
            # More slack than the first is only for a matrix that could not be factored.
            if best.correction <= _SETTLED * best.size or len(self._untried) == 1:
                break
        if best is None:
            raise ValueError("there is no derivative, since its equations are singular")
        if not best.correction <= _ACCEPTABLE * best.size:
            message = "the derivative may be far off, since its equations are too ill-conditioned"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return best.values


class Face:
    def __init__(self, solution: Solution) -> None:
        problem = solution.problem
        form = problem.form
        size = problem.y.size
        terms = [
            (b.function, sp.csr_array(b.map.matrix, dtype=float), b.offset, v)
            for b, v in zip(form.blocks, solution.iterate.duals, strict=True)
        ]
        if form.untilted_g is not None:
            force = force_of_g(problem, solution.iterate.duals, solution.x)
            force = force if form.slope is None else force - form.slope
            terms.append((form.untilted_g, sp.eye_array(size, format="csr"), None, force))
        self._terms = [
            _linearised(f, C, 0.0 if b is None else b.real, v, solution) for f, C, b, v in terms
        ]
        self._blocks = len(form.blocks)
        curvature = sum(term.C.T @ (term.curvature @ term.C) for term in self._terms)
        weights = np.maximum(np.broadcast_to(problem.weights, size), _TIE)
        top = sp.diags_array(weights) + problem.largest_tau * curvature
        A = sp.vstack([term.C[term.active] for term in self._terms], format="csr")
        self._lengths = np.sqrt(A.power(2).sum(axis=1))
        A = sp.diags_array(1 / self._lengths) @ A
        self._system = _System(sp.block_array([[top, A.T], [A, None]], format="csc"), size)
        self._tau = problem.largest_tau

    def __call__(self, force: Array, transposed: bool, watched: object = None) -> Move:
        answer = self._system.solve(self._tau * force, transposed)
        x = answer[: force.size]
        multipliers = answer[force.size :] / (self._tau * self._lengths)
        slices = consecutive_slices([term.active.size for term in self._terms])
        duals = []
        for (C, curvature, active), own in zip(self._terms[: self._blocks], slices, strict=False):
            bent = (curvature.T if transposed else curvature) @ (C @ x)
            duals.append(bent + np.bincount(active, multipliers[own], C.shape[0]))
        return Move(x, duals)

"""A problem as one real matrix with rows of like length, and plain functions of those rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

from ...._backends.arrays import EPS, Array, Constant, Matrix, Values, inner, is_complex, matvec
from ...._model.duals import force_of_g
from ...._model.functions.base import Function
from ...._model.functions.calculus import Shifted
from ...._model.functions.norms import SquaredNorm
from ...._model.linear.map import LinearMap
from ...._model.problem import Problem
from ...evidence.finish import COARSEST
from ...evidence.progress import ROUNDING
from ..matrices import real_matrix, real_view
from .atoms import Atom, atoms_of
from .linearised import Derivative, derivative_of, move_of

#: A matrix is kept dense up to this many entries, or if this part of them is in use.
_SMALL = 2**15
_DENSE = 0.1


class Piece(NamedTuple):
    """``factor * h(unit * c)`` on the `rows` of the stack. ``h`` is the core, or its conjugate."""

    rows: slice
    core: Function
    conjugated: bool
    factor: float
    #: One for all entries, or one for each if the core is separable.
    unit: Values
    is_complex: bool

    @property
    def is_penalty(self) -> bool:
        """Whether it is finite everywhere, so that its own force has a size."""
        return self.core.indicator if self.conjugated else self.core.finite

    def _of_core(self, w: Array, step: float) -> tuple[Array, Values]:
        """Return the input and the step of the core's prox, for that of this piece at `w`."""
        a = self.unit * (w[self.rows].view(complex) if self.is_complex else w[self.rows])
        t = step * self.factor * self.unit**2
        return (a / t, 1 / t) if self.conjugated else (a, t)

    def prox(self, w: Array, step: float) -> tuple[Array, Array]:
        """Return the prox of its entries of `w`, and what that takes off them."""
        a, t = self._of_core(w, step)
        z = self.core.prox(a, t).astype(a.dtype)
        move = move_of(self.core, a, t, z)
        if self.conjugated:
            z, move = move / t, z / t
        return real_view(z / self.unit), real_view(move / self.unit)

    def derivative(self, w: Array, step: float) -> Derivative:
        a, t = self._of_core(w, step)
        found = derivative_of(self.core, a, t, self.core.prox(a, t))
        return found.complement() if self.conjugated else found


def _without_noise(linear: LinearMap) -> Matrix:
    matrix = real_matrix(linear)
    if linear.matrix is None:
        # An FFT leaves noise where the operator is zero, and that would make every factor dense.
        lengths = np.minimum(norm(matrix, axis=0), norm(matrix, axis=1, keepdims=True))
        matrix[np.abs(matrix) < ROUNDING * linear.precision * lengths] = 0
    return matrix


def _joined(matrices: list[Matrix | None], columns: int) -> Matrix:
    """Stack the matrices. None stands for the identity."""
    rows = sum(columns if m is None else m.shape[0] for m in matrices)
    counts = (
        columns if m is None else m.nnz if sp.issparse(m) else np.count_nonzero(m) for m in matrices
    )
    if rows * columns > _SMALL and sum(counts) < _DENSE * rows * columns:
        parts = [sp.eye_array(columns) if m is None else sp.csr_array(m) for m in matrices]
        return sp.vstack(parts, format="csr")
    dense: list[Matrix] = [np.eye(columns) if m is None else m for m in matrices]
    return np.vstack([m.toarray() if sp.issparse(m) else m for m in dense])


def scaled_rows(matrix: Matrix, gains: Array) -> Matrix:
    if not sp.issparse(matrix):
        return gains[:, None] * matrix
    data = matrix.data * np.repeat(gains, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


class _Term(NamedTuple):
    function: Function
    matrix: Matrix | None
    offset: Constant | None
    size: int
    is_complex: bool


def _terms(problem: Problem) -> list[_Term]:
    """Return the blocks, and then ``g`` and the quadratic term."""
    terms = []
    for block in problem.blocks:
        linear = block.map
        rows = linear.node.shape[0]
        wide = linear.range_dtype.kind == "c"
        terms.append(_Term(block.function, _without_noise(linear), block.offset, rows, wide))
    y = problem.y
    on_x = [problem.form.untilted_g]
    if problem.form.spec.has_quadratic:
        on_x.append(Shifted(SquaredNorm(1 / problem.tau), 1.0, -y, y.size))
    return terms + [_Term(f, None, None, y.size, is_complex(y)) for f in on_x if f is not None]


class Stack:
    """Minimise ``<slope, x> + sum(piece(K x + offset))`` over the `real_view` of the unknowns."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        terms = _terms(problem)
        read = [block.map for block in problem.blocks if block.map.matrix is None]
        #: The rounding unit of the entries, which an operator in single precision makes coarse.
        self.precision = max([EPS, *(m.precision for m in read if m.precision > COARSEST)])
        columns = real_view(problem.y).size
        matrix = _joined([term.matrix for term in terms], columns)
        rows = matrix.shape[0]
        self._squares = np.asarray((matrix * matrix).sum(axis=1))
        #: The factor of each row, and the linear terms on the rows before that.
        self._gains = np.empty(rows)
        self._slopes = np.empty(rows)
        self.offset = np.empty(rows)
        self.pieces: list[Piece] = []
        self._ranges = []
        start = 0
        for term in terms:
            for atom in atoms_of(term.function, term.size):
                self._add(term, atom, start)
            self._ranges.append((slice(start, self.pieces[-1].rows.stop), term.is_complex))
            start = self.pieces[-1].rows.stop
        self.K = scaled_rows(matrix, self._gains)
        self.transpose = sp.csr_array(self.K.T) if sp.issparse(self.K) else self.K.T
        self.slope = matrix.T @ self._slopes
        if (slope := problem.form.slope) is not None:
            self.slope += real_view(slope.astype(problem.y.dtype))

    def _add(self, term: _Term, atom: Atom, start: int) -> None:
        width = 1 + term.is_complex
        rows = slice(start + width * atom.where.start, start + width * atom.where.stop)
        zeros = np.zeros(atom.size, complex if term.is_complex else float)
        offset = np.broadcast_to(0.0 if term.offset is None else term.offset, term.size)
        squares = self._squares[rows].reshape(-1, width).mean(axis=1) * atom.scale**2
        typical = float(np.sqrt(squares.mean())) or 1.0
        unit = np.where(squares > 0, np.sqrt(squares), typical) if atom.core.separable else typical
        self._gains[rows] = np.repeat(atom.scale / unit + zeros.real, width)
        self._slopes[rows] = real_view(atom.slope + zeros)
        self.offset[rows] = real_view((atom.scale * offset[atom.where] + atom.shift) / unit + zeros)
        self.pieces.append(
            Piece(rows, atom.core, atom.conjugated, atom.factor, unit, term.is_complex)
        )

    @cached_property
    def moduli(self) -> Matrix:
        return abs(self.K)

    def values(self, x: Array) -> Array:
        return matvec(self.K, x) + self.offset

    def gradient(self, p: Array) -> Array:
        """Return the sum of the forces on ``x``, for this dual."""
        gradient: Array = matvec(self.transpose, p) + self.slope
        return gradient

    def split(self, w: Array, penalty: float) -> tuple[Array, Array]:
        """Write `w` as ``z + p / penalty``, for a subgradient ``p`` at ``z``, and return both."""
        z = np.empty_like(w)
        p = np.empty_like(w)
        for piece in self.pieces:
            z[piece.rows], p[piece.rows] = piece.prox(w, 1 / penalty)
        return z, penalty * p

    def point(self, x: Array) -> Array:
        """Return the problem's own ``x``, inside the domain of ``g``."""
        own = x.view(self.problem.y.dtype)
        g = self.problem.g
        return (own if g is None else g.nearest(own)).copy()

    def distance(self, x: Array, other: Array) -> float:
        dtype = self.problem.y.dtype
        return self.problem.distance(x.view(dtype), other.view(dtype))

    def in_blocks(self, values: Array) -> list[Array]:
        ranges = self._ranges[: len(self.problem.blocks)]
        return [values[rows].view(complex) if wide else values[rows] for rows, wide in ranges]

    def to_duals(self, p: Array) -> list[Array]:
        return self.in_blocks(self._gains * p + self._slopes)

    def to_normals(self, p: Array) -> list[Array]:
        """Return a direction of the dual in the units of the blocks."""
        return self.in_blocks(self._gains * p)

    def residual_norm(self, r: Array) -> float:
        """Return the norm of the blocks' rows of `r`, in their own units."""
        return float(np.sqrt(sum(inner(own, own) for own in self.in_blocks(r / self._gains))))

    def from_duals(self, duals: list[Array], x: Array) -> Array:
        """Return the dual of all rows. That of ``g`` balances the others."""
        problem = self.problem
        own = x.view(problem.y.dtype)
        pull = problem.pull(own)
        on_x = [-pull] * problem.form.spec.has_quadratic
        if problem.form.untilted_g is not None:
            rest = force_of_g(problem, duals, own)
            on_x.insert(0, rest if problem.form.slope is None else rest - problem.form.slope)
        each = zip([*duals, *on_x], self._ranges, strict=True)
        v = np.concatenate([real_view(v + 0j if wide else v.real) for v, (_, wide) in each])
        return np.asarray((v - self._slopes) / self._gains)

"""One step of the theta method for a linear ``f``, as an inclusion or as a prox.

With ``W = inv(I + h theta A)`` for the matrix ``A`` of ``f``, a step is::

    x+ = x + h W (u - f(x) + B lam),    lam in -M(C x+ + D lam + b).

That is one inclusion with the matrix ``D + h C W B``.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from .._backends.arrays import Array, Matrix, VectorMap
from .._model.linear.nodes import is_identity
from .._operators.composite import CompositeProx
from .._solving.result import advice
from .inclusion import Feedback, Inclusion, NotMonotone
from .parts import MISMATCH, SMALL, Parts, columns

_MOST_ENTRIES = 4_000_000
_ROUNDING = 1e-10
_NO_SOLUTION = (
    "no multiplier was found that meets M. If M has constraints, they may be contradictory."
)

#: Takes ``x``, ``u - f(x)`` and ``b`` to the next state and to minus the multiplier.
Move = Callable[[Array, Array, Array | None], tuple[Array, Array]]


class StepFailure(Exception):
    pass


def _inverse(A: Matrix | None, factor: float, n: int) -> VectorMap:
    """Return what applies ``W`` to a vector, or to the columns of a matrix."""
    if A is None or not factor:
        return lambda right: right
    try:
        if n <= SMALL:
            return partial(np.dot, np.linalg.inv(np.eye(n) + factor * A))
        if sp.issparse(A):
            return partial(splu(sp.csc_array(sp.eye_array(n) + factor * A)).solve)
        return partial(lu_solve, lu_factor(np.eye(n) + factor * A))
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise ValueError("I + h theta f is singular. Take steps of another length") from error


class Moves:
    """Makes the `Move` for each length of step. Each hands its warm start on to the next."""

    def __init__(self, parts: Parts, theta: float) -> None:
        self._parts = parts
        self._theta = theta
        self.feedback = Feedback(parts.M, parts.m)
        m = parts.m
        self.dense = m <= SMALL and parts.n * m <= _MOST_ENTRIES
        if self.dense:
            self._B = columns(parts.B.forward, m)
            self._C = columns(parts.C.adjoint, m).T.copy()
            self._D = np.zeros((m, m)) if parts.D is None else columns(parts.D.forward, m)
        #: Whether a step without ``f`` is a prox of ``M`` and ``C``.
        self.is_prox = parts.P is not None and parts.D is None
        self._last: Inclusion | None = None
        self._resolvent: CompositeProx | None = None

    def by_inclusion(self, A: Matrix | None, h: float) -> Move:
        parts = self._parts
        m = parts.m
        W = _inverse(A, h * self._theta, parts.n)
        output: VectorMap = parts.C.forward
        push: VectorMap = lambda v: h * W(parts.B.forward(v))  # noqa: E731
        if self.dense:
            moved = h * W(self._B)
            output = self._C.dot
            push = moved.dot
            terms = np.abs(self._D) + np.abs(self._C) @ np.abs(moved)
            slack = _ROUNDING if parts.P is None and parts.D is None else MISMATCH
            try:
                inclusion = self.feedback.by_matrix(
                    self._D + self._C @ moved, terms, slack, self._last, patient=not self.is_prox
                )
            except NotMonotone as error:
                raise NotMonotone(
                    f"a step of length {h:g} is not a monotone problem. That needs the matrix "
                    f"D + h C inv(I + h theta f) B to be positive semidefinite, but {error}"
                ) from None
        else:
            through: VectorMap = parts.D.forward if parts.D else np.zeros_like
            inclusion = self.feedback.by_products(
                lambda v: through(v) + output(push(v)), self._last
            )

        def move(x: Array, drift: Array, b: Array | None) -> tuple[Array, Array]:
            free = x + h * W(drift)
            self._last = inclusion
            q = output(free)
            if (found := inclusion.solve(q if b is None else q + b)) is None:
                raise StepFailure(_NO_SOLUTION)
            return free - push(found[:m]), found[:m]

        return move

    def by_resolvent(self, h: float) -> Move:
        """Take the step as a prox, whose methods suit large problems."""
        parts = self._parts
        if self._resolvent is None and is_identity(parts.P):
            self._resolvent = CompositeProx(parts.M, parts.given_C, rtol=1e-4)
        elif self._resolvent is None:
            # B is the adjoint of C in the inner product of P, which gives the prox in that metric.
            C = pylops.FunctionOperator(parts.C.forward, parts.B.forward, parts.m, parts.n)
            self._resolvent = CompositeProx(parts.M, C, rtol=1e-4, check_adjoint=False)
        resolvent = self._resolvent

        def move(x: Array, drift: Array, b: Array | None) -> tuple[Array, Array]:
            resolvent.b = b
            result = resolvent.solve(x + h * drift, h)
            if result.status not in ("converged", "rounding_floor"):
                raise StepFailure(advice(result.status))
            return result.x, result.dual

        return move

"""One step of the theta method.

With ``W = inv(I + h theta A)`` for the matrix ``A`` of a linear ``f``, a step is::

    x+ = x + h W (u - f(x) + B lam),    lam in -M(C x+ + D lam + b).

That is one inclusion with the matrix ``D + h C W B``. For any other ``f``, ``A`` is zero or a rough
Jacobian, and an iteration treats the rest of ``f`` as an input.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pylops
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from .._backends.arrays import EPS, Array, Matrix, VectorMap
from .._model.linear.nodes import is_identity
from .._operators.composite import CompositeProx
from .._solving.mixing import Mixer
from .._solving.result import advice
from .inclusion import Feedback, Inclusion, NotMonotone
from .parts import MISMATCH, SMALL, Parts, columns, norm

_MOST_ENTRIES = 4_000_000
_KEPT_LENGTHS = 8
#: The iteration for a nonlinear ``f`` is slow if a change is more than this part of the last.
_SLOW = 0.25
#: It aims at the first change, relative to the step. A rough ``f`` gets by with the second.
_AIM = 1e-11
_ENOUGH = 1e-5
_MOST_ROUNDS = 400
_MOST_JACOBIANS = 150
_MOST_HALVINGS = 60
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


class Stepper:
    def __init__(self, parts: Parts, theta: float) -> None:
        self._parts = parts
        self._theta = theta
        self._feedback = Feedback(parts.M, parts.m)
        n = parts.n
        m = parts.m
        self._A = parts.A
        self._dense = m <= SMALL and n * m <= _MOST_ENTRIES
        #: Whether `_A` is all of ``f`` but a constant.
        self._exact = self._A is not None or theta == 0
        self._constant = parts.field(np.zeros(n)) if self._A is not None else None
        if self._dense:
            self._B = columns(parts.B.forward, m)
            self._C = columns(parts.C.adjoint, m).T.copy()
            self._D = np.zeros((m, m)) if parts.D is None else columns(parts.D.forward, m)
        #: Whether a step is a prox of `M` and ``C``, and whether it is taken as one.
        self._is_prox = parts.P is not None and parts.D is None
        self._as_prox = self._feedback.changing
        #: Whether all of `f` is left to the iteration, even if it is a matrix.
        self._splits = False
        self._moves: dict[float, Move] = {}
        self._last: Inclusion | None = None
        self._resolvent: CompositeProx | None = None
        self._length = math.nan
        self._may_linearise = n <= SMALL

    def _by_inclusion(self, h: float) -> Move:
        parts = self._parts
        m = self._parts.m
        W = _inverse(self._A, h * self._theta, self._parts.n)
        output: VectorMap = parts.C.forward
        push: VectorMap = lambda v: h * W(parts.B.forward(v))  # noqa: E731
        if self._dense:
            moved = h * W(self._B)
            output = self._C.dot
            push = moved.dot
            terms = np.abs(self._D) + np.abs(self._C) @ np.abs(moved)
            slack = _ROUNDING if parts.P is None and parts.D is None else MISMATCH
            try:
                inclusion = self._feedback.by_matrix(
                    self._D + self._C @ moved, terms, slack, self._last, patient=not self._is_prox
                )
            except NotMonotone as error:
                raise NotMonotone(
                    f"a step of length {h:g} is not a monotone problem. That needs the matrix "
                    f"D + h C inv(I + h theta f) B to be positive semidefinite, but {error}"
                ) from None
        else:
            through: VectorMap = parts.D.forward if parts.D else np.zeros_like
            inclusion = self._feedback.by_products(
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

    def _by_resolvent(self, h: float) -> Move:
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

    def _move(self, h: float) -> Move:
        if (move := self._moves.get(h)) is None:
            parts = self._parts
            A = self._parts.A
            stiff = A is not None and h * self._theta * abs(A).sum(axis=1).max() > _SLOW
            as_prox = self._as_prox or not (self._dense or stiff)
            if as_prox := as_prox and self._is_prox:
                self._A = None
                self._exact = self._theta == 0
                self._may_linearise = False
                self._splits = True
                self._moves = {}
            elif A is not None and not self._splits:
                self._A = A
                self._exact = True
            self._moves = (
                {} if len(self._moves) >= _KEPT_LENGTHS or not self._dense else self._moves
            )
            try:
                move = (self._by_resolvent if as_prox else self._by_inclusion)(h)
            except NotMonotone:
                if parts.P is None or self._A is None:
                    raise
                # With a metric the step is monotone once f is left to the iteration.
                self._A = None
                self._exact = False
                self._may_linearise = False
                self._moves = {}
                self._splits = True
                move = self._by_inclusion(h)
            self._moves[h] = move
        return move

    def _linearise(self, z: Array, at_z: Array) -> None:
        nudges = 1e-7 * (np.abs(z) + (1e-3 * np.abs(z).max() or 1.0))
        self._A = columns(lambda unit: self._parts.field(z + nudges * unit) - at_z, z.size) / nudges
        self._moves = {}

    def _trusted(self, z: Array, at_z: Array, goal: Array, h: float) -> tuple[Array, Array, bool]:
        """Go towards `goal` while the linear model of ``f`` holds. Say if that is all the way."""
        weight = h * self._theta
        move = goal - z
        for halvings in range(_MOST_HALVINGS):
            there = self._parts.trial_field(z + move)
            foreseen = 0 * move if self._A is None else weight * (self._A @ move)
            error = norm(weight * (there - at_z) - foreseen)
            if error <= norm(move) + norm(foreseen) + 8 * EPS * weight * norm(at_z):
                return z + move, there, not halvings
            move = move / 2
        return z, at_z, False

    def _iterate(
        self, x: Array, h: float, u: Array | float, b: Array | None
    ) -> tuple[Array, Array]:
        parts = self._parts
        theta = self._theta
        mixer = Mixer()
        z = x
        at_z = parts.field(x)
        explicit = u - (1 - theta) * at_z
        before = math.inf
        jacobians = 0
        for done in range(_MOST_ROUNDS):
            move = self._move(h)
            may_linearise = self._may_linearise and jacobians < _MOST_JACOBIANS
            rest = at_z if self._A is None else at_z - self._A @ (z - x)
            try:
                new, v = move(x, explicit - theta * rest, b)
            except StepFailure:
                # If C B is zero, the multiplier reaches the output only through f.
                if jacobians or not may_linearise:
                    raise
                self._linearise(z, at_z)
                jacobians = 1
                continue
            change = norm(new - z)
            size = norm(new - x)
            slow = not change <= _SLOW * before
            aim = _AIM if self._resolvent is None else _ENOUGH
            rounding = 4 * EPS * (norm(new) + h * norm(explicit))
            if change <= (_ENOUGH if slow and done > 20 else aim) * size + rounding < math.inf:
                return new, v
            if not change < 1e100:
                break
            if may_linearise:
                z, at_z, whole = self._trusted(z, at_z, new, h)
                before = change
                if slow or not whole:
                    self._linearise(z, at_z)
                    before = math.inf
                    jacobians = jacobians + 1
            else:
                z = mixer(z, new) if slow or done > 20 else new
                before = change
                at_z = parts.trial_field(z)
        raise StepFailure("the implicit equation in f did not converge. Take shorter steps.")

    def step(
        self, x: Array, now: float, then: float, u: Array | float, b: Array | None
    ) -> tuple[Array, Array]:
        """Return the state at the time `then`, and minus the multiplier."""
        # The lengths of an even grid differ only by the rounding of its times.
        if not abs(then - now - self._length) <= 4 * EPS * (abs(now) + abs(then)):
            self._length = then - now
        try:
            return self._step(x, self._length, u, b)
        except StepFailure:
            if self._as_prox or not self._is_prox:
                raise
        self._as_prox = True
        self._moves = {}
        return self._step(x, self._length, u, b)

    def _step(self, x: Array, h: float, u: Array | float, b: Array | None) -> tuple[Array, Array]:
        move = self._move(h)
        if not self._exact:
            return self._iterate(x, h, u, b)
        A = self._parts.A
        return move(x, u - (self._parts.field(x) if A is None else A.dot(x) + self._constant), b)

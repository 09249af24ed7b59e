"""One step of the theta method, by the first strategy that works.

A strategy puts a matrix ``A`` into the `Move`: all of a linear ``f``, a rough Jacobian, or nothing.
An iteration treats the rest of ``f`` as an input.
"""

import math
from enum import Enum, auto

import numpy as np
from scipy.optimize import approx_fprime

from .._backends.arrays import EPS, Array, Matrix
from .._solving.mixing import Mixer
from .inclusion import NotMonotone
from .moves import Move, Moves, StepFailure
from .parts import SMALL, Parts, norm

_KEPT_LENGTHS = 8
#: The iteration for a nonlinear ``f`` is slow if a change is more than this part of the last.
_SLOW = 0.25
#: It aims at the first change, relative to the step. A rough ``f`` gets by with the second.
_AIM = 1e-11
_ENOUGH = 1e-5
_MOST_ROUNDS = 400
_MOST_JACOBIANS = 150
_MOST_HALVINGS = 60


class Strategy(Enum):
    #: An inclusion that holds ``f``, or its Jacobian.
    IMPLICIT = auto()
    #: An inclusion without ``f``, which is monotone whenever the system has a metric.
    SPLIT = auto()
    #: A prox without ``f``.
    PROX = auto()


class Stepper:
    def __init__(self, parts: Parts, theta: float) -> None:
        self._parts = parts
        self._theta = theta
        self._maker = Moves(parts, theta)
        self._constant = parts.field(np.zeros(parts.n)) if parts.A is not None else None
        #: The strategies that have not failed, the best first.
        self._strategies = [Strategy.IMPLICIT]
        self._strategies += [Strategy.SPLIT] * (parts.P is not None)
        self._strategies += [Strategy.PROX] * self._maker.is_prox
        if self._maker.is_prox and self._maker.feedback.changing:
            self._strategies = [Strategy.PROX]
        self._strategy = self._strategies[0]
        self._jacobian: Matrix | None = None
        self._moves: dict[float, Move] = {}
        self._length = math.nan

    @property
    def _A(self) -> Matrix | None:
        if self._strategy is not Strategy.IMPLICIT:
            return None
        return self._jacobian if self._parts.A is None else self._parts.A

    def _use(self, strategy: Strategy) -> None:
        if strategy is not self._strategy:
            self._strategy = strategy
            self._moves = {}

    def _preferred(self, h: float) -> Strategy:
        """Return the best strategy. For a large system that is a prox, unless ``f`` is stiff."""
        A = self._parts.A
        if self._maker.dense or Strategy.PROX not in self._strategies:
            return self._strategies[0]
        stiff = A is not None and h * self._theta * abs(A).sum(axis=1).max() > _SLOW
        return self._strategies[0] if stiff else Strategy.PROX

    def _move(self, h: float) -> Move:
        if h not in self._moves:
            if len(self._moves) >= _KEPT_LENGTHS or not self._maker.dense:
                self._moves = {}
            if self._strategy is Strategy.PROX:
                self._moves[h] = self._maker.by_resolvent(h)
            else:
                self._moves[h] = self._maker.by_inclusion(self._A, h)
        return self._moves[h]

    def _linearise(self, z: Array) -> None:
        nudges = 1e-7 * (np.abs(z) + (1e-3 * np.abs(z).max() or 1.0))
        self._jacobian = approx_fprime(z, self._parts.field, nudges).reshape(z.size, z.size)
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
        has_jacobians = self._strategy is Strategy.IMPLICIT and parts.n <= SMALL
        for done in range(_MOST_ROUNDS):
            move = self._move(h)
            may_linearise = has_jacobians and jacobians < _MOST_JACOBIANS
            rest = at_z if self._A is None else at_z - self._A @ (z - x)
            try:
                new, v = move(x, explicit - theta * rest, b)
            except StepFailure:
                # If C B is zero, the multiplier reaches the output only through f.
                if jacobians or not may_linearise:
                    raise
                self._linearise(z)
                jacobians = 1
                continue
            change = norm(new - z)
            size = norm(new - x)
            slow = not change <= _SLOW * before
            aim = _ENOUGH if self._strategy is Strategy.PROX else _AIM
            rounding = 4 * EPS * (norm(new) + h * norm(explicit))
            if change <= (_ENOUGH if slow and done > 20 else aim) * size + rounding < math.inf:
                return new, v
            if not change < 1e100:
                break
            if may_linearise:
                z, at_z, whole = self._trusted(z, at_z, new, h)
                before = change
                if slow or not whole:
                    self._linearise(z)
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
            self._use(self._preferred(self._length))
        while True:
            try:
                return self._step(x, self._length, u, b)
            except NotMonotone:
                if self._A is None or not self._move_on(Strategy.SPLIT):
                    raise
            except StepFailure:
                if not self._move_on(Strategy.PROX):
                    raise

    def _move_on(self, strategy: Strategy) -> bool:
        """Give up the strategies before this one, and say whether it is left to try."""
        if strategy is self._strategy or strategy not in self._strategies:
            return False
        del self._strategies[: self._strategies.index(strategy)]
        self._use(strategy)
        return True

    def _step(self, x: Array, h: float, u: Array | float, b: Array | None) -> tuple[Array, Array]:
        A = self._parts.A
        if self._theta and (A is None or self._strategy is not Strategy.IMPLICIT):
            return self._iterate(x, h, u, b)
        force = self._parts.field(x) if A is None else A.dot(x) + self._constant
        return self._move(h)(x, u - force, b)

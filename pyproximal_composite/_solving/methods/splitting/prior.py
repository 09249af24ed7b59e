"""The primal step: the prox of ``g``, and of the terms that a kernel can take with it."""

import math
from contextlib import ExitStack

import numpy as np

from ...._backends.arrays import Array
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ..fused.schedule import CYCLE
from ..fused.sweeps import Sweeps

#: The kernel's last move, times its count, is kept near this multiple of the outer move.
_ACCURACY = 1.0
#: That multiple is divided by this whenever the outer iteration loses ground, down to `_FINEST`.
_SHARPER = 3
_FINEST = 0.01
#: Early steps gain nothing from accuracy, so the count may grow only by this for each of them.
_GROWTH = 0.35
_LEAST_LIMIT = 16
#: If the outer moves keep this part of their size, the limit on the count is raised, by so much.
_STUCK = 0.5
_MOST_RAISE = 8
#: If the kernel's last move is still this part of the outer one, its long steps go in circles.
_CIRCLING = 0.25


class Prior:
    """The prox of ``g`` alone.

    Attributes
    ----------
    blocks : list of int
        The blocks that it takes too.
    residual : float
        How far the last prox missed its own conditions, in the units of ``x``.
    """

    def __init__(self, problem: Problem) -> None:
        self._g = problem.g
        self.blocks: list[int] = []
        self.residual = 0.0

    def open(self, loans: ExitStack) -> None:
        """Borrow what it needs for a run."""

    def begin(self, x: Array, tau: float, duals: list[Array]) -> None:
        """Get ready for proxes with this step near `x`, from one dual for each of `blocks`."""
        self._tau = tau

    def prox(self, a: Array, last_move: float, done: int) -> Array:
        """Return the prox, to well within the `last_move` of ``x``. The next may overwrite it."""
        return a if self._g is None else self._g.prox(a, self._tau).astype(a.dtype, copy=False)

    def note_imbalance(self, imbalance: float) -> None:
        """Take in the residual of the outer iteration, over its largest force."""

    def duals(self) -> list[Array]:
        return []


class KernelPrior(Prior):
    def __init__(self, problem: Problem, local: Local, blocks: list[int]) -> None:
        super().__init__(problem)
        self._local = local
        self.blocks = blocks
        self._wants_precision = False
        self._has_long_steps = True
        self._cycles = 1
        self._accuracy = _ACCURACY
        self._least_imbalance = math.inf
        # In so many iterations, each of the two runs carries a change half across the grid.
        self._most = max(local.grid.all_planes, *local.grid.dims, 2 * _LEAST_LIMIT) // 2
        self._utmost = _MOST_RAISE * self._most
        self._move = self._least_move = math.inf

    def open(self, loans: ExitStack) -> None:
        self._engine = loans.enter_context(self._local.engine(Scheme.MOMENTUM))

    def begin(self, x: Array, tau: float, duals: list[Array]) -> None:
        if self._move > _STUCK * self._least_move and self._cycles * len(CYCLE) > self._most:
            self._most = min(2 * self._most, self._utmost)
        self._least_move = min(self._least_move, self._move)
        form = self._local.form
        problem = Problem(form, form.g, form.blocks, x, tau)
        self._sweeps = Sweeps(self._engine, problem, dict(enumerate(duals)))
        self._sweeps.wants_precision = self._wants_precision
        self._sweeps.cycles = self._has_long_steps

    def prox(self, a: Array, last_move: float, done: int) -> Array:
        sweeps = self._sweeps
        self._move = last_move
        self._engine.replace_input(a)
        # Momentum overshoots, and the outer iteration would amplify an error of that sign. Two
        # equal runs square the factor of each error, which leaves none negative.
        count = self._cycles * len(CYCLE)
        sweeps.from_rest(count, measure=False)
        sweeps.from_rest(count, measure=True)
        error = count * max(sweeps.move - sweeps.rounding, 0.0)
        if count >= _LEAST_LIMIT and error > _CIRCLING * count * last_move:
            sweeps.cycles = self._has_long_steps = False
        change = 1 + self._cycles // 4
        if error > self._accuracy * last_move and count <= min(
            _GROWTH * done + len(CYCLE), self._most
        ):
            self._cycles += change
        elif error < self._accuracy * last_move / 2:
            self._cycles = max(self._cycles - change, 1)
        self.residual = sweeps.move
        # Single precision serves while the outer moves are far above its rounding.
        sweeps.wants_precision = self._wants_precision = (
            self._wants_precision or last_move < count * sweeps.rounding
        )
        return self._engine.hand_out(1.0)

    def note_imbalance(self, imbalance: float) -> None:
        # An inner error in proportion to the outer move can keep that move going for ever.
        if imbalance > self._least_imbalance:
            self._accuracy = max(self._accuracy / _SHARPER, _FINEST)
        self._least_imbalance = min(self._least_imbalance, imbalance)

    def duals(self) -> list[Array]:
        duals = [np.empty(b.map.node.shape[0], b.map.range_dtype) for b in self._local.form.blocks]
        self._engine.store(dict(enumerate(duals)))
        return duals

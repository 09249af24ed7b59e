"""Measuring a problem without a quadratic term, by the moves of its iteration.

The last move bounds the residual of the optimality conditions, so a check costs no product. The
moves since the last check stand in for the distances that ``x`` and the duals have still to go,
whose ratio is the best step (Applegate et al., 2021).
"""

import math
from functools import partial
from typing import NamedTuple

from ...._backends.arrays import EPS, Array, epsilon, subtract
from ...._model.problem import Problem
from ...evidence.inexactness import prox_error
from ...evidence.measurement import LEVEL, Measurement, Residual
from ...evidence.proof import BlockState
from ...evidence.unboundedness import has_run_off
from . import tuning
from .measuring import Check
from .metrics import Metric
from .steps import Pace, State, Steps

#: A step is too short if it lets the largest force move ``x`` by fewer roundings than this.
_VISIBLE = 1e4
#: A residual that has grown this much suggests that the norm of an operator is too low.
_GROWTH = 3
#: Of a kernel's dual with more entries, only every so many are kept to measure its move.
_LARGE_DUAL = 2**19
_STRIDE = 7


class _Moves(NamedTuple):
    """How far ``x`` and the duals have moved since the last check."""

    primal: float
    #: The move of the dual of each constraint. For each block, its norm times that of ``C``.
    growth: list[Array]
    of_blocks: list[float]
    #: The sum of the latter for each part of the dual step. A dual of ``g`` comes last.
    of_shares: list[float]


class MoveCheck:
    """It is made after `steps` have begun, and before they run."""

    def __init__(self, problem: Problem, steps: Steps, metric: Metric) -> None:
        self._problem = problem
        self._steps = steps
        self._metric = metric
        #: The state at the last check, and the points of the dual steps.
        self._mark = self._sampled(steps.state())
        self._points: dict[int, Array] = {}
        self._checks = 0
        self._dual_size = 0.0
        self._primal_path = self._dual_path = self._first_move = 0.0
        self._least_residual = self._last_residual = math.inf

    @property
    def shares(self) -> int:
        """Into how many parts the dual step falls."""
        return len(self._steps.groups) + (self._mark.s is not None)

    def check(self, pace: Pace) -> Check:
        moves = self._moves()
        state = self._mark
        measured, too_short = self._measure(state.x, state.s, pace)
        self._last_residual = measured.scaled_residual
        self._correct_norms(measured.watched.norm)
        found = self._with_errors(measured, moves, pace)
        return found._replace(dual_error=0.0, primal_error=1.0) if too_short else found

    def look(self, pace: Pace) -> Check:
        """Measure between two checks, and leave the moves since the last one to the next."""
        measured = self._measure(self._steps.point(), self._steps.dual_of_g(), pace)[0]
        return Check(measured, [], [], 0.0, 0.0)

    def _sampled(self, state: State) -> State:
        """Thin out the duals whose moves only balance the steps, and would fill the memory."""
        duals = state.duals
        for k, block in enumerate(self._problem.blocks):
            is_inner = k not in self._steps.dual_steps and block.function.finite
            if is_inner and duals[k].size > _LARGE_DUAL:
                duals[k] = duals[k][::_STRIDE] * math.sqrt(_STRIDE)
        return state

    def _moves(self) -> _Moves:
        """Return the moves since the last check, and mark the present state."""
        problem = self._problem
        outer = self._steps.dual_steps
        mark = self._mark
        state = self._mark = self._sampled(self._steps.state())
        growth = []
        of_blocks = []
        self._dual_size = 0.0
        for k, (block, v) in enumerate(zip(problem.blocks, state.duals, strict=True)):
            linear = block.map
            change = subtract(v, mark.duals[k], out=mark.duals[k])
            length = outer[k].length(change) if k in outer else linear.range.norm(change)
            of_blocks.append(linear.norm * length)
            growth.append(change[:0].copy() if block.function.finite else change)
            self._dual_size += linear.norm * linear.range.norm(v)
        move = state.x - mark.x
        primal = problem.space.norm(move)
        of_shares = []
        for index, group in enumerate(self._steps.groups):
            # A dual is compared with the move of x in the metric that its own step adds.
            seen = self._metric.length_for(index, move) or primal or 1.0
            of_shares.append(sum(of_blocks[k] for k in group) * (primal or 1.0) / seen)
        if state.s is not None and mark.s is not None:
            of_shares.append(problem.space.norm(state.s - mark.s) / problem.largest_tau)
        return _Moves(primal, growth, of_blocks, of_shares)

    def _measure(self, x: Array, s: Array | None, pace: Pace) -> tuple[Measurement, bool]:
        """Return the sums of the last step, and whether it is too short to show a residual."""
        problem = self._problem
        space = problem.space
        steps = self._steps
        tau = problem.largest_tau / pace.dual_step_scale
        last = steps.last_step(pace)
        missed = last.residual
        if problem.g and s is not None:
            free = x
            x = problem.g.prox(x + s / pace.g_step, problem.largest_tau / pace.g_step)
            x = x.astype(free.dtype, copy=False)
            missed += space.norm(x - free)
        residual = 0.0
        scaled = last.move + missed
        for k, block in enumerate(problem.blocks):
            linear = block.map
            if step := steps.dual_steps.get(k):
                length = linear.range.norm(step.residual)
                residual += length + linear.norm * last.move
                scaled += length / (linear.norm or 1.0)
            else:
                residual += linear.norm * (last.move if k in self._metric.squares else missed)
        if not math.isfinite(scaled):
            steps.blame()
        constants = sum(b.function.magnitude / (b.map.norm or 1.0) for b in problem.blocks)
        slope = problem.form.slope
        pull = 0.0 if slope is None else tau * space.norm(slope)
        size = space.norm(x)
        displacement = size if problem.missing is None else problem.displacement(x)
        term_size = problem.y_norm + size + math.sqrt(space.sum(constants**2)) + pull
        precision = max(epsilon(problem.y.dtype), *(b.map.precision for b in problem.blocks))
        too_short = 0 < max(last.force, pull) < _VISIBLE * min(precision, EPS) * term_size
        # A force that so long a step cannot show is within the rounding of the squares.
        too_short &= pace.dual_step_scale > self._metric.curvature
        self._first_move = self._first_move or last.move
        measured = Measurement(
            x,
            displacement,
            residual,
            precision,
            scaled_residual=math.inf if too_short else scaled,
            levelled=scaled > (1 - LEVEL) * self._last_residual,
            term_size=term_size,
            dual_scale=tau * self._dual_size,
            adjoint_norm=last.force,
            watched=Residual((), scaled, last.force),
            primal_step=tau,
            failure="diverged" if has_run_off(problem, x, self._first_move) else None,
        )
        if problem.form.has_opaque_prox:
            measured = measured._replace(prox_error=self._inexactness(x, last.subgradient, tau))
        return measured, too_short

    def _correct_norms(self, residual: float) -> None:
        if residual > _GROWTH * self._least_residual:
            self._least_residual = math.inf
            for step in self._steps.dual_steps.values():
                step.back_off()
        self._least_residual = min(self._least_residual, residual)

    def _with_errors(self, measured: Measurement, moves: _Moves, pace: Pace) -> Check:
        """Take the moves as the errors, and as the residuals."""
        fitted = tuning.FITTED
        blocks = self._problem.blocks
        tau = self._problem.largest_tau / pace.dual_step_scale
        primal, growth, of_blocks, of_shares = moves
        # Where no point is feasible, the duals grow along the certificate.
        length = measured.watched.norm * len(blocks) / (sum(of_blocks) or 1.0)
        for k, block in enumerate(blocks):
            growth[k] *= length * block.map.norm**2
        shared = {k for group in self._steps.groups for k in group}
        inner = sum(move for k, move in enumerate(of_blocks) if k not in shared)
        dual = sum(of_shares) + inner / fitted.inner_discount
        self._primal_path += primal
        self._dual_path += dual
        if dual:
            usual = dual * self._primal_path / self._dual_path
            primal = max(primal, fitted.least_move_ratio * usual)
        dual_error = (tau * dual) ** 2
        if self._has_lagging_dual():
            dual_error = max(dual_error, primal**2 / fitted.lagging_growth ** (1 / fitted.gain))
        return Check(measured, [], growth, dual_error, primal**2, tuple(of_shares))

    def _has_lagging_dual(self) -> bool:
        """Say whether a residual exceeds the move of its point since the last check.

        That dual has not converged, so a longer primal step would only enlarge its error.
        """
        steps = self._steps.dual_steps
        before, self._points = self._points, {k: step.z for k, step in steps.items()}
        self._checks += 1
        return self._checks > tuning.FITTED.free_checks and any(
            step.block.map.range.norm(step.residual) > step.block.map.range.norm(step.z - before[k])
            for k, step in steps.items()
        )

    def _inexactness(self, x: Array, own: Array | None, tau: float) -> "partial[float]":
        states = [BlockState(x, x, x, 1.0, 0.0, 0.0)] * len(self._problem.blocks)
        for k, step in self._steps.dual_steps.items():
            states[k] = BlockState(step.z, step.z, step.output, step.mu, 0.0, 0.0)
        return partial(prox_error, self._problem, states, x, own, tau)

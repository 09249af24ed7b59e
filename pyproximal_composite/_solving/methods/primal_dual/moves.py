"""Measuring a problem without a quadratic term, by the moves of its iteration.

The last move bounds the residual of the optimality conditions, so a check costs no product. The
moves since the last check stand in for the distances that ``x`` and the duals have still to go,
whose ratio is the best step (Applegate et al., 2021).
"""

import math
from functools import partial

from ...._backends.arrays import EPS, Array, epsilon
from ...._model.problem import Problem
from ...evidence.inexactness import prox_error
from ...evidence.measurement import LEVEL, Measurement, Residual
from ...evidence.proof import BlockState
from ...evidence.unboundedness import has_run_off
from . import tuning
from .by_products import ByProducts
from .measuring import Check
from .steps import State

#: A step is too short if it lets the largest force move ``x`` by fewer roundings than this.
_VISIBLE = 1e4
#: A residual that has grown this much suggests that the norm of an operator is too low.
_GROWTH = 3


class MoveCheck:
    """It is made after `steps` have begun, and before they run."""

    def __init__(self, problem: Problem, steps: ByProducts) -> None:
        self._problem = problem
        self._steps = steps
        #: The state at the last check, and the points of the dual steps.
        self._mark = steps.state()
        self._points: dict[int, Array] = {}
        self._checks = 0
        self._primal_path = self._dual_path = self._first_move = 0.0
        self._least_residual = self._last_residual = math.inf

    def __call__(self, dual_step_scale: float) -> Check:
        state = self._steps.state()
        measured, too_short = self._measure(state, dual_step_scale)
        self._correct_norms(measured.watched.norm)
        found = self._with_moves(measured, state, self._problem.largest_tau / dual_step_scale)
        return found._replace(dual_error=0.0, primal_error=1.0) if too_short else found

    def _measure(self, state: State, scale: float) -> tuple[Measurement, bool]:
        """Return the sums of the last step, and whether it is too short to show a residual."""
        problem = self._problem
        space = problem.space
        steps = self._steps
        x, _, duals = state
        tau = problem.largest_tau / scale
        # The step times the subgradient that the primal step found.
        own = -(steps.gradient / scale + steps.move)
        residual = dual_scale = 0.0
        scaled = steps.move_norm + steps.primal.residual
        forces = space.norm(own)
        for k, block in enumerate(problem.blocks):
            linear = block.map
            dual_scale += tau * linear.norm * linear.range.norm(duals[k])
            if step := steps.dual_steps.get(k):
                length = linear.range.norm(step.residual)
                residual += length + linear.norm * steps.move_norm
                scaled += length / (linear.norm or 1.0)
                forces = max(forces, tau * step.mu * step.force)
            else:
                residual += linear.norm * steps.primal.residual
                if not steps.dual_steps:
                    forces = max(forces, tau * space.norm(linear.adjoint(duals[k])))
        if not math.isfinite(scaled):
            steps.blame()
        constants = sum(b.function.magnitude / (b.map.norm or 1.0) for b in problem.blocks)
        slope = problem.form.slope
        pull = 0.0 if slope is None else tau * space.norm(slope)
        term_size = problem.y_norm + space.norm(x) + math.sqrt(space.sum(constants**2)) + pull
        precision = max(epsilon(x.dtype), *(block.map.precision for block in problem.blocks))
        too_short = 0 < max(forces, pull) < _VISIBLE * min(precision, EPS) * term_size
        self._first_move = self._first_move or steps.move_norm
        measured = Measurement(
            x,
            problem.displacement(x),
            residual,
            precision,
            scaled_residual=math.inf if too_short else scaled,
            levelled=scaled > (1 - LEVEL) * self._last_residual,
            term_size=term_size,
            dual_scale=dual_scale,
            adjoint_norm=forces,
            watched=Residual((), scaled, forces),
            prox_error=self._inexactness(x, own, tau) if problem.form.has_opaque_prox else None,
            failure="diverged" if has_run_off(problem, x, self._first_move) else None,
        )
        self._last_residual = scaled
        return measured, too_short

    def _correct_norms(self, residual: float) -> None:
        if residual > _GROWTH * self._least_residual:
            self._least_residual = math.inf
            for step in self._steps.dual_steps.values():
                step.back_off()
        self._least_residual = min(self._least_residual, residual)

    def _with_moves(self, measured: Measurement, state: State, tau: float) -> Check:
        """Add the moves since the last check, as the errors and as the residuals."""
        fitted = tuning.FITTED
        blocks = self._problem.blocks
        outer = self._steps.dual_steps
        mark, self._mark = self._mark, state
        growth = [v - old for v, old in zip(state.duals, mark.duals, strict=True)]
        lengths = [
            outer[k].length if k in outer else b.map.range.norm for k, b in enumerate(blocks)
        ]
        moves = [b.map.norm * lengths[k](growth[k]) for k, b in enumerate(blocks)]
        # Where no point is feasible, the duals grow along the certificate.
        length = measured.watched.norm * len(blocks) / (sum(moves) or 1.0)
        for k, block in enumerate(blocks):
            growth[k] *= length * block.map.norm**2
        primal = self._problem.space.norm(state.x - mark.x)
        dual = sum(m if k in outer else m / fitted.inner_discount for k, m in enumerate(moves))
        self._primal_path += primal
        self._dual_path += dual
        if dual:
            usual = dual * self._primal_path / self._dual_path
            primal = max(primal, fitted.least_move_ratio * usual)
        dual_error = (tau * dual) ** 2
        if self._has_lagging_dual():
            dual_error = max(dual_error, primal**2 / fitted.lagging_growth ** (1 / fitted.gain))
        of_blocks = tuple(moves[k] for k in outer)
        return Check(measured, state.duals, growth, dual_error, primal**2, of_blocks)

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

    def _inexactness(self, x: Array, own: Array, tau: float) -> "partial[float]":
        states = [BlockState(x, x, x, 1.0, 0.0, 0.0)] * len(self._problem.blocks)
        for k, step in self._steps.dual_steps.items():
            states[k] = BlockState(step.z, step.z, step.output, step.mu, 0.0, 0.0)
        return partial(prox_error, self._problem, states, x, own, tau)

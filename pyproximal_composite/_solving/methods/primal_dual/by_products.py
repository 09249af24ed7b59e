"""The primal-dual steps through the products of each operator."""

import math

from ...._backends.arrays import Array, is_complex
from ...._model.linear.map import NOT_FINITE
from ...._model.placement import placed
from ...._model.problem import Problem
from ..base import Run
from . import tuning
from .dual_steps import DualStep
from .primal_steps import PrimalStep, Spectral
from .steps import LastStep, Pace, SpectralMove, State, Steps


class ByProducts(Steps):
    """The loop, around any primal step.

    Attributes
    ----------
    move, move_norm
        Without a quadratic term: how the last primal step moved ``x``.
    """

    def __init__(self, problem: Problem, primal: PrimalStep) -> None:
        self._problem = problem
        self._has_data = problem.form.spec.has_quadratic
        self.primal = primal

    def _first_dual(self, k: int, duals: list[Array] | None) -> Array:
        form = self._problem.form
        zeros = form.blocks[k].map.zeros()
        # A cold dual makes up for the linear term that was taken out of its function.
        v = duals[k] if duals else -placed(form.in_blocks[k].slope, form.spec.xp)
        return (zeros + (v if is_complex(zeros) else v.real)).astype(zeros.dtype, copy=False)

    def begin(self, x: Array, duals: list[Array] | None) -> None:
        # A spectral primal step may have spent what a filter would gain.
        may_filter = not (self._has_data or isinstance(self.primal, Spectral))
        self.dual_steps = {
            k: DualStep(block, self._first_dual(k, duals), may_filter)
            for k, block in enumerate(self._problem.blocks)
            if k not in self.primal.blocks
        }
        self.groups = [[k] for k in self.dual_steps]
        self.primal.begin(x, [self._first_dual(k, duals) for k in self.primal.blocks])
        self._x = x.copy()
        self._output = x
        self.move = 0 * x
        self.move_norm = math.inf

    def _set_steps(self, pace: Pace) -> None:
        steps = self.dual_steps.values()
        acting = max(sum(bool(step.block.map.norm) for step in steps), 1)
        unit = pace.dual_step_scale / self._problem.largest_tau
        # A further share is that of g.
        for step, share in zip(steps, pace.shares or [1 / acting] * len(steps), strict=False):
            mu = unit * share / (step.block.map.norm or 1.0) ** 2
            step.set_step(mu, radial=not self._has_data)
        # The primal and the dual step share what a filter gains.
        self.primal.lengthening = max((step.load for step in steps), default=1.0) ** -0.5

    def run(self, count: int, pace: Pace, run: Run) -> None:
        self._set_steps(pace)
        for index in range(count):
            run.announce()
            self._step(pace, last=index == count - 1)

    def first_gain(self, pace: Pace) -> float:
        self._set_steps(pace)
        return 1 / self.primal.lengthening

    def _gradient(self, last: bool) -> Array:
        problem = self._problem
        terms = [problem.weights * (self._x - problem.y)] if self._has_data else []
        # A spectral step keeps the force in the gradient of its squares.
        if problem.force is not None and not isinstance(self.primal, Spectral):
            terms.append(-problem.largest_tau * problem.force)
        for step in self.dual_steps.values():
            back = step.products.adjoint(step.u)
            if last:
                step.force = problem.space.norm(back)
            terms.append(back * (problem.largest_tau * step.mu))
        return sum(terms[1:], terms[0]) if terms else 0 * self._x

    def _step(self, pace: Pace, last: bool) -> None:
        space = self._problem.space
        gradient = self._gradient(last)
        x = self.primal.take(self._x, gradient, pace, self.move_norm)
        move = x - self._x
        relaxation = 1 + min([pace.momentum, *(s.most_momentum for s in self.dual_steps.values())])
        if not self._has_data:
            length = space.norm(move)
            if not math.isfinite(length):
                self.blame()
            # Relaxation makes the parts that have converged oscillate. One plain step ends that.
            if space.dot(move, self.move) < -tuning.FITTED.reversal * length * self.move_norm:
                relaxation = 1.0
            self.move, self.move_norm = move, length
        self.primal.relax(relaxation)
        if last and not self._has_data:
            self._note_subgradient(gradient, pace.dual_step_scale)
        del gradient
        self._output = x.copy() if last else x
        ahead = x + move
        self._x += relaxation * move
        for step in self.dual_steps.values():
            step.take(ahead, relaxation, last)

    def _note_subgradient(self, gradient: Array, scale: float) -> None:
        s = self.primal.s
        own = -(gradient / scale + self.move) if s is None else s / scale
        self._force = self._problem.space.norm(own)
        self._subgradient = own if self._problem.form.has_opaque_prox else None

    @property
    def inner_cycles(self) -> int:
        return self.primal.cycles

    def hold(self, inner_cycles: int) -> None:
        self.primal.hold(inner_cycles)

    def refine(self) -> None:
        self.primal.refine()

    def dual_of_g(self) -> Array | None:
        return self.primal.s

    def last_step(self, pace: Pace) -> LastStep:
        problem = self._problem
        space = problem.space
        tau = problem.largest_tau / pace.dual_step_scale
        forces = [tau * step.mu * step.force for step in self.dual_steps.values()]
        if not forces:
            each = zip(self.primal.blocks, self.primal.duals(), strict=True)
            forces = [tau * space.norm(problem.blocks[k].map.adjoint(v)) for k, v in each if v.size]
        force = max([self._force, *forces])
        return LastStep(self.move_norm, self.primal.residual, force, self._subgradient)

    def spectral_move(self) -> SpectralMove:
        return SpectralMove(self.move, self._output)

    def blame(self) -> None:
        for step in self.dual_steps.values():
            finite = step.block.map.range.finite
            if not finite(step.u):
                raise step.block.not_finite(prox=finite(step.products.forward(self._x)))
        if self._problem.space.finite(self._gradient(last=False)):
            raise ValueError(f"the prox of the function g {NOT_FINITE}")
        raise self._problem.blocks[next(iter(self.dual_steps), 0)].not_finite(prox=False)

    def point(self) -> Array:
        return self._output

    def state(self) -> State:
        duals = dict(zip(self.primal.blocks, self.primal.duals(), strict=True))
        duals |= {k: step.mu * step.output for k, step in self.dual_steps.items()}
        return State(self._output, self.primal.s, [duals[k] for k in range(len(duals))])

"""One solve: the order in which the steps are tried, and the best point so far."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Literal

import numpy as np
from scipy.linalg import LinAlgError

from ...._backends.arrays import EPS, Array
from ...._model.duals import force_of_g
from ...._model.problem import Problem
from ...evidence import infeasibility
from ...evidence.inexactness import prox_error
from ...evidence.measurement import Measurement
from ...evidence.proof import BlockState
from ...evidence.unboundedness import has_run_off
from ...iterate import Iterate
from ...options import Options
from ...step import balanced_steps
from ..anderson import MixedIteration
from ..base import Run
from ..matrices import real_view
from .library import guess_by_clarabel
from .multipliers import Multipliers
from .newton import first_sizes, newton_steps, rms, tested
from .stacking import Stack
from .tuning import FITTED


class ConeRun(Run):
    """Each iteration is one factorisation, or one call to Clarabel."""

    def __init__(self, problem: Problem, options: Options, start: Iterate, library: bool) -> None:
        self._problem = problem
        self._options = options
        self._library = library
        self._stack = stack = Stack(problem)
        self._centre = real_view(problem.y).astype(float)
        x = self._centre if start.x is None else real_view(start.x.astype(problem.y.dtype))
        self._x = x
        self._sizes = first_sizes(stack, self._centre)
        p = stack.from_duals(start.duals, x) if start.duals else 0 * stack.offset
        self._best = tested(stack, x, p, self._sizes)
        self._failure: Literal["infeasible", "diverged"] | None = None
        self._ended = False
        self._steps = self._run(x, p, is_warm=bool(start.duals) and start.x is not None)

    def _run(self, x: Array, p: Array, is_warm: bool) -> Iterator[None]:
        """Yield after each iteration. The caller stops asking once the run has ended."""
        stack = self._stack
        strength = 1.0
        if is_warm:
            yield from self._polish(x, p)
        if self._library and (guess := guess_by_clarabel(stack, self._centre, self._sizes)):
            if guess.suspicion == "infeasible":
                self._test_feasibility(guess.p)
            elif guess.suspicion == "unbounded":
                self._test_boundedness(guess.x)
            else:
                self._x = x = guess.x
                # An interior point leaves a small dual on each constraint that is idle.
                penalty = max(self._sizes.at(stack, x, guess.p).penalty, self._sizes.penalty)
                p = stack.split(stack.values(x) + guess.p / penalty, penalty)[1]
                strength = FITTED.warm_penalty
            yield
            if not guess.suspicion:
                yield from self._polish(x, p)
        yield from self._rounds(Multipliers(stack, x, p, self._sizes, strength))

    def _rounds(self, method: Multipliers) -> Iterator[None]:
        stack = self._stack
        searched = False
        for _ in range(FITTED.rounds):
            before = method.p
            for _ in method.round():
                self._x = method.x
                yield
            trial = tested(stack, method.x, method.p, self._sizes)
            if self._best.error == math.inf and trial.miss < self._best.miss:
                self._best = trial
            duals_run_off = rms(method.p) > 2 * rms(before) > FITTED.runaway * self._sizes.force
            if has_run_off(self._problem, stack.point(method.x)):
                self._fail("diverged")
            elif duals_run_off and not searched:
                searched = True
                self._test_feasibility(method.p - before)
            if trial.miss <= FITTED.promising and not self._ended:
                yield from self._polish(method.x, method.p)
            if self._ended:
                yield

    def _polish(self, x: Array, p: Array) -> Iterator[None]:
        with suppress(LinAlgError, ArithmeticError):
            for trial in newton_steps(self._stack, x, p, self._sizes):
                best = self._best
                if trial.is_exact or (trial.error, trial.miss) < (best.error, best.miss):
                    self._best = trial
                    self._x = trial.x
                estimated = trial.error < math.inf
                ample = estimated and trial.error <= FITTED.ample * self._tolerance(trial.x)
                self._ended = trial.is_exact or ample
                yield

    def _tolerance(self, x: Array) -> float:
        point = self._stack.point(x)
        return self._options.tolerance(self._problem.scale_of(point))

    def _fail(self, failure: Literal["infeasible", "diverged"]) -> None:
        self._failure = failure
        self._ended = True

    def _test_feasibility(self, ray: Array) -> None:
        """Look for a certificate near this direction of the dual."""
        problem = self._problem
        stack = self._stack
        for block in problem.blocks:
            block.examine()
        normals = stack.to_normals(ray * (self._sizes.x / (rms(ray) or 1.0)))
        each = zip(problem.blocks, normals, strict=True)
        residuals = [block.map.norm**2 * normal for block, normal in each]
        restricted = any(infeasibility.restricts(block.function) for block in problem.blocks)
        x = stack.point(self._x)
        if restricted and infeasibility.search(problem, x, residuals, FITTED.certificate_steps):
            self._fail("infeasible")

    def _test_boundedness(self, ray: Array) -> None:
        far = self._centre + ray * ((rms(self._centre) + self._sizes.x) / (EPS * rms(ray) or 1.0))
        if has_run_off(self._problem, self._stack.point(far)):
            self._fail("diverged")

    def check_interval(self, asked: int) -> int:
        return self._options.cap

    def advance(self, count: int) -> int:
        done = 0
        with np.errstate(all="ignore"):
            while done < count and not self._ended:
                self.announce()
                try:
                    next(self._steps)
                except (StopIteration, LinAlgError, ArithmeticError):
                    self._ended = True
                done += 1
        return max(done, 1)

    def current(self) -> Array:
        return self._stack.point(self._x)

    def _with_proof(self, measured: Measurement) -> Measurement:
        """Add what the dual proves, by way of one step of the general method."""
        run = MixedIteration(self._problem, self._options, self.end().duals)
        run.advance(1)
        own = run.measure()
        distance = self._problem.space.norm(measured.x - own.x)
        gaps = [gap._replace(distance=gap.distance + distance) for gap in own.gaps]
        return measured._replace(gaps=gaps, term_size=own.term_size, dual_scale=own.dual_scale)

    def _inexactness(self, x: Array) -> float:
        """Estimate how far a prox of the user's, which may stop early, has moved `x`."""
        problem = self._problem
        tau = problem.largest_tau
        duals = self.end().duals
        for block in problem.blocks:
            block.examine()
        states = []
        for block, v, mu in zip(problem.blocks, duals, balanced_steps(problem), strict=True):
            c = block.argument(x).copy()
            states.append(BlockState(c, c, v / mu, mu, 0.0, 0.0))
        return prox_error(problem, states, x, tau * force_of_g(problem, duals, x), tau)

    def measure(self) -> Measurement:
        best = self._best
        x = self._stack.point(best.x)
        opaque = self._problem.form.has_opaque_prox
        exact = best.is_exact and best.error < math.inf
        failure = self._failure or ("stalled" if self._ended and best.error == math.inf else None)
        measured = Measurement(
            x,
            self._problem.displacement(x),
            self._stack.residual_norm(best.residual),
            self._stack.precision,
            term_size=self._sizes.at(self._stack, best.x, best.p).x * math.sqrt(best.x.size),
            solve_error=best.error if exact else math.inf,
            estimate=None if exact or best.error == math.inf else best.error,
            prox_error=partial(self._inexactness, x) if opaque else None,
            finished=self._ended,
            failure=failure,
        )
        return self._with_proof(measured) if self._problem.form.spec.has_quadratic else measured

    def end(self) -> Iterate:
        return Iterate(self._stack.to_duals(self._best.p), self._stack.point(self._best.x))

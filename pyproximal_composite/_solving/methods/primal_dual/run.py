"""One primal-dual solve: the balance of its two steps, and the best point so far."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...._backends.arrays import Array
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...evidence.filling import Filling
from ...evidence.infeasibility import Searcher
from ...iterate import Balance, Iterate
from ...measurement import LEVEL, cold_residual_of
from ...options import Options
from ...progress import Progress
from ...stopping import AUTO_RTOL
from ..base import Run
from .assessment import Assessment, Primal, adjoint_term_of, assess, primal_of
from .steps import Pace, Steps

_MOMENTUM = 0.8
#: A diagonal metric starts with this dual step. A spectral one starts with one that is this
#: many times the ratio of the dual to ``C y``.
_DIAGONAL_START = 12.0
_SPECTRAL_START = 40.0
#: The dual step follows the ratio of the two errors to this power, by at most this factor.
#: Each check comes later than the last, so the iteration keeps its convergence.
_GAIN = 0.25
_MOST_CHANGE = 3.0
_STEP_RANGE = (1e-9, 1e9)
#: The dual of ``g`` gets a longer step, by this factor, as its share of ``y - x`` grows.
_G_STEP = 0.7
_FIRST_CHECK = 16
#: The iterations that a bound needs grow like its inverse to about this power.
_GROWTH_POWER = 0.7
#: A spectral metric does best with a dual error that is well above the primal one.
_SPECTRAL_BALANCE = 0.2
#: A residual that has grown this much, or has not fallen for so many checks, shows the metric to be
#: too light. It is then made `_HEAVIER`.
_GROWTH = 100.0
_MOST_SETBACKS = 5
_HEAVIER = 3.0
#: Once the partial bound is within this part of the aim, ``x`` is held, and far gentler steps let
#: the dual settle on the missing entries.
_READY = 0.75
_GENTLER = 20.0
#: It is held for as long as each check shrinks the bound to this part.
_STILL_SETTLING = 0.8
#: Single precision serves until the partial bound is this part of ``norm(y - x)``, and while that
#: is more than this part of ``norm(y)``.
_SINGLE_LIMIT = 3e-3
#: It also ends after so many iterations, or if the bound stops falling within this factor of the
#: floor of double precision, which is a few times its own floor.
_SINGLE_ITERATIONS = 2000
_SINGLE_FLOOR = 1e5


class PrimalDualRun(Run):
    def __init__(
        self, name: str, steps: Steps, problem: Problem, options: Options, begin: Iterate
    ) -> None:
        self._name = name
        self._steps = steps
        self._problem = problem
        self._options = options
        self._filling = None if problem.missing is None else Filling(problem, problem.missing)
        self._spectral = name == "admm"
        self._searcher = Searcher(problem)
        self._cold_residual = 0.0 if problem.form.has_duality_gap else cold_residual_of(problem)
        x = problem.y
        self._dual_step_scale = _DIAGONAL_START
        start = begin.duals
        self._scheme = Scheme.SPECTRAL if self._spectral else Scheme.DIAGONAL
        if start and self._spectral:
            x = (
                problem.y
                - problem.known(adjoint_term_of(problem, start)) * problem.tau / problem.largest_tau
            )
            self._dual_step_scale = max(
                self._dual_step_scale, _SPECTRAL_START * self._dual_over_data(start)
            )
        self._resumed = begin.balance is not None and begin.balance.scheme is self._scheme
        if begin.x is not None:
            x = begin.x if self._resumed else problem.known(x) + begin.x - problem.known(begin.x)
        if begin.balance and self._resumed:
            self._dual_step_scale = begin.balance.dual_step_scale
        steps.begin(x.astype(problem.y.dtype, copy=False), start)
        self._done = 0
        self._safety_factor = 1.0
        self._setbacks = 0
        #: When the iteration last began afresh. Its checks are spaced from there.
        self._began = 0
        self._next_check = _FIRST_CHECK * (1 + (steps.measurement > _FIRST_CHECK))
        self._best: Assessment | None = None
        self._has_bound = False
        self._least_residual = self._residual = self._partial_bound = math.inf
        #: While the dual settles: the point that is held, and its last bound.
        self._held: tuple[Primal, float] | None = None
        self._aim = math.inf
        self._g_step = 1.0

    @cached_property
    def _data_size(self) -> float:
        blocks = self._problem.blocks
        y = self._problem.y
        return math.hypot(*(b.map.range.norm(b.argument(y)) / (b.map.norm or 1) for b in blocks))

    def _dual_over_data(self, duals: list[Array]) -> float:
        each = zip(self._problem.blocks, duals, strict=True)
        dual_scale = math.hypot(*(block.map.norm * block.map.range.norm(v) for block, v in each))
        return self._problem.largest_tau * dual_scale / self._data_size if self._data_size else 0.0

    def check_interval(self, asked: int) -> int:
        if self._resumed and not self._done:
            return 2
        spacing = max(self._next_check - self._done, 1)
        foreseen = self._has_bound and not self._can_repair()
        return min(spacing, max(asked, self._steps.measurement // 2)) if foreseen else spacing

    def advance(self, count: int) -> int:
        dual_step_scale = self._dual_step_scale / (_GENTLER if self._held else 1)
        pace = Pace(dual_step_scale, self._safety_factor * dual_step_scale, _MOMENTUM, self._g_step)
        # The first steps remove a rough start at once, which relaxation would make ring.
        plain = 0 if self._resumed else min(max(2 - self._done, 0), count)
        with np.errstate(over="ignore", invalid="ignore"):
            self._steps.run(plain, pace._replace(momentum=0.0))
            if count > plain:
                self._steps.run(count - plain, pace)
        self._done += count
        return count

    def _assess(self) -> tuple[Primal, Assessment]:
        problem = self._problem
        x, s, duals = self._steps.state()
        if self._held:
            primal = self._held[0]
        elif problem.g is None or s is not None:
            primal = primal_of(problem, x, s, 1 / (1 + self._dual_step_scale))
        else:
            s = problem.weights * (problem.y - x) - adjoint_term_of(problem, duals)
            primal = primal_of(problem, x, s, 1 / (problem.weights + self._dual_step_scale))
        duals = self._steps.polished(duals) if self._spectral else duals
        return primal, assess(problem, primal, duals, self._dual_step_scale, self._filling)

    def measure(self) -> Progress:
        with np.errstate(over="ignore", invalid="ignore"):
            primal, found = self._assess()
        progress = found.progress
        best = self._best
        if not self._problem.form.has_duality_gap:
            progress.cold_residual = min(self._cold_residual, progress.displacement)
        size = math.sqrt(found.primal_error) if progress.verdict is None else math.inf
        grew = size > _GROWTH * max(self._least_residual, progress.displacement)
        self._setbacks += self._done >= self._next_check
        grew |= (
            self._spectral and self._setbacks > _MOST_SETBACKS and size > _GROWTH * progress.floor
        )
        if (grew or progress.verdict) and best is not None and self._safety_factor < _GROWTH:
            self._begin_again(best)
            return replace(best.progress)
        if progress.verdict:
            cold_residual_of(self._problem)
        self._least_residual = min(self._least_residual, size)
        self._has_bound = bool(progress.bound)
        if (
            best is None
            or progress.at_rounding
            or best.progress.bound is None
            or (progress.bound is not None and progress.bound <= best.progress.bound)
        ):
            self._best = best = found
        self._setbacks *= best is not found
        if self._done >= self._next_check or self._held:
            self._steer(primal, found)
        # Only an estimate looks at these again, and they are as large as the dual.
        found.residuals.clear()
        progress.scaled_residuals = [] if progress.bound is not None else progress.scaled_residuals
        return replace(best.progress)

    def _begin_again(self, best: Assessment) -> None:
        """Go on with a heavier metric, from the best point if it is proved better than ``y``."""
        self._safety_factor = _HEAVIER * self._safety_factor
        self._held = None
        self._setbacks = 0
        self._began = self._done
        if (best.progress.bound or 0) < best.progress.displacement / 2:
            self._steps.begin(best.progress.x, best.duals)
        else:
            self._dual_step_scale = _DIAGONAL_START
            self._steps.begin(self._problem.y, None)

    def _steer(self, primal: Primal, found: Assessment) -> None:
        """Balance the two steps, and begin or end the settling of the dual."""
        progress = found.progress
        options = self._options
        done = self._done
        age = done - self._began
        self._next_check = done + max(_FIRST_CHECK, age // 4, min(age, 3 * self._steps.measurement))
        if self._needs_double(found):
            self._steps.refine()
        self._partial_bound = found.partial_bound
        level = abs(progress.residual - self._residual) < LEVEL * progress.residual
        self._residual = progress.residual
        if level and self._searcher.finds_proof(progress, found.residuals, done):
            progress.verdict = "infeasible"

        rtol = AUTO_RTOL if options.rtol is None else options.rtol
        aim = min(self._aim, max(options.atol + rtol * progress.displacement, 2 * progress.floor))
        if self._held:
            bound = progress.bound or math.inf
            if bound <= aim or bound > _STILL_SETTLING * self._held[1]:
                self._aim = found.partial_bound
                self._held = None
            else:
                self._held = primal, bound
            self._next_check = done + max(_FIRST_CHECK, done // 6)
        elif found.partial_bound <= _READY * aim and self._can_repair():
            self._held = (primal, progress.bound or math.inf)
            self._next_check = done + max(_FIRST_CHECK, done // 3)
        elif (found.dual_error > 0 or found.primal_error > 0) and not progress.at_rounding:
            lag = found.dual_error * (_SPECTRAL_BALANCE if self._spectral else 1)
            change = (lag / (found.primal_error or 1e-300)) ** _GAIN
            change = min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
            self._dual_step_scale *= change
            if self._spectral:
                # For a smooth f both errors measure the error of x, and their ratio says nothing.
                least = max(_SPECTRAL_START * self._dual_over_data(found.duals), _DIAGONAL_START)
                self._dual_step_scale = max(self._dual_step_scale, least / _MOST_CHANGE)
            self._dual_step_scale = float(np.clip(self._dual_step_scale, *_STEP_RANGE))
            if self._can_repair() and aim > 0:
                ready_at = done * (found.partial_bound / (_READY * aim)) ** _GROWTH_POWER
                self._next_check = int(min(self._next_check, ready_at + _FIRST_CHECK))
            if primal.s is not None and progress.displacement:
                share = min(self._problem.space.norm(primal.s) / progress.displacement, 1.0)
                self._g_step = 1 + _G_STEP * share * math.sqrt(self._dual_step_scale)

    def _needs_double(self, found: Assessment) -> bool:
        progress = found.progress
        partial = found.partial_bound
        stuck = _STILL_SETTLING * self._partial_bound < partial < _SINGLE_FLOOR * progress.floor
        return (
            stuck
            or not _SINGLE_LIMIT * progress.displacement < partial < math.inf
            or progress.displacement < _SINGLE_LIMIT * self._problem.y_norm
            or self._done > _SINGLE_ITERATIONS
        )

    def _can_repair(self) -> bool:
        filling = self._filling
        return filling is not None and filling.box is None and filling.pivots is not None

    def end(self) -> Iterate:
        assert self._best is not None
        self._steps.close()
        balance = Balance(self._scheme, self._dual_step_scale)
        return Iterate(self._best.duals, self._best.progress.x.copy(), balance)

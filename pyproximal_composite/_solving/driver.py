"""The only loop: cap, stopping, callback and progress, for every method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyproximal_composite._backends.arrays import EPS, Array, recycle_large_arrays
from pyproximal_composite._model.problem import Problem

from .methods.base import Method, Stage
from .options import Options
from .result import Result, Status
from .stopping import Progress, Rule

#: A warm start is dropped if by now ``x`` is drifting back to ``y``, and proves no more than that.
_WARM_TRIAL = 16


@dataclass
class Outcome:
    progress: Progress
    duals: list[Array]
    method: str
    status: Status | None
    niter: int

    def result(self, x: Array, dual: Array) -> Result:
        assert self.status is not None
        return Result(
            x=x,
            dual=dual,
            converged=self.status == "converged",
            status=self.status,
            niter=self.niter,
            error_bound=float(self.progress.error) if self.progress.proved else None,
            residual=float(self.progress.residual),
            method=self.method,
        )


class Driver:
    """Runs the stages of a plan until `rule` is satisfied.

    Parameters
    ----------
    observe : callable, optional
        Gets a copy of the flat `x` after every iteration.
    done : int, optional
        Iterations already spent on this problem.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        rule: Rule,
        observe: Callable[[Array], object] | None = None,
        done: int = 0,
    ) -> None:
        self._problem, self._options, self._rule, self._observe = problem, options, rule, observe
        self._done = done
        self._shown = 0
        self._show = options.show and problem.space.rank == 0

    def run(self, plan: list[Stage], start: list[Array]) -> Outcome:
        """Solve from the duals in `start`. The list is emptied, so that they can be freed."""
        if self._show:
            print(f"{'iteration':>9}  {'method':<12}{'error':>12}{'tolerance':>12}{'residual':>12}")
        recycle_large_arrays()
        best: Outcome | None = None
        for stage in plan:
            outcome = self._run_stage(stage, start)
            finished = outcome.status not in (None, "stalled") or self._done >= self._rule.cap
            if best is not None and best.status == "stalled":
                outcome.status = outcome.status or "stalled"
            decided = outcome.status in ("converged", "infeasible")
            if best is not None and not decided and best.progress.error < outcome.progress.error:
                outcome = replace(best, status=outcome.status, niter=outcome.niter)
            best = outcome
            if finished:
                break
            start = list(outcome.duals)
        assert best is not None
        if self._show:
            kind = "proved" if best.progress.proved else "estimated"
            print(f"{best.status} after {best.niter} iterations; the error is {kind}")
        return best

    def _run_stage(self, stage: Stage, start: list[Array]) -> Outcome:
        g = self._problem.g
        on_trial = bool(start) and stage.may_restart and (g is None or g.indicator)
        on_trial &= not self._options.fixed_budget
        method = stage.method(self._problem, self._options, start or None)
        start.clear()
        began, first_displacement = self._done, 0.0
        end = min(self._rule.cap, began + (stage.budget or self._rule.cap))
        while True:
            stride = 1 if self._observe else method.stride(self._rule.stride(self._done - began))
            self._done += method.advance(min(stride, end - self._done))
            progress = self._measure(method)
            status = self._rule.judge(progress, self._done)
            if (
                stage.tentative
                and not (progress.proved or progress.settled)
                and self._done < self._rule.cap
            ):
                status = None
            self._report(method, progress, status)
            first_displacement = first_displacement or progress.displacement
            if status is not None or self._done >= end:
                return Outcome(progress, method.duals(), method.name, status, self._done)
            if on_trial and self._done - began >= _WARM_TRIAL:
                on_trial = False
                if progress.displacement <= min(1.01 * progress.error, 0.9 * first_displacement):
                    del method, progress
                    method = stage.method(self._problem, self._options, None)
                    began = self._done

    def _measure(self, method: Method) -> Progress:
        progress = method.measure()
        problem = self._problem
        rounding = problem.underflow
        if problem.output_precision > EPS:
            rounding += problem.output_precision / 2 * (problem.y_norm + progress.displacement)
        progress.error += rounding
        progress.floor += rounding
        return progress

    def _report(self, method: Method, progress: Progress, status: Status | None) -> None:
        if self._observe:
            self._observe(progress.x.copy())
        if self._show and (status is not None or self._done >= 1.5 * self._shown):
            self._shown = self._done
            figures = progress.error, self._rule.target(progress), progress.residual
            print(f"{self._done:9d}  {method.name:<12}" + "".join(f"{v:12.3e}" for v in figures))

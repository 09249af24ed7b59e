"""The solver, which owns all that lasts from one call to the next."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from .._backends.arrays import Array, DType, Values, epsilon, namespace
from .._backends.layout import Layout
from .._model.duals import term_duals
from .._model.evaluation import evaluate, with_best_auxiliary
from .._model.formulation import Formulation, InputSpec
from .._model.linear.map import LinearMap
from .._model.memo import Memo
from .._model.model import Model
from .._model.problem import Problem, pose, spec_of_step
from .driver import Driver, Interruption, Outcome
from .evidence.finish import COARSEST
from .evidence.measurement import ExactAnswer
from .iterate import FIRST_CALL, Iterate, PreviousCall
from .methods.base import Exact, Iterative, Method, Toolbox, without_slope
from .options import Options
from .policy import AUTO, BY_NAME, choose, stages
from .probing import tools_for
from .reporting import SILENT, Report
from .result import ROUGH_PROX, Result, advice
from .stage import Stage
from .warm_start import WarmStart, trace_of

#: Takes the point, the iterate and the method that a solve ends with.
Keep: TypeAlias = Callable[[Array, Iterate, type[Method]], None] | None


class Setup(NamedTuple):
    """A method that is ready, and what it was made ready for."""

    method: Method
    tools: Toolbox
    options: Options
    array_type: type
    #: The revision of each operator that must be checked at every call.
    revisions: list[tuple[LinearMap, int]]
    #: It tells this setup from others, without keeping its arrays alive.
    token: object

    @property
    def forced(self) -> bool:
        return self.options.method != AUTO

    def plan(self, problem: Problem, last: type | None = None) -> Iterable[Stage]:
        """Return the stages that follow a solve which ended in the method `last`."""
        if not isinstance(self.method, Iterative):
            return []
        return stages(self.method, self.forced, self.tools, problem, last)


class Solution(NamedTuple):
    """A solve in the solver's own terms, as a derivative needs it."""

    tools: Toolbox
    problem: Problem
    x: Array
    iterate: Iterate
    #: The method that ended it.
    method: type[Method]
    niter: int = 0

    @classmethod
    def of(
        cls, setup: Setup, problem: Problem, x: Array, iterate: Iterate, method: type[Method]
    ) -> "Solution":
        """Return one that shares only operators with the user, and nothing with later solves."""
        form = problem.form.snapshot()
        tools = setup.tools
        tools = tools if form is problem.form else Toolbox(form, tools.memo, tools.scope)
        y, tau = problem.y.copy(), copy.copy(problem.tau)
        own = replace(problem, form=form, g=form.g, blocks=form.blocks, y=y, tau=tau)
        iterate = iterate._replace(duals=[v.copy() for v in iterate.duals])
        return cls(tools, own, x.copy(), iterate, method)


def _result_of(interruption: Interruption, problem: Problem, layout: Layout) -> Result:
    """Return the last iterate as a result. Nothing was measured there, so its dual is unknown."""
    x, niter, method = interruption
    xp = problem.form.spec.xp
    duals = [xp.full(term.operator.shape[0], math.nan) for term in problem.form.model.terms]
    point = layout.restore(x[: layout.flat.size])
    dual = layout.join(duals)
    return Result(point, dual, False, "interrupted", niter, None, math.nan, method.name)


class Solver:
    """Solves one model after another, and reuses all that the next has in common with the last."""

    def __init__(self) -> None:
        #: What was found out about the operators.
        self.maps = Memo()
        self._factors = Memo()
        self._forms: dict[InputSpec, Formulation] = {}
        self._setups: dict[tuple[DType, tuple[bool, ...]], Setup] = {}
        self._last_token: object = None
        self.reset()

    def reset(self) -> None:
        #: The warning that fits the last solve that did not converge.
        self.advice: str | None = None
        #: The last iterate of the last solve, if that was interrupted.
        self.interrupted: Result | None = None
        self._warm: WarmStart | None = None
        #: The residual of the last converged solve, and the norm of its input.
        self._accepted = (0.0, 0.0)
        #: The auxiliary unknowns of the last solve.
        self._auxiliary: Array | None = None

    def forget_input(self) -> None:
        """Keep the warm start, but let nothing follow from how near the next input is."""
        self._warm = self._warm and self._warm.without_input()

    def light_copy(self) -> "Solver":
        """Return a solver with the same warm start, but no factors or engines."""
        other = Solver()
        other._warm = self._warm
        other._accepted = self._accepted
        other._auxiliary = self._auxiliary
        return other

    def formulate(self, model: Model, layout: Layout, *settings: bool) -> Formulation:
        """Arrange `model` for this input. `settings` are the remaining fields of `InputSpec`."""
        spec = InputSpec.of(layout.flat, *settings)
        form = self._forms.get(spec)
        if form is None or form.model is not model or form.volatile:
            form = self._forms[spec] = Formulation(model, spec, layout.space, self.maps)
        return form

    def value(self, model: Model, layout: Layout, check_adjoint: bool) -> bool | float:
        form = self.formulate(model, layout, check_adjoint)
        x = layout.flat
        if model.hidden:
            last = self._auxiliary
            x = with_best_auxiliary(
                form, x, last if last is not None and last.size == model.hidden else None
            )
        return evaluate(form, x, epsilon(layout.dtype), *self._accepted)

    def setup_of(self, form: Formulation, options: Options) -> Setup:
        """Choose the method for `form`, and get it ready."""
        asked = BY_NAME.get(options.method)
        maps = [block.map for block in form.blocks if not block.map.node.explicit]
        spec = form.spec
        # A minimisation has just checked its operators, and keeps no setup.
        revisions = [(linear, linear.recheck()) for linear in maps if spec.has_quadratic]
        kind = spec.dtype, spec.uniform_tau, spec.has_missing, spec.has_quadratic
        tools = tools_for(form, self._factors.get(kind, None, Memo), options, asked)
        return Setup(choose(tools, options), tools, options, spec.xp.ndarray, revisions, object())

    def _setup(self, model: Model, layout: Layout, tau: Values, options: Options) -> Setup:
        """Return the method for this input. It is chosen again only if something has changed."""
        step = spec_of_step(tau, layout.space, model.hidden)
        key = layout.flat.dtype, step
        last = self._setups.get(key)
        if last and last.options is options and isinstance(layout.flat, last.array_type):
            current = last.method.form.model is model and not last.method.form.volatile
            for linear, revision in last.revisions:
                current = current and linear.recheck() == revision
            if current:
                return last
        uniform, *missing = step
        asked = BY_NAME.get(options.method)
        promote = not (asked and asked.is_literal)
        form = self.formulate(model, layout, options.check_adjoint, uniform, promote, *missing)
        setup = self._setups[key] = self.setup_of(form, options)
        return setup

    def prepare(
        self, model: Model, layout: Layout, tau: Values, options: Options
    ) -> tuple[Setup, Problem]:
        """Check the input of a prox, and return what `solve` needs. Bad input changes nothing."""
        setup = self._setup(model, layout, tau, options)
        return setup, pose(setup.method.form, layout.flat, tau, epsilon(layout.dtype))

    def plan(self, setup: Setup, problem: Problem) -> Iterable[Stage]:
        """Return the stages that `solve` would go through now."""
        warm = self._warm
        suits = setup.options.warm and warm is not None and warm.suits(problem)
        return setup.plan(problem, warm.method if warm and suits else None)

    def solve(
        self,
        setup: Setup,
        problem: Problem,
        layout: Layout,
        first: Array | None = None,
        keep: Keep = None,
        done: int = 0,
    ) -> Result:
        """Solve a problem that is ready, from the point `first` and after `done` iterations."""
        self.interrupted = None
        if setup.token is not self._last_token:
            self._warm = self._warm and self._warm._replace(same_model=False)
            self._last_token = setup.token
        if not setup.options.show:
            return self._solve(setup, problem, layout, SILENT, first, keep, done)
        report = Report(problem.space, shown=True)
        with report.opened():
            return self._solve(setup, problem, layout, report, first, keep, done)

    def solve_and_keep(
        self, setup: Setup, problem: Problem, layout: Layout
    ) -> tuple[Result, Solution]:
        """Solve a problem in double precision, and keep what a derivative needs."""
        kept: list[Solution] = []

        def keep(x: Array, iterate: Iterate, method: type[Method]) -> None:
            kept.append(Solution.of(setup, problem, x, iterate, method))

        return self.solve(setup, problem, layout, keep=keep), kept[0]

    def _solve(
        self,
        setup: Setup,
        problem: Problem,
        layout: Layout,
        report: Report,
        first: Array | None,
        keep: Keep,
        done: int,
    ) -> Result:
        method = setup.method
        options = setup.options
        if isinstance(method, Iterative):
            warm = self._warm is not None
            answer = None if options.fixed_budget else method.shortcut(problem, warm)
        else:
            self._warm = None
            answer = without_slope(cast(Exact, method).solve, problem)
        if answer and options.warm:
            self._warm = WarmStart.after(problem, Iterate(answer.duals), type(method))
        if answer and keep:
            keep(answer.x, Iterate(answer.duals), type(method))
        if answer is None:
            outcome = self._iterate(setup, problem, layout, report, first, done)
            if keep:
                keep(outcome.x, outcome.iterate, outcome.method)
        elif result := self._plain_success(setup, problem, layout, answer, done):
            return result
        else:
            with self._driving(problem, options, FIRST_CALL, layout, report) as driver:
                outcome = driver.accept(type(method), answer, done)
        x = outcome.x
        duals = term_duals(problem, outcome.iterate.duals, x)
        if (size := layout.flat.size) < x.size:
            self._auxiliary = x[size:].copy()
            x = x[:size].copy()
        result = outcome.result(layout.restore(x), layout.join(duals))
        if result.converged:
            self._accepted = (result.residual, problem.y_norm)
        elif outcome.criteria.prox_is_too_rough:
            self.advice = ROUGH_PROX
        else:
            coarse = max(outcome.progress.precision, problem.output_precision) > COARSEST
            self.advice = advice(result.status, options, coarse, problem.form.spec.has_quadratic)
        return result

    @contextmanager
    def _driving(
        self,
        problem: Problem,
        options: Options,
        previous: PreviousCall,
        layout: Layout,
        report: Report,
    ) -> Iterator[Driver]:
        """Yield a driver, and keep its last iterate if it is interrupted."""
        driver = Driver(problem, options, previous, layout.observer(options.callback), report)
        try:
            yield driver
        finally:
            if driver.interruption:
                self.interrupted = _result_of(driver.interruption, problem, layout)

    def _plain_success(
        self, setup: Setup, problem: Problem, layout: Layout, answer: ExactAnswer, done: int
    ) -> Result | None:
        """Return an exact answer that is clearly good. The driver could cost more than it did."""
        options = setup.options
        x, duals, displacement, error, residual, proved = answer
        error = float(error + problem.output_rounding(displacement))
        tolerance = options.tolerance(options.scale(problem, displacement, lambda: x))
        if options.show or options.callback or not error <= tolerance:
            return None
        self._accepted = (residual, problem.y_norm)
        dual = layout.join(term_duals(problem, duals, x))
        bound = error if proved else None
        name = setup.method.name
        return Result(layout.restore(x), dual, True, "converged", done + 1, bound, residual, name)

    def _take_start(
        self, problem: Problem, options: Options, first: Array | None
    ) -> tuple[Iterate, PreviousCall]:
        warm = self._warm
        self._warm = None
        start = Iterate([])
        previous = FIRST_CALL
        if options.warm and warm is not None and warm.suits(problem):
            start = warm.start(problem)
            previous = warm.previous_call(problem)
        if first is not None:
            auxiliary = (problem.y if start.x is None else start.x)[first.size :]
            start = start._replace(x=namespace(first).concatenate([first, auxiliary]))
        return start, previous

    def _widened(self, problem: Problem, layout: Layout, options: Options) -> tuple[Setup, Problem]:
        """Return the method and the problem in double precision."""
        wide = layout.in_double_precision()
        tau = problem.tau
        tau = tau if isinstance(tau, float) else tau.astype(float)
        tau = tau if problem.missing is None else np.where(problem.missing, np.inf, tau)
        tau = tau if isinstance(tau, float) else tau[: wide.flat.size]
        setup = self._setup(problem.form.model, wide, tau, options)
        return setup, pose(setup.method.form, wide.flat, tau, problem.output_precision)

    def _iterate(
        self,
        setup: Setup,
        problem: Problem,
        layout: Layout,
        report: Report,
        first: Array | None,
        done: int,
    ) -> Outcome:
        options = setup.options
        # A minimisation is posed again by its caller.
        single = problem.can_be_widened and problem.form.spec.has_quadratic
        last = self._warm.method if self._warm else type(setup.method)
        was_double = last is not type(setup.method) and last.needs_double
        if single and (was_double or not setup.method.takes_single(problem, options)):
            single = False
            setup, problem = self._widened(problem, layout, options)
        start, previous = self._take_start(problem, options, first)
        with self._driving(problem, options, previous, layout, report) as driver:
            outcome = driver.run(setup.plan(problem, previous.method), start, done)
        lacks_digits = outcome.status in (None, "rounding_floor", "stalled")
        if single and lacks_digits and outcome.niter < options.cap:
            setup, problem = self._widened(problem, layout, options)
            with self._driving(problem, options, previous, layout, report) as driver:
                outcome = driver.run(setup.plan(problem), outcome.iterate, outcome.niter)
        outcome.status = outcome.status or "stalled"
        if options.warm and outcome.status not in ("infeasible", "diverged"):
            trace = trace_of(problem, outcome, layout.dtype, options, previous)
            self._warm = WarmStart.after(problem, outcome.iterate, outcome.method, trace)
        return outcome

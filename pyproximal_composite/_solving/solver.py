"""The solver, which owns all that lasts from one call to the next."""

from typing import NamedTuple

from .._backends.arrays import EPS, Array, DType, Values, epsilon, namespace
from .._backends.layout import Layout
from .._model.evaluation import evaluate
from .._model.formulation import Formulation, Kind, KnownMaps
from .._model.linear.map import LinearMap
from .._model.model import Model
from .._model.problem import Problem
from .driver import Driver, Outcome, solve_exactly
from .evidence.finish import COARSEST
from .methods import choose
from .methods.base import Exact, Iterative, Method
from .options import Options
from .result import Result, advice
from .stopping import History, Tolerance
from .warm_start import Chain, Start, WarmStart


class _Setup(NamedTuple):
    """A method that is ready, and what it was made ready for."""

    method: Method
    options: Options
    array_type: type
    #: The revision of each operator that must be checked at every call.
    revisions: list[tuple[LinearMap, int]]


class Solver:
    """Solves one model after another, and reuses all that the next has in common with the last."""

    def __init__(self) -> None:
        self._maps: KnownMaps = {}
        self._forms: dict[Kind, Formulation] = {}
        self._setups: dict[tuple[DType, bool], _Setup] = {}
        self.reset()

    def reset(self) -> None:
        #: The warning that fits the last solve that did not converge.
        self.advice: str | None = None
        self._warm: Start | None = None
        #: The residual of the last converged solve, and the norm of its input.
        self._accepted = (0.0, 0.0)

    def light_copy(self) -> "Solver":
        """Return a solver with the same warm start, but no factors or workspace."""
        other = Solver()
        other._warm, other._accepted = self._warm, self._accepted
        return other

    def formulate(self, model: Model, layout: Layout, *settings: bool) -> Formulation:
        """Arrange `model` for this input. `settings` are the remaining fields of `Kind`."""
        kind = Kind(namespace(layout.flat), layout.flat.dtype, *settings)
        form = self._forms.get(kind)
        if form is None or form.model is not model:
            form = self._forms[kind] = Formulation(model, kind, layout.space, self._maps)
        return form

    def value(self, model: Model, layout: Layout, check_adjoint: bool) -> bool | float:
        form = self.formulate(model, layout, check_adjoint)
        return evaluate(form, layout.flat, epsilon(layout.dtype), *self._accepted)

    def _method(self, model: Model, layout: Layout, uniform_tau: bool, options: Options) -> Method:
        """Return the method for this input. It is chosen again only if something has changed."""
        key = layout.flat.dtype, uniform_tau
        last = self._setups.get(key)
        if last and last.options is options and last.array_type is type(layout.flat):
            current = last.method.form.model is model
            for linear, revision in last.revisions:
                current = current and linear.recheck() == revision
            if current:
                return last.method
        form = self.formulate(
            model, layout, options.check_adjoint, uniform_tau, options.method != "km"
        )
        maps = [block.map for block in form.blocks if not block.map.node.explicit]
        revisions = [(linear, linear.recheck()) for linear in maps]
        method = choose(form, options.method, last.method if last else None)
        if self._warm is not None:
            self._warm = self._warm.without_estimate()
        self._setups[key] = _Setup(method, options, type(layout.flat), revisions)
        return method

    def prepare(
        self, model: Model, layout: Layout, tau: Values, options: Options
    ) -> tuple[Method, Problem]:
        """Check the input, and return what `solve` needs. Bad input changes nothing."""
        method = self._method(model, layout, isinstance(tau, float), options)
        return method, Problem(method.form, layout.flat, tau, epsilon(layout.dtype))

    def solve(self, method: Method, problem: Problem, layout: Layout, options: Options) -> Result:
        problem.form.model.commit()
        if isinstance(method, Iterative):
            outcome = self._iterate(method, problem, layout, options)
        else:
            assert isinstance(method, Exact)
            self._warm = None
            outcome = solve_exactly(method, problem, options, layout.observer(options.callback))
            self._warm = Start(problem, outcome.duals, method.name) if options.warm else None
        x = outcome.progress.x
        duals = problem.form.term_duals(outcome.duals, problem.y, x, problem.tau)
        result = outcome.result(layout.restore(x), layout.join(duals))
        if result.converged:
            self._accepted = (result.residual, problem.y_norm)
        else:
            coarse = max(outcome.progress.precision, problem.output_precision) > COARSEST
            self.advice = advice(result.status, options.mu is not None, coarse)
        return result

    def _take_start(
        self, problem: Problem, options: Options
    ) -> tuple[list[Array], History, Chain | None]:
        warm, self._warm = self._warm, None
        if options.warm and warm is not None and warm.suits(problem):
            return list(warm.duals), *warm.history(problem)
        return [], History(), None

    def _widened(
        self, problem: Problem, layout: Layout, options: Options
    ) -> tuple[Iterative, Problem]:
        """Return the method and the problem in double precision."""
        wide, tau = layout.in_double_precision(), problem.tau
        method = self._method(problem.form.model, wide, isinstance(tau, float), options)
        assert isinstance(method, Iterative)
        tau = tau if isinstance(tau, float) else tau.astype(float)
        return method, Problem(method.form, wide.flat, tau, problem.output_precision)

    def _iterate(
        self, method: Iterative, problem: Problem, layout: Layout, options: Options
    ) -> Outcome:
        single = problem.form.on_numpy and epsilon(problem.y.dtype) > EPS
        if single and not (problem.form.certified or options.fixed_budget):
            # Without a proof, single precision has too few digits for the other grounds.
            single, (method, problem) = False, self._widened(problem, layout, options)
        observe, automatic = layout.observer(options.callback), options.method == "auto"
        plan = method.plan(problem, automatic, self._warm.method if self._warm else None)
        start, history, chain = self._take_start(problem, options)
        rule = Tolerance(problem, options, history)
        outcome = Driver(problem, options, rule, observe).run(plan, start)
        if single and outcome.status in ("rounding_floor", "stalled") and outcome.niter < rule.cap:
            method, problem = self._widened(problem, layout, options)
            rule = Tolerance(problem, options, history)
            driver = Driver(problem, options, rule, observe)
            outcome = driver.run(
                method.plan(problem, automatic, None), outcome.duals, outcome.niter
            )
        if options.warm and outcome.status not in ("infeasible", "diverged"):
            self._warm = WarmStart(problem, outcome, layout.dtype, rule, chain, history)
        return outcome

"""The solver, which owns all that lasts from one call to the next."""

from typing import NamedTuple

from .._backends.arrays import Array, DType, Values, epsilon, namespace
from .._backends.layout import Layout
from .._model.evaluation import evaluate
from .._model.formulation import Formulation, Kind, KnownMaps
from .._model.linear.map import LinearMap
from .._model.model import Model
from .._model.problem import Problem
from .driver import Driver, Outcome, solve_exactly
from .methods import choose
from .methods.base import Exact, Iterative, Method
from .options import Options
from .result import Result
from .stopping import History, Tolerance
from .warm_start import WarmStart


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
        self.result: Result | None = None
        self._warm: WarmStart | None = None
        #: The residual of the last converged solve, and the norm of its input.
        self._accepted = (0.0, 0.0)

    def light_copy(self) -> "Solver":
        """Return a solver with the same result and warm start, but no factors or workspace."""
        other = Solver()
        other.result, other._warm, other._accepted = self.result, self._warm, self._accepted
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
        self._setups[key] = _Setup(method, options, type(layout.flat), revisions)
        return method

    def solve(self, model: Model, layout: Layout, tau: Values, options: Options) -> Result:
        method = self._method(model, layout, isinstance(tau, float), options)
        problem = Problem(method.form, layout.flat, tau, epsilon(layout.dtype))
        model.commit()
        # Letting go of the last call's arrays keeps the peak memory of a volume down.
        self.result = None
        if isinstance(method, Iterative):
            outcome = self._iterate(method, problem, layout, options)
        else:
            assert isinstance(method, Exact)
            self._warm = None
            outcome = solve_exactly(method, problem, options, layout.observer(options.callback))
        x = outcome.progress.x
        duals = problem.form.term_duals(outcome.duals, problem.y, x, tau)
        self.result = result = outcome.result(layout.restore(x), layout.join(duals))
        if result.converged:
            self._accepted = (result.residual, problem.y_norm)
        return result

    def _take_start(self, problem: Problem, options: Options) -> tuple[list[Array], History]:
        warm, self._warm = self._warm, None
        if options.warm and warm is not None and warm.suits(problem):
            return list(warm.duals), History(warm.distance(problem), warm.niter, warm.method)
        return [], History()

    def _iterate(
        self, method: Iterative, problem: Problem, layout: Layout, options: Options
    ) -> Outcome:
        start, history = self._take_start(problem, options)
        observe, automatic = layout.observer(options.callback), options.method == "auto"
        rule = Tolerance(problem, options, history)
        plan = method.plan(automatic, history.method)
        outcome = Driver(problem, options, rule, observe).run(plan, start)
        floored = outcome.status == "rounding_floor" and outcome.niter < rule.cap
        if floored and rule.wants_double_precision(outcome.progress):
            wide, tau = layout.in_double_precision(), problem.tau
            again = self._method(problem.form.model, wide, isinstance(tau, float), options)
            assert isinstance(again, Iterative)
            tau = tau if isinstance(tau, float) else tau.astype(float)
            problem = Problem(again.form, wide.flat, tau, problem.output_precision)
            driver = Driver(problem, options, Tolerance(problem, options, history), observe)
            outcome = driver.run(again.plan(automatic, None), outcome.duals, outcome.niter)
        if options.warm and outcome.status not in ("infeasible", "diverged"):
            niter = 0 if history.moved is None else outcome.niter
            self._warm = WarmStart(problem, outcome.duals, outcome.method, niter)
        return outcome

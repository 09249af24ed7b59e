"""One call of ``minimize``: the problems that it poses to the solver, one after another.

Usually there is one. A prox in disguise that stalls is posed again without its quadratic term, and
a problem in single precision again in double. Wild values are moved anew if the fit shows that they
must be.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backends.arrays import EPS, Array, epsilon, namespace
from .._backends.layout import Embedded, Layout
from .._backends.transforms import threaded_transforms
from .._model.arrangement import Summand, summands_of
from .._model.first_guess import pose_minimum
from .._model.formulation import Formulation, InputSpec
from .._model.model import Model
from .._model.problem import Problem, pose, spec_of_step
from .._model.rewrites.quadratic_term import QuadraticTerm, quadratic_term
from .._model.rewrites.units import in_like_units
from .._model.rewrites.wild_values import Clipping
from . import costs
from .effort import SMALL_SIZE
from .iterate import Iterate
from .methods.base import Method
from .methods.least_squares import LeastSquares
from .options import Options
from .result import Result, Status, advice
from .solver import Setup, Solution, Solver
from .spectra import read_grams

#: A moved complex value may pull at an angle of this part of the relative tolerance.
_TURN = 1e-4
#: Single precision holds the products of a few numbers between this one and its inverse.
_SINGLE_RANGE = 1e9
#: How else a solve ends when single precision gives out.
_SHORT_OF_DIGITS = ("rounding_floor", "fixed_budget")


class Attempt(NamedTuple):
    setup: Setup
    problem: Problem
    #: It takes the solver's ``x`` to the user's.
    layout: Layout
    #: What `explain` says of how the problem was restated.
    remarks: tuple[str, ...] = ()


class Minimizer:
    """`layout` shows what ``x`` is like, and holds the start if that is `given`.

    The constructor checks the input, and changes nothing if it is bad.

    Attributes
    ----------
    attempt : Attempt
        The problem that is solved next.
    keeps_solution : bool
        Set it before a solve in double precision, which then leaves a `solution` for a derivative.
    """

    def __init__(
        self, solver: Solver, model: Model, layout: Layout, options: Options, given: bool
    ) -> None:
        self._solver = solver
        self._model = model
        if not given and layout.on_numpy and layout.space.alone:
            # These zeros need no memory.
            layout = layout.holding(
                np.broadcast_to(layout.flat[:1].copy(), layout.flat.size), layout.dtype
            )
        self._layout = layout
        self._options = options
        self._x = layout.flat if given else None
        self._done = 0
        self._last: Result | None = None
        self.keeps_solution = False
        summands = summands_of(model, namespace(layout.flat))
        for summand in summands:
            if given and summand.function.is_known_by_gradient:
                # A function without a prox may know no other point of its domain.
                summand.with_offset_inside().value(summand.node.forward(layout.flat))
        self._clipping = Clipping(summands, layout.space)
        self._begin(self._options_until_confirmed())

    def _options_until_confirmed(self) -> Options:
        """Return the options. Moved values can only be judged by a solve that ends by itself."""
        options = self._options
        waits = options.rtol == 0 and not self._clipping.is_exact
        return replace(options, rtol=None) if waits else options

    def _begin(self, options: Options) -> None:
        self._attempts = self._statements(self._clipping.summands, options)
        with threaded_transforms(self._layout.flat.size):
            self.attempt = next(self._attempts)

    def _in_double_precision(self) -> Layout:
        layout = self._layout
        return layout.in_double_precision() if layout.on_numpy else layout

    def _spec_of(self, layout: Layout) -> InputSpec:
        return InputSpec.of(layout.flat, self._options.check_adjoint, True, True)

    def _statements(self, summands: list[Summand], options: Options) -> Iterator[Attempt]:
        """Yield the ways to pose the problem, the best first."""
        term = quadratic_term(summands, self._in_double_precision().flat, self._layout.space)
        has_the_data = term and self._layout.space.any(term.y.any())
        if term and has_the_data and not any(summand.has_data for summand in term.rest):
            yield self._as_prox(term, options)
            term = None
        general = self._in_single_precision(summands, options)
        general = general or self._without_quadratic(summands, options, self._in_double_precision())
        is_direct = general.setup.tools.spectra or isinstance(general.setup.method, LeastSquares)
        if term and _is_firm(term, general.problem) and not is_direct:
            limit = min(options.cap, self._done + costs.RIDGE_ITERATIONS)
            yield self._as_prox(
                term, options if options.rtol == 0 else replace(options, niter=limit)
            )
        yield general
        if general.problem.can_be_widened:
            del general
            yield self._without_quadratic(summands, options, self._in_double_precision())

    def _in_single_precision(self, summands: list[Summand], options: Options) -> Attempt | None:
        """Return the problem in the precision of the input, if that is single and can serve."""
        layout = self._layout
        if not layout.on_numpy or epsilon(layout.flat.dtype) <= EPS:
            return None
        try:
            with np.errstate(all="ignore"):
                attempt = self._without_quadratic(summands, options, layout)
        except Exception:
            # It may be an overflow, or an operator that takes only doubles. Any other cause is
            # met again in double precision.
            return None
        setup, problem, _, remarks = attempt
        sizes = problem.y_norm, problem.largest_tau, *(b.map.norm or 1.0 for b in problem.blocks)
        if not all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in sizes):
            return None
        first = next(iter(setup.plan(problem))).method
        # Terms in unlike units need all the digits.
        return attempt if first.takes_single(problem, options) and not remarks else None

    def _formulated(self, spec: InputSpec, summands: list[Summand]) -> Formulation:
        return Formulation(self._model, spec, self._layout.space, self._solver.maps, summands)

    def _as_prox(self, term: QuadraticTerm, options: Options) -> Attempt:
        layout = self._in_double_precision()
        uniform, missing, where_known = spec_of_step(term.tau, layout.space, self._model.hidden)
        spec = self._spec_of(layout)._replace(
            uniform_tau=uniform, has_missing=missing, uniform_where_known=where_known
        )
        form = self._formulated(spec, term.rest).with_squares(term.squares)
        setup = self._solver.setup_of(form, options)
        problem = pose(form, term.y, term.tau, epsilon(layout.dtype))
        remark = "Its squares weigh every entry of x, so the problem is solved as a prox."
        return Attempt(setup, problem, layout, (remark,))

    def _without_quadratic(
        self, summands: list[Summand], options: Options, layout: Layout
    ) -> Attempt:
        spec = self._spec_of(layout)._replace(has_quadratic=False)
        form = self._formulated(spec, summands)
        for block in form.blocks:
            block.map.recheck()
        read_grams(form)
        for block in form.blocks:
            block.find_range()
        remarks: tuple[str, ...] = ()
        scalable = form.on_numpy and layout.space.alone
        if scalable and (units := in_like_units(form, summands)):
            form = self._formulated(spec, units.summands)
            remarks = ("Some columns or rows are in other units than the rest, and are scaled.",)
            if (columns := units.columns) is not None:
                form.units = columns
                layout = Embedded(layout, layout.flat / columns, columns.__mul__)
                options = replace(options, atol=options.atol / float(columns.max()))
        setup = self._solver.setup_of(form, options)
        problem = pose_minimum(form, layout.flat, epsilon(layout.dtype))
        return Attempt(setup, problem, layout, remarks)

    def _run(self) -> Result:
        """Solve the present attempt, from the last point."""
        setup, problem, layout, _ = self.attempt
        units = problem.form.units

        def keep(x: Array, iterate: Iterate, method: type[Method]) -> None:
            if self.keeps_solution:
                self.solution = Solution.of(setup, problem, x, iterate, method)
            own = x[: self._model.size]
            self._x = own if units is None else units * own

        first = self._x if self._x is None or units is None else self._x / units
        first = None if problem.form.spec.has_quadratic else first
        self._solver.forget_input()
        # In single precision, a huge bound rightly becomes infinite.
        with np.errstate(over="ignore" if problem.can_be_widened else None):
            result = self._solver.solve(setup, problem, layout, first, keep, self._done)
        self._done = result.niter
        if self.keeps_solution:
            self.solution = self.solution._replace(niter=result.niter)
        self._last = result
        return result

    def _run_all(self) -> Result:
        """Solve for the present data, by each statement until one does not give up."""
        while True:
            result = self._run()
            gave_up = result.status in ("stalled", "max_iterations")
            gave_up |= self.attempt.problem.can_be_widened and result.status in _SHORT_OF_DIGITS
            following = gave_up and self._done < self._options.cap and next(self._attempts, None)
            if not following:
                return result
            self.attempt = following

    def solve(self) -> Result:
        try:
            with threaded_transforms(self._layout.flat.size):
                return self._solve()
        except KeyboardInterrupt:
            if self._last and not self._solver.interrupted:
                # It came between two solves.
                unproved = replace(self._last, converged=False, error_bound=None)
                self._solver.interrupted = replace(unproved, status="interrupted")
            raise

    def _solve(self) -> Result:
        options = self._options
        clipping = self._clipping
        while True:
            result = self._run_all()
            # Finite data do not decide whether there is a minimiser.
            if result.status in ("infeasible", "diverged"):
                return result
            assert self._x is not None
            fails, margin, turned = clipping.judge(self._x)
            holds = not fails and turned <= _TURN * (options.rtol or options.automatic_rtol)
            if holds and self.attempt.setup.options.rtol == options.rtol:
                return self._with_bound_if(0.0 if turned else margin, result)
            if self._done >= options.cap:
                return self._cut_short(result)
            if not holds:
                clipping.clip()
            self._begin(options if holds else self._options_until_confirmed())

    def _with_bound_if(self, margin: float, result: Result) -> Result:
        """Keep the bound if it shows that the exact fit is within `margin` of this one."""
        if result.error_bound is None or margin == math.inf:
            return result
        blocks = self.attempt.problem.blocks
        for block in blocks:
            block.examine()
        norm = max(1.0, *(block.map.norm for block in blocks))
        return result if result.error_bound * norm < margin else replace(result, error_bound=None)

    def _cut_short(self, result: Result) -> Result:
        """Return the result for data that are not the user's, with no claim."""
        status: Status = "fixed_budget" if self._options.fixed_budget else "max_iterations"
        self._solver.advice = advice(status, self._options)
        return replace(result, converged=False, status=status, error_bound=None)


def _is_firm(term: QuadraticTerm, general: Problem) -> bool:
    """Say whether a ridge beside other data is strong enough for the methods of a prox."""
    if general.form.units is not None:
        return False
    longest = term.tau if isinstance(term.tau, float) else general.space.max(float(term.tau.max()))
    return general.form.size <= SMALL_SIZE or longest <= costs.WEAKEST_RIDGE * general.largest_tau

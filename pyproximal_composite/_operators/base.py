"""What the public operators share: PyProximal's interface, on top of a source and a solver."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from operator import attrgetter, is_
from typing import Any, TypeVar

import numpy as np
import pylops

from .._backends.arrays import Array, Values
from .._backends.layout import Callback, Layout, UserArray
from .._backends.tensors import is_learnt, uncompiled, untraced, value_of
from .._backends.transfer import to_numpy
from .._model.evaluation import gradient, is_differentiable
from .._model.masking import MaskedOut, masked_out
from .._model.memo import Memo
from .._model.model import Model, Piece
from .._model.problem import Problem
from .._reading import Arguments, Source, source_of
from .._reading.accepted import Numbers
from .._reading.functions.reader import Site, reads_unconfirmed
from .._reading.gradients import numbered
from .._reading.inputs import as_array, unmasked
from .._reading.operators import is_distributed
from .._reading.terms import read_model
from .._reading.warning import warn_user
from .._solving.derivative import for_derivative, for_learning
from .._solving.explanation import explain
from .._solving.minimizer import Minimizer
from .._solving.options import Options
from .._solving.policy import for_minimum
from .._solving.result import ConvergenceWarning, Result
from .._solving.solver import Setup, Solver
from . import pullbacks
from .bridges import Pullback, bridged, by_moreau, needs_bridge
from .derivative import Derivative, Jacobian, Sensitivity
from .display import call_text
from .embedding import Embedding, Masked, embedded
from .host_solvers import is_outside, value_for_caller, warn_of_envelope
from .tasks import LearntParameter, Start, minimum_task, prox_task, refuse_gradients
from .weight import ChoosesWeights, Trials

T = TypeVar("T")


_NAMES = (*Arguments._fields, *(option.name for option in fields(Options)))
_settings = attrgetter(*_NAMES)
_SPLIT = len(Arguments._fields)


def refuse_missing(step: Values, layout: Layout) -> None:
    if not (math.isfinite(step) if isinstance(step, float) else layout.space.finite(step)):
        raise ValueError("proxdual needs a finite tau and no missing data; only prox fills gaps")


class Composite(ChoosesWeights):
    """Everything but the signature of the constructor.

    The arguments and options are plain attributes, which a user or a subclass may set in any way.
    Each call compares them with those that the source was made from.
    """

    check_adjoint: bool
    result: Result | None
    __hasgrad: bool | None
    #: Whether the fixed-point step can solve its pieces. If not, that step calls its prox.
    _suits_general_step = True

    @uncompiled
    def __init__(self, arguments: Arguments, options: Options) -> None:
        source = source_of(arguments, options)
        with untraced():
            self._check(source)
        options = source.options = replace(source.checked_options(), alpha=options.alpha)
        self.__given = (*arguments, *vars(options).values())
        for name, value in zip(_NAMES, self.__given, strict=True):
            setattr(self, name, value)
        self.__source = source
        self.__solver = Solver()
        self.reset()
        self.__masks = Memo()
        super().__init__(None, False)
        self.__hasgrad = None

    def _check(self, source: Source) -> None:
        """Raise if the arguments are bad, as far as that shows without an input."""
        source.is_smooth()

    def __getstate__(self) -> dict[str, object]:
        source = source_of(self.__source.arguments, self.__source.options)
        own = {"_Composite__source": source, "_Composite__solver": self.__solver.light_copy()}
        return vars(self) | own | {"_Composite__masks": Memo()}

    def _current_source(self) -> Source:
        now = _settings(self)
        then = self.__given
        if not all(map(is_, now, then)):
            source = self.__source
            arguments = Arguments(*now[:_SPLIT])
            options = Options(*now[_SPLIT:])
            if arguments.C is not source.arguments.C:
                source = self.__source = source_of(arguments, options)
            if not all(map(is_, arguments, source.arguments)):
                source.arguments = arguments
            # An option that is an array may change in place, so it never counts as seen.
            mutable = any(
                hasattr(value, "__len__") and not isinstance(value, str) for value in now[_SPLIT:]
            )
            source.options = options
            self.__given = (Composite,) if mutable else now
        return self.__source

    def _problem_arguments(self) -> dict[str, object]:
        """Return the arguments that state the problem, without those left at their defaults."""
        given = {name: getattr(self, name) for name in Arguments._fields}
        return {name: value for name, value in given.items() if value is not None}

    def __repr__(self) -> str:
        options = {o.name: getattr(self, o.name) for o in fields(Options)}
        changed = {k: v for k, v in options.items() if np.any(v != getattr(Options, k))}
        return call_text(type(self).__name__, self._problem_arguments() | changed)

    def reset(self) -> None:
        """Forget the warm start and the last result."""
        self.result = None
        self.__solver.reset()

    @property
    def hasgrad(self) -> bool:
        """Whether every term is differentiable, as the attributes are now. It may be assigned."""
        return self._current_source().is_smooth() if self.__hasgrad is None else self.__hasgrad

    @hasgrad.setter
    def hasgrad(self, value: bool) -> None:
        self.__hasgrad = value

    def _open(self, value: Numbers, name: str, advance: bool = False) -> tuple[Model, Layout]:
        """Check an input. `advance` makes this a step of the weight schedules."""
        return self._current_source().open(value, name, advance)

    def _step(self, tau: object, model: Model, layout: Layout, missing: Array | None) -> Values:
        return self.__source.step(tau, model, layout, missing)

    def _opened(self, y: Numbers, tau: Numbers, advance: bool) -> tuple[Model, Layout, Values]:
        missing = None
        if type(y) is not np.ndarray:
            y, missing = unmasked(y)
        model, layout = self._open(y, "y", advance)
        if model.parameters:
            refuse_gradients(model)
        return model, layout, self._step(tau, model, layout, missing)

    def _embedding(self, model: Model, y: Array) -> Embedding | None:
        """Return what hides the entries that the masks of nested operators leave alone."""
        if not model.has_masks:
            return None
        unread, uncoupled = self.__masks.get(MaskedOut, model, partial(masked_out, model))
        hidden = unread | (uncoupled & ~np.isfinite(to_numpy(y)))
        return Masked(~hidden) if hidden.any() else None

    def __prepared(
        self, model: Model, layout: Layout, tau: Values
    ) -> tuple[Setup, Problem, Layout]:
        if embedding := self._embedding(model, layout.flat):
            layout, tau = embedded(embedding, layout, tau)
        options = self.__source.checked_options()
        setup, problem = self.__solver.prepare(model, layout, tau, options)
        return setup, problem, layout

    def __run(self, solve: Callable[..., Result], *prepared: object) -> Result:
        # The input is accepted. Letting go of the last result keeps the peak memory down.
        self.result = None
        self.__source.commit()
        try:
            self.result = result = solve(*prepared)
        except BaseException:
            self.result = self.__solver.interrupted
            raise
        return result

    def solve(self, y: Numbers, tau: Numbers) -> Result:
        """Compute the prox as `prox` does, but return all that is known and never warn.

        Parameters
        ----------
        y : array
            Flat, or of shape ``C.dims``. It is neither changed nor kept. The masked entries of a
            masked array are missing, and the result fills them in.
        tau : float or array
            A positive step, or one for each entry of `y`, which gives the prox in the metric
            ``diag(1 / tau)``. It broadcasts against ``C.dims``. An entry of ``inf`` marks that
            entry of `y` as missing, and it may then be NaN.

        Returns
        -------
        Result
            Also kept as the attribute ``result``.
        """
        prepared = self.__prepared(*self._opened(y, tau, advance=True))
        return self.__run(self.__solver.solve, *prepared)

    def _start(self, x0: Numbers | None, advance: bool, changed: dict[str, Any]) -> Start:
        """Check the input of a minimisation. `changed` has its own options, or None for each."""
        source = self._current_source()
        changed = {name: value for name, value in changed.items() if value is not None}
        with source.under(for_minimum(replace(source.checked_options(), **changed))):
            options = source.checked_options()
            model, layout = self._open(self._blank() if x0 is None else x0, "x0", advance)
        return Start(model, layout, options, given=x0 is not None)

    def _minimizer_from(self, start: Start, solver: Solver | None = None) -> Minimizer:
        model, layout, options, given = start
        refuse_gradients(model)
        layout, _ = embedded(self._embedding(model, layout.flat), layout, 1.0)
        if not layout.space.finite(layout.flat):
            raise ValueError("x0 is not finite: it holds NaN or inf")
        return Minimizer(solver or self.__solver, model, layout, options, given)

    def _minimum(self, minimizer: Minimizer) -> Result:
        result = self.__run(minimizer.solve)
        self._point_of(result)
        return result

    def _blank(self) -> UserArray:
        """Return zeros of the shape and the dtype that the problem suggests for ``x``."""
        return self._current_source().blank()

    @uncompiled
    def minimize(
        self,
        x0: Numbers | None = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        niter: int | None = None,
        callback: Callback | None = None,
        show: bool | None = None,
    ) -> Result:
        """Find a minimiser of the function, or a zero if it holds monotone operators.

        The tolerance is ``atol + rtol * norm(x - mean(x))``, and `rtol` is ``1e-3`` by default.
        A prox in disguise has an error bound, a small problem ends exactly, and a large one ends
        on an estimate. `explain` tells which it will be.

        The weight of a multiple, the ``sigma`` of a `TotalVariation`, an offset ``b`` and `x0` may
        be PyTorch tensors that require a gradient, or traced JAX arrays. The result's ``x`` is then
        one too, and gradients flow back to them.

        Parameters
        ----------
        x0 : array, optional
            The start, which also gives the shape and the floating dtype of ``x``. By default the
            problem gives them, and the start is the last answer if `warm`, or else a rough fit.
            A start that is far off, as zeros may be, can take far longer than that fit.
        rtol, atol, niter, callback, show : optional
            Options for this call only, in place of those of the operator.

        Returns
        -------
        Result
            Also kept as the attribute ``result``. If there are many minimisers, it holds any one.
            After Ctrl-C or an exception from `callback`, that attribute holds the last iterate.

        Warns
        -----
        ConvergenceWarning
            Whenever the tolerance is missed, as when the problem is unbounded or infeasible.
        """
        changed = {"rtol": rtol, "atol": atol, "niter": niter, "callback": callback, "show": show}
        with untraced():
            start = self._start(value_of(x0) if is_learnt(x0) else x0, True, changed)
        if start.model.parameters or is_learnt(x0):
            return bridged(minimum_task(self, x0, start, changed))
        # The data may be JAX arrays, whose operations jit would only record.
        with untraced():
            return self._minimum(self._minimizer_from(start))

    def explain(self, y: Numbers | None = None, tau: Numbers | None = None) -> str:
        """Say, without solving, what `solve` would do with these arguments.

        Without `tau`, say what ``minimize(y)`` would do.

        Returns
        -------
        str
            The method, what rules out each faster one, the methods that take over if it is slow,
            and whether there will be an error bound.
        """
        remarks: tuple[str, ...] = ()
        if tau is None:
            start = self._start(y, advance=False, changed={})
            setup, problem, _, remarks = self._minimizer_from(start).attempt
        elif y is None:
            raise TypeError("explain needs y if it is given tau")
        else:
            setup, problem, _ = self.__prepared(*self._opened(y, tau, advance=False))
        return explain(setup, problem, self.__solver.plan(setup, problem), remarks)

    @uncompiled
    def prox(self, y: Numbers, tau: Numbers) -> UserArray:
        """Return the prox of `y` as a new array of the same shape and floating dtype.

        The arguments are those of `solve`. `y` may also be a PyTorch tensor, or a JAX array inside
        ``jit``, ``grad`` or ``vmap``. Gradients then flow to `y` and `tau`, and to the parameters
        that `minimize` lists.

        Warns
        -----
        ConvergenceWarning
            Whenever the tolerance is missed. The attribute ``result`` has the figures.
        """
        if (type(y) is np.ndarray and type(tau) is float) or not needs_bridge(y, tau):
            try:
                return self._point_of(self.solve(y, tau))
            except LearntParameter:
                pass
        return bridged(prox_task(self, y, tau)).x

    def _on_numpy(self, y: Numbers, tau: Numbers, advance: bool) -> tuple[Model, Layout, Values]:
        """Open an input for a derivative, which is computed by NumPy in double precision."""
        if is_distributed(self.C) or hasattr(y, "local_array"):
            raise TypeError("derivatives and the choice of tau do not take distributed arrays")
        y, missing = unmasked(y)
        array = to_numpy(as_array(y, "y"))
        array = array.astype(np.result_type(array, float), copy=False)
        model, layout = self._open(array, "y", advance)
        refuse_gradients(model)
        return model, layout, self._step(tau, model, layout, missing)

    def jacobian(self, y: Numbers, tau: Numbers) -> pylops.LinearOperator:
        """Return the derivative of ``prox(y, tau)`` in `y`.

        It is exact for ``L1``, ``Box``, ``Huber``, ``L2``, `Poisson` and `Quantile` of a matrix or
        a series, and for `LinearMonotone`. Otherwise each product takes a difference quotient,
        which costs about one solve. Its default is ``rtol=1e-3``, and it is only as linear as it
        is accurate. The warm start and ``result`` stay as they are.

        Parameters
        ----------
        y, tau
            As for `solve`. The columns of missing entries are zero.

        Returns
        -------
        pylops.LinearOperator
            It acts on NumPy arrays like `y`, and later calls of this operator do not change it.
            For complex data it is linear over the real numbers only.

        Raises
        ------
        ValueError
            If the problem is infeasible.
        """
        opened = model, layout, _ = self._on_numpy(y, tau, advance=False)
        options = for_derivative(self.__source.checked_options(), model)
        solver = self.__solver.light_copy()
        derivative = Derivative(solver, opened, self._embedding(model, layout.flat), options)
        derivative.check()
        if not derivative.result.converged and solver.advice:
            warn_user(solver.advice, ConvergenceWarning)
        dtype = as_array(unmasked(y)[0], "y").dtype
        return Jacobian(derivative, layout.shape, dtype)

    def _prox_and_pullback(
        self, y: Array, tau: Numbers, parameters: list[int], is_call: bool, learns: bool
    ) -> tuple[Result, Pullback]:
        """Solve, and return what gives the gradients. Only a call leaves its traces.

        It `learns` if more than `y` asks for a gradient.
        """
        opened = model, layout, _ = self._on_numpy(y, tau, advance=is_call)
        solver = self.__solver if is_call else self.__solver.light_copy()
        options = self.__source.checked_options()
        options = for_learning(options, model) if learns else options
        embedding = self._embedding(model, layout.flat)
        derivative = Derivative(solver, opened, embedding, options, for_one_product=True)
        if is_call:
            self.__source.commit()
            self.result = derivative.result
            self._point_of(derivative.result)
        shape = np.shape(tau)  # type: ignore[arg-type]
        sources = self._step(numbered(shape), model, layout, None) if math.prod(shape) > 1 else 1.0
        return derivative.result, partial(pullbacks.of_prox, derivative, sources, shape, parameters)

    def _minimum_and_pullback(
        self, start: Start, parameters: list[int], is_call: bool
    ) -> tuple[Result, Pullback]:
        """Do the same for a minimisation, in double precision."""
        flat = to_numpy(start.layout.flat)
        flat = flat.astype(np.result_type(flat, float), copy=False)
        layout = start.layout.holding(flat, flat.dtype)
        options = for_learning(start.options, start.model) if parameters else start.options
        start = start._replace(layout=layout, options=options)
        embedding = self._embedding(start.model, layout.flat)
        minimizer = self._minimizer_from(start, None if is_call else self.__solver.light_copy())
        minimizer.keeps_solution = True
        result = self._minimum(minimizer) if is_call else minimizer.solve()
        sensitivity = Sensitivity(result, minimizer.solution, embedding, start.options, True)
        return result, partial(pullbacks.of_minimum, sensitivity, parameters)

    def _trials(self, y: Numbers) -> Trials:
        model, layout, step = self._on_numpy(y, 1.0, advance=False)
        embedding = self._embedding(model, layout.flat)
        return Trials(model, layout, step, embedding, self.__source.checked_options())

    @uncompiled
    def proxdual(self, y: Numbers, tau: Numbers) -> UserArray:
        """Return the prox of the convex conjugate, ``y - tau * prox(y / tau, 1 / tau)``.

        The attribute ``result`` describes the inner prox, so the error of the output is at
        most ``max(tau) * result.error_bound``, plus its own rounding to the dtype of `y`.
        """
        if needs_bridge(y, tau):
            return by_moreau(self, y, tau)
        try:
            model, layout, step = self._opened(y, tau, advance=True)
        except LearntParameter:
            return by_moreau(self, y, tau)
        flat = layout.flat
        refuse_missing(step, layout)
        # The subtraction cancels digits, so the inner result stays in the working precision.
        inner = layout.holding(flat / step, flat.dtype)
        prepared = self.__prepared(model, inner, 1 / step)
        x = self._point_of(self.__run(self.__solver.solve, *prepared))
        return layout.restore(flat - step * layout.flatten(x))

    def __call__(self, x: Numbers) -> bool | float:
        """Evaluate the function, by the rules of :class:`pyproximal.Sum`.

        Returns
        -------
        bool or float
            ``False`` if a constraint is violated, ``True`` if all terms are constraints that
            are met, else the sum of the finite terms. A monotone operator, and a function
            that defines no value, count as ``0.0``.
        """
        model, layout = self._open(x, "x")
        refuse_gradients(model)
        is_function = all(piece.function.convex for piece in model.given_pieces)
        return value_for_caller(partial(self.__value, model, layout), is_function)

    def __value(self, model: Model, layout: Layout) -> bool | float:
        def value(flat: Array) -> bool | float:
            own = layout if flat is layout.flat else layout.holding(flat, layout.dtype)
            return self.__solver.value(model, own, self.check_adjoint)

        embedding = self._embedding(model, layout.flat)
        return embedding.value(layout.flat, value) if embedding else value(layout.flat)

    def grad(self, x: Numbers) -> UserArray:
        """Return the gradient if ``hasgrad``, else that of the Moreau envelope.

        ``hasgrad`` is true if every term is ``L2``, ``L2Convolve``, ``Quadratic``, `Poisson`, a
        Huber function or a loss of your own without a prox. The envelope has the parameter
        ``sigmame``, as in PyProximal.

        Warns
        -----
        ConvergenceWarning
            If it returns the envelope's gradient to one of PyProximal's solvers, or because `x` is
            outside the domain.
        """
        model, layout = self._open(x, "x")
        refuse_gradients(model)
        functions = [piece.function for piece in model.given_pieces]
        hasgrad = all(map(is_differentiable, functions)) and self.hasgrad
        has_domain = not all(function.smooth and function.finite for function in functions)
        if hasgrad and not (has_domain and is_outside(self.__value(model, layout))):
            embedding = self._embedding(model, layout.flat)
            flat = embedding.inward(layout.flat, 1.0)[0] if embedding else layout.flat
            form = self.__solver.formulate(model, layout, self.check_adjoint)
            return layout.restore(gradient(form, flat))
        warn_of_envelope(hasgrad)
        step = layout.flat - layout.flatten(self.prox(x, self.sigmame))
        return layout.restore(step / self.sigmame)

    def _point_of(self, result: Result) -> UserArray:
        if not result.converged and (text := self.__solver.advice):
            warn_user(text, ConvergenceWarning)
        return result.x

    def _pieces_of_unknowns(self, site: Site) -> tuple[list[Piece], int]:
        """Read the arguments into the problem that holds this one. Also count the unknowns."""
        site.reader.watch.members(self, *Arguments._fields)
        arguments = Arguments(*_settings(self)[:_SPLIT])
        if arguments.C is None:
            shape = arguments.natural_shape() or ()
            arguments = arguments.on_itself(
                shape if math.prod(shape) == site.size else (site.size,)
            )
        model = read_model(arguments, site.reader)
        for term in model.terms:
            site.shifts(term.pieces, term.offset)
        return model.pieces(), model.size

    def _pieces(self, site: Site) -> list[Piece]:
        pieces, size = self._pieces_of_unknowns(site)
        site.shape([size])
        return pieces


def nestable(cls: type[T]) -> type[T]:
    """Let an instance of `cls` be taken apart inside another operator."""

    @reads_unconfirmed(cls)
    def read(nested: Composite, site: Site) -> list[Piece] | None:
        reader = site.reader
        opens = reader.flattens and (nested._suits_general_step or not reader.general_step)
        return nested._pieces(site) if opens else None

    return cls

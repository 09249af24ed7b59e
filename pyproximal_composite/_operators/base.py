"""The two classes: PyProximal's interface, and the state kept between calls."""

import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from pyproximal import ProxOperator

from pyproximal_composite._backends.arrays import SERIAL, Array, Space, epsilon
from pyproximal_composite._model import evaluation as _evaluation
from pyproximal_composite._model.model import Piece
from pyproximal_composite._model.problem import Problem
from pyproximal_composite._reading.functions.catalogue import expect_size
from pyproximal_composite._reading.functions.reader import Reader, register
from pyproximal_composite._reading.inputs import Layout
from pyproximal_composite._reading.operators import is_distributed
from pyproximal_composite._reading.terms import Assembly, Term, read_terms
from pyproximal_composite._solving import methods as _methods
from pyproximal_composite._solving.driver import Driver
from pyproximal_composite._solving.options import Options
from pyproximal_composite._solving.result import ADVICE, ConvergenceWarning, Result
from pyproximal_composite._solving.stopping import Tolerance
from pyproximal_composite._solving.warm_start import WarmStart


def _observer(
    callback: Callable[[Any], object] | None, layout: Layout
) -> Callable[[Array], None] | None:
    """What the driver calls with each flat iterate. One rank's callback involves them all."""
    if not layout.space.max(callback is not None):
        return None

    def observe(flat: Array) -> None:
        x = layout.restore(flat)
        with layout.space.together():
            if callback is not None:
                callback(x)

    return observe


class _Composite(ProxOperator):
    """Everything but the constructors' signatures."""

    def _set_up(self, g: Any, f: Any, C: Any, b: Any, norm: Any, *options: Any) -> None:
        self.g, self.f, self.C, self.b, self.norm = g, f, C, b, norm
        self._cache: dict[Any, Any] = {}
        self.reset()
        ranks = self._ranks()
        with (ranks or SERIAL).together():
            self.__dict__.update(vars(Options(*options)))
            _methods.check_name(self.method)
        # How a distributed operator's output is split shows only once there is an input.
        smooth = not ranks and all(
            p.function.smooth for p in self._pieces(Reader(False, self._cache))
        )
        super().__init__(None, smooth)

    def _ranks(self) -> Space | None:
        """The ranks that `C` is spread over, if it is from pylops-mpi."""
        operators = self.C if isinstance(self.C, list | tuple) else [self.C]
        distributed = next(filter(is_distributed, operators), None)
        if distributed is None:
            return None
        from pyproximal_composite._backends.mpi import Ranks

        return Ranks(distributed.base_comm)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def _terms(self) -> list[Term]:
        return read_terms(self.f, self.C, self.b, self.norm)

    def _pieces(self, reader: Reader) -> list[Piece]:
        terms = self._terms()
        reader.shapes += [shape for term in terms for shape in term.shapes]
        pieces = [] if self.g is None else reader.read(self.g, terms[0].node.shape[1], "g")
        return pieces + [p.after(t.node, t.offset) for t in terms for p in t.pieces(reader)]

    def _open(self, x: Any, name: str) -> tuple[Layout, list[Term]]:
        if ranks := self._ranks():
            from pyproximal_composite._backends.mpi import open_distributed

            return open_distributed(
                x, name, (self.f, self.C, self.b, self.norm), ranks, self._cache
            )
        terms = self._terms()
        return Layout(x, [term.dims for term in terms], name), terms

    def reset(self) -> None:
        """Forget the warm start and the last result."""
        self.result: Result | None = None
        self._warm_start: WarmStart | None = None
        #: Residual and norm of the input of the last converged call.
        self._accepted = (0.0, 0.0)

    def solve(self, y: Any, tau: Any) -> Result:
        """Compute the prox as `prox` does, but return all that is known and never warn.

        Parameters
        ----------
        y : array
            Flat, or of shape ``C.dims``. It is neither changed nor kept.
        tau : float or array
            A positive step, or one for each entry of `y`, which gives the prox in the metric
            ``diag(1 / tau)``.

        Returns
        -------
        Result
            Also kept as the attribute ``result``.
        """
        layout, terms = self._open(y, "y")
        return self._solve(layout, terms, layout.step_size(tau))

    def _pose(
        self, layout: Layout, terms: list[Term], tau: Array, reader: Reader
    ) -> tuple[Problem, Assembly]:
        with layout.space.together():
            assembly = Assembly(
                self.g,
                terms,
                layout,
                reader,
                check_adjoint=self.check_adjoint,
                separable_g=not isinstance(tau, float),
                promote=self.method != "km",
            )
        for block in assembly.blocks:
            block.map.recheck()
        precision, plain = epsilon(layout.dtype), not reader.subclassed
        g, blocks = assembly.g, assembly.blocks
        return Problem(
            layout.flat, tau, g, blocks, layout.space, precision, plain, self._cache
        ), assembly

    def _solve(self, layout: Layout, terms: list[Term], tau: Array) -> Result:
        with layout.space.together():
            options = Options(
                **{field.name: getattr(self, field.name) for field in fields(Options)}
            )
        options.check_shared(layout.space)
        reader = Reader(True, self._cache)
        problem, assembly = self._pose(layout, terms, tau, reader)
        start, moved = self._warm_start_for(problem) if options.warm else ([], None)
        plan = _methods.plan(problem, options.method)
        reader.commit()

        # Letting go of the last call's arrays keeps the peak memory of a large volume down.
        self.result = self._warm_start = None
        observe, rule = _observer(options.callback, layout), Tolerance(problem, options, moved)
        outcome = Driver(problem, options, rule, observe).run(plan, start)
        floored = outcome.status == "rounding_floor" and outcome.niter < rule.cap
        if floored and rule.wants_double_precision(outcome.progress):
            tau = tau if isinstance(tau, float) else tau.astype(float)
            problem, assembly = self._pose(
                layout.in_double_precision(), terms, tau, Reader(False, self._cache)
            )
            driver = Driver(
                problem, options, Tolerance(problem, options, moved), observe, outcome.niter
            )
            outcome = driver.run(_methods.plan(problem, options.method), outcome.duals)

        x = outcome.progress.x
        duals = assembly.term_duals(outcome.duals, x, tau)
        self.result = outcome.result(layout.restore(x), layout.join(duals))
        if options.warm and outcome.status not in ("infeasible", "diverged"):
            niter = 0 if moved is None else outcome.niter
            self._warm_start = WarmStart.after(problem, outcome.duals, outcome.method, niter)
        if self.result.converged:
            self._accepted = (self.result.residual, problem.y_norm)
        return self.result

    def _warm_start_for(self, problem: Problem) -> tuple[list[Array], float | None]:
        warm = self._warm_start
        if warm is None or not warm.suits(problem):
            return [], None
        problem.last_method, problem.last_niter = warm.method, warm.niter
        return list(warm.duals), warm.distance(problem)

    @staticmethod
    def _warn_if_missed(result: Result) -> None:
        if result.status in ADVICE:
            warnings.warn(ADVICE[result.status], ConvergenceWarning, stacklevel=3)

    def prox(self, y: Any, tau: Any) -> Any:
        """Return the prox of `y` as a new array of the same shape and floating dtype.

        The arguments are those of `solve`.

        Warns
        -----
        ConvergenceWarning
            Whenever the tolerance is missed. The attribute ``result`` has the figures.
        """
        result = self.solve(y, tau)
        self._warn_if_missed(result)
        return result.x

    def proxdual(self, y: Any, tau: Any) -> Any:
        """Return the prox of the convex conjugate, ``y - tau * prox(y / tau, 1 / tau)``.

        The attribute ``result`` describes the inner prox, so the error of the output is at
        most ``max(tau) * result.error_bound``, plus its own rounding to the dtype of `y`.
        """
        layout, terms = self._open(y, "y")
        tau, flat = layout.step_size(tau), layout.flat
        # The subtraction cancels, so the inner result stays in the working precision.
        result = self._solve(layout.holding(flat / tau), terms, 1 / tau)
        self._warn_if_missed(result)
        return layout.restore(flat - tau * layout.flatten(result.x))

    def _assemble(self, x: Any) -> tuple[Layout, Assembly]:
        layout, terms = self._open(x, "x")
        reader = Reader(False, self._cache)
        with layout.space.together():
            return layout, Assembly(self.g, terms, layout, reader, check_adjoint=self.check_adjoint)

    def __call__(self, x: Any) -> bool | float:
        """Evaluate the function, by the rules of :class:`pyproximal.Sum`.

        Returns
        -------
        bool or float
            ``False`` if a constraint is violated, ``True`` if all terms are constraints that
            are met, else the sum of the finite terms. A monotone operator, and a function
            that defines no value, count as ``0.0``.
        """
        layout, parts = self._assemble(x)
        return _evaluation.evaluate(
            parts.g, parts.blocks, layout.flat, layout.space, epsilon(layout.dtype), *self._accepted
        )

    def grad(self, x: Any) -> Any:
        """Return the gradient if ``hasgrad``, else that of the Moreau envelope.

        ``hasgrad`` is true if every term is ``L2``, ``L2Convolve``, ``Quadratic`` or a Huber
        function. The envelope has the parameter ``sigmame``, as in PyProximal.
        """
        layout, parts = self._assemble(x)
        functions = [block.function for block in parts.blocks] + ([parts.g] if parts.g else [])
        if self.hasgrad and all(function.smooth for function in functions):
            return layout.restore(_evaluation.gradient(parts.g, parts.blocks, layout.flat))
        step = layout.flat - layout.flatten(self.prox(x, self.sigmame))
        return layout.restore(step / self.sigmame)


class CompositeProx(_Composite):
    r"""Proximal operator of :math:`x \mapsto f(Cx + b)`.

    For a maximal monotone operator :math:`M` in place of :math:`\partial f`, it is the
    resolvent of :math:`x \mapsto C^H M(Cx + b)`. It is computed to a tolerance, with a proved
    bound on the error wherever one exists.

    Parameters
    ----------
    f : pyproximal.ProxOperator or MonotoneOperator, or a list of them
        A convex function. With lists, the function is :math:`\sum_i f_i(C_i x + b_i)`.
    C : linear operator, array or sparse matrix, or a list of them
        Any PyLops or SciPy operator with an adjoint.
    b : array or float, or a list of them, optional
        Offset inside `f`.
    rtol : float, optional
        Stop once the error is at most ``atol + rtol * norm(y - x)``. The default proves
        ``1e-2``, and goes further where that is cheap or where an outer solver needs it.
    atol : float, optional
        Absolute part of the tolerance.
    niter : int, optional
        Cap on iterations, 100,000 by default. ``rtol=0, niter=N`` asks for a fixed budget,
        and does not warn.
    method : str, optional
        ``"auto"`` picks the fastest valid method. ``"km"`` (the iteration of Adly and Le),
        ``"accelerated"``, ``"anderson"``, ``"closed_form"``, ``"direct"``, ``"fused"``,
        ``"linear"`` and ``"newton"`` force one.
    mu : float, optional
        Step of ``"km"``. It converges for ``tau * mu * norm(C)**2 < 2``.
    alpha : float or callable, optional
        Relaxation of ``"km"``, in (0, 1], or a function of the iteration ``k = 0, 1, ...``.
    norm : float, or a list of them, optional
        An upper bound on the norm of `C`, which saves estimating it.
    warm : bool, optional
        Start each call from the dual point of the last.
    check_adjoint : bool, optional
        Refuse a `C` whose adjoint fails the dot test. Switch it off for a pair that is
        unmatched on purpose; there is then no certificate.
    callback : callable, optional
        ``callback(x)`` is called after every iteration.
    show : bool, optional
        Print the progress towards the tolerance.

    Attributes
    ----------
    result : Result or None
        Outcome of the last call.

    See Also
    --------
    SumCompositeProx : The same with a further term ``g(x)``.

    Notes
    -----
    The prox is :math:`x = y - \tau C^H v`, where :math:`v` is a fixed point of the map of
    Adly and Le (arXiv:2502.01664, Theorem 5). Use one object from one thread at a time.

    Examples
    --------
    >>> import numpy as np, pylops, pyproximal
    >>> from pyproximal_composite import CompositeProx
    >>> tv = CompositeProx(pyproximal.L1(), pylops.FirstDerivative(4, kind="forward"))
    >>> tv.prox(np.array([0.0, 0.0, 3.0, 3.0]), 1.0).round(6)
    array([0.5, 0.5, 2.5, 2.5])
    >>> tv.result.error_bound < 1e-6
    True
    """

    def __init__(
        self,
        f: Any,
        C: Any,
        *,
        b: Any = None,
        rtol: float | None = None,
        atol: float = 0.0,
        niter: int | None = None,
        method: str = "auto",
        mu: float | None = None,
        alpha: float | Callable[[int], float] | None = None,
        norm: float | list[float | None] | None = None,
        warm: bool = True,
        check_adjoint: bool = True,
        callback: Callable[[Any], object] | None = None,
        show: bool = False,
    ) -> None:
        options = rtol, atol, niter, method, mu, alpha, warm, check_adjoint, callback, show
        self._set_up(None, f, C, b, norm, *options)


class SumCompositeProx(_Composite):
    r"""Proximal operator of :math:`x \mapsto g(x) + f(Cx + b)`.

    For maximal monotone operators, it is the resolvent of :math:`M_1 + C^H M_2(C \cdot + b)`.

    Parameters
    ----------
    g : pyproximal.ProxOperator or MonotoneOperator
        A convex function of ``x`` itself, such as bounds.
    f, C, b, rtol, atol, niter, method, mu, alpha, norm, warm, check_adjoint, callback, show
        As for :class:`CompositeProx`.

    Examples
    --------
    Total variation with an upper bound:

    >>> import numpy as np, pylops, pyproximal
    >>> from pyproximal_composite import SumCompositeProx
    >>> D = pylops.FirstDerivative(4, kind="forward")
    >>> bounded_tv = SumCompositeProx(pyproximal.Box(upper=2.0), pyproximal.L1(), D)
    >>> bounded_tv.prox(np.array([0.0, 0.0, 3.0, 3.0]), 1.0).round(6)
    array([0.5, 0.5, 2. , 2. ])
    """

    def __init__(
        self,
        g: Any,
        f: Any,
        C: Any,
        *,
        b: Any = None,
        rtol: float | None = None,
        atol: float = 0.0,
        niter: int | None = None,
        method: str = "auto",
        mu: float | None = None,
        alpha: float | Callable[[int], float] | None = None,
        norm: float | list[float | None] | None = None,
        warm: bool = True,
        check_adjoint: bool = True,
        callback: Callable[[Any], object] | None = None,
        show: bool = False,
    ) -> None:
        if g is None:
            raise TypeError("g must be a PyProximal operator, got None; use CompositeProx")
        options = rtol, atol, niter, method, mu, alpha, warm, check_adjoint, callback, show
        self._set_up(g, f, C, b, norm, *options)


def _read_nested(reader: Reader, nested: _Composite, size: int, label: str) -> list[Piece]:
    expect_size(nested._terms()[0].node.shape[1], size, label)
    return nested._pieces(reader)


register(CompositeProx, _read_nested)
register(SumCompositeProx, _read_nested)

"""What the public operators share: PyProximal's interface, on top of a source and a solver."""

import warnings
from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

from pyproximal import ProxOperator

from .._backends.layout import Callback, UserArray
from .._model.evaluation import gradient
from .._model.model import Piece
from .._reading import Arguments, source_of
from .._reading.accepted import FunctionLike, Functions, Norms, Numbers, Offsets, Operators
from .._reading.functions.reader import Site, reads
from .._reading.terms import read_model
from .._solving.options import Alpha, Options
from .._solving.result import ConvergenceWarning, Result
from .._solving.solver import Solver

T = TypeVar("T")


class _Setting(Generic[T]):
    """An argument or option as an attribute. A new value is checked at the next call."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, prox: "Composite | None", owner: type | None = None) -> T:
        if prox is None:
            return cast(T, self)
        arguments, options = prox._source.arguments, prox._source.options
        return cast(
            T, getattr(arguments if self._name in arguments._fields else options, self._name)
        )

    def __set__(self, prox: "Composite", value: T) -> None:
        source, change = prox._source, dict[str, Any]({self._name: value})
        if self._name == "C":
            prox._source = source_of(source.arguments._replace(**change), source.options)
        elif self._name in Arguments._fields:
            source.arguments = source.arguments._replace(**change)
        else:
            source.options = replace(source.options, **change)


class Composite(ProxOperator):  # type: ignore[misc]
    """Everything but the signature of the constructor."""

    g, f, C = _Setting[FunctionLike | None](), _Setting[Functions](), _Setting[Operators]()
    b, norm = _Setting[Offsets](), _Setting[Norms]()
    rtol, atol, niter = _Setting[float | None](), _Setting[float](), _Setting[int | None]()
    method, mu, alpha = _Setting[str](), _Setting[float | None](), _Setting[Alpha | None]()
    warm, check_adjoint, show = _Setting[bool](), _Setting[bool](), _Setting[bool]()
    callback = _Setting[Callback | None]()

    def __init__(self, arguments: Arguments, options: Options) -> None:
        self._source, self._solver = source_of(arguments, options), Solver()
        super().__init__(None, self._source.is_smooth())

    def __getstate__(self) -> dict[str, object]:
        source = source_of(self._source.arguments, self._source.options)
        return {**vars(self), "_source": source, "_solver": self._solver.light_copy()}

    @property
    def result(self) -> Result | None:
        return self._solver.result

    @result.setter
    def result(self, result: Result | None) -> None:
        self._solver.result = result

    def reset(self) -> None:
        """Forget the warm start and the last result."""
        self._solver.reset()

    def solve(self, y: Numbers, tau: Numbers) -> Result:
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
        source = self._source
        model, layout = source.open(y, "y", advance=True)
        step = source.step(tau, model, layout)
        return self._solver.solve(model, layout, step, source.checked_options())

    def prox(self, y: Numbers, tau: Numbers) -> UserArray:
        """Return the prox of `y` as a new array of the same shape and floating dtype.

        The arguments are those of `solve`.

        Warns
        -----
        ConvergenceWarning
            Whenever the tolerance is missed. The attribute ``result`` has the figures.
        """
        return self._point_of(self.solve(y, tau))

    def proxdual(self, y: Numbers, tau: Numbers) -> UserArray:
        """Return the prox of the convex conjugate, ``y - tau * prox(y / tau, 1 / tau)``.

        The attribute ``result`` describes the inner prox, so the error of the output is at
        most ``max(tau) * result.error_bound``, plus its own rounding to the dtype of `y`.
        """
        source = self._source
        model, layout = source.open(y, "y", advance=True)
        step, flat = source.step(tau, model, layout), layout.flat
        # The subtraction cancels digits, so the inner result stays in the working precision.
        inner = layout.holding(flat / step, flat.dtype)
        x = self._point_of(self._solver.solve(model, inner, 1 / step, source.checked_options()))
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
        return self._solver.value(*self._source.open(x, "x"), self.check_adjoint)

    def grad(self, x: Numbers) -> UserArray:
        """Return the gradient if ``hasgrad``, else that of the Moreau envelope.

        ``hasgrad`` is true if every term is ``L2``, ``L2Convolve``, ``Quadratic`` or a Huber
        function. The envelope has the parameter ``sigmame``, as in PyProximal.
        """
        model, layout = self._source.open(x, "x")
        form = self._solver.formulate(model, layout, self.check_adjoint)
        if self.hasgrad and all(function.smooth for function in form.functions):
            return layout.restore(gradient(form, layout.flat))
        step = layout.flat - layout.flatten(self.prox(x, self.sigmame))
        return layout.restore(step / self.sigmame)

    def _point_of(self, result: Result) -> UserArray:
        if not result.converged and (text := self._solver.advice):
            warnings.warn(text, ConvergenceWarning, stacklevel=3)
        return result.x


def public(cls: type[T]) -> type[T]:
    """Let an instance of `cls` serve as a function inside another operator."""

    @reads(cls, ours=True)
    def read(nested: Composite, site: Site) -> list[Piece]:
        site.reader.watch.members(nested._source, "arguments")
        model = read_model(nested._source.arguments, site.reader)
        site.shape(model.terms[0].operator.shape[1:])
        for term in model.terms:
            site.shifts(term.pieces, term.offset)
        return model.pieces()

    return cls

"""What the ready-made operators share. They build ``g``, ``f`` and ``C`` from their parameters."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from pyproximal import ProxOperator

from .._backends.arrays import Array, Shape, Values
from .._backends.layout import Embedded, Layout, UserArray
from .._model.functions.base import Function
from .._model.functions.norms import GroupNorm
from .._model.model import Model
from .._reading import Arguments
from .._reading.accepted import Numbers
from .._reading.functions.reader import SelfDescribing, Site
from .._reading.inputs import as_array, read_input, read_step, unmasked
from .._solving.options import Options
from .base import Composite, refuse_missing


class Norms(ProxOperator, SelfDescribing):  # type: ignore[misc]
    """`L21` with Huber's smoothing, which PyProximal has no class for."""

    def __init__(self, weight: Values, group: int, smoothing: float = 0.0) -> None:
        super().__init__(None, False)
        self._function = GroupNorm(weight, group, smoothing)

    def __call__(self, x: Array) -> float:
        return self._function.value(x)

    def prox(self, x: Array, tau: float) -> Array:
        return self._function.prox(x, tau)

    def _describe(self, site: Site) -> Function:
        return self._function


class Embedding(ABC):
    """The passage between the user's flat array and the unknowns of the solver."""

    #: So many of the last unknowns are auxiliary.
    hidden = 0

    @abstractmethod
    def inward(self, y: Array, tau: Values) -> tuple[Array, Values]: ...

    @abstractmethod
    def outward(self, x: Array, y: Array) -> Array:
        """Return the user's entries for the unknowns `x`, in a call whose input was `y`."""

    def value(self, x: Array, evaluate: Callable[[Array], bool | float]) -> bool | float:
        return evaluate(self.inward(x, 1.0)[0])


class Statement(NamedTuple):
    #: The shape of the user's array.
    dims: Shape
    arguments: Arguments
    #: None if the user's entries are the unknowns.
    embedding: Embedding | None = None
    channel_axis: int | None = None


def _frozen(value: object) -> object:
    """Copy an array for good, since a change in place would go unseen."""
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value


class Built(Composite):
    """An operator whose `_build` takes the parameters of its constructor, all by name.

    They are attributes too, and assigning to one builds the problem again.
    """

    _build: Callable[..., Statement]

    def __init__(self, parameters: dict[str, object], options: dict[str, Any]) -> None:
        if unknown := set(options) - {option.name for option in fields(Options)} - {"norm"}:
            raise TypeError(
                f"{type(self).__name__} got an unexpected keyword argument {min(unknown)!r}"
            )
        self._statement = self._build(**parameters)
        norm = options.pop("norm", None)
        super().__init__(self._statement.arguments._replace(norm=norm), Options(**options))
        self.__dict__.update({name: _frozen(value) for name, value in parameters.items()})
        self._parameters = tuple(parameters)

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self).get("_parameters", ()):
            statement = self._build(
                **{k: getattr(self, k) for k in self._parameters} | {name: value}
            )
            self.__dict__.update(
                _statement=statement, **dict(zip("gfC", statement.arguments, strict=False))
            )
            value = _frozen(value)
        super().__setattr__(name, value)

    def _problem_arguments(self) -> dict[str, object]:
        signature = inspect.signature(type(self).__init__).parameters
        given = {name: getattr(self, name) for name in self._parameters}
        defaults = {k: p.default for k, p in signature.items() if p.kind is p.KEYWORD_ONLY}
        return {k: v for k, v in given.items() if np.ndim(v) or v != defaults.get(k, ...)}

    def _outer(self, y: Numbers, tau: Numbers) -> tuple[Layout, Values]:
        y, missing = unmasked(y)
        dims = [self._statement.dims]
        layout = read_input(y, dims, "y", type(self).__name__)
        if (axis := self._statement.channel_axis) is not None and not isinstance(tau, float):
            tau = as_array(tau, "tau")
            if tau.shape == dims[0][:axis] + dims[0][axis + 1 :]:
                tau = tau.reshape(*tau.shape[:axis], 1, *tau.shape[axis:])
        return layout, read_step(tau, layout, dims, missing)

    def _opened(self, y: Numbers, tau: Numbers, advance: bool) -> tuple[Model, Layout, Values]:
        outer, step = self._outer(y, tau)
        embedding = self._statement.embedding
        flat, step = embedding.inward(outer.flat, step) if embedding else (outer.flat, step)
        model, _ = self._current_source().open(flat, "y", advance)
        if embedding is None:
            return model, outer, step
        layout = Embedded(outer, flat, lambda x: embedding.outward(x, outer.flat), embedding.hidden)
        return model, layout, step

    def __call__(self, x: Numbers) -> bool | float:
        """Evaluate the function, or return ``False`` if `x` violates a constraint."""
        if self._statement.embedding is None:
            return super().__call__(x)
        flat = read_input(x, [self._statement.dims], "x", type(self).__name__).flat
        return self._statement.embedding.value(flat, super().__call__)

    def proxdual(self, y: Numbers, tau: Numbers) -> UserArray:
        """Return the prox of the convex conjugate, ``y - tau * prox(y / tau, 1 / tau)``."""
        if self._statement.embedding is None:
            return super().proxdual(y, tau)
        layout, step = self._outer(y, tau)
        refuse_missing(step, layout)
        return layout.restore(layout.flat - step * self.prox(layout.flat / step, 1 / step))

    def grad(self, x: Numbers) -> UserArray:
        """Return the gradient if ``hasgrad``, else that of the Moreau envelope."""
        if (embedding := self._statement.embedding) is None:
            return super().grad(x)
        layout = read_input(x, [self._statement.dims], "x", type(self).__name__)
        if self.hasgrad:
            return layout.restore(super().grad(embedding.inward(layout.flat, 1.0)[0]))
        return layout.restore((layout.flat - self.prox(layout.flat, self.sigmame)) / self.sigmame)

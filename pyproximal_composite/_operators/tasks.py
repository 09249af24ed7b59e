"""A call with tensors or tracers, restated as a task on NumPy values."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backends.arrays import Array
from .._backends.layout import Layout, UserArray
from .._backends.tensors import (
    GradientError,
    asks_for_gradient,
    binding,
    is_learnt,
    untraced,
    value_of,
)
from .._model.model import Model
from .._reading.inputs import unmasked
from .._solving.minimizer import Minimizer
from .._solving.options import Options
from .._solving.result import Result
from .bridges import Pullback, Task


class LearntParameter(GradientError):
    """A parameter of the model asks for a gradient, so the call must go through a bridge."""


def refuse_gradients(model: Model) -> None:
    if any(map(asks_for_gradient, model.parameters)):
        raise LearntParameter("a weight or an offset")


class Start(NamedTuple):
    """The checked input of a minimisation. `layout` holds the start if that is `given`."""

    model: Model
    layout: Layout
    options: Options
    given: bool


class Differentiable(Protocol):
    """What a task needs of a `Composite`."""

    def solve(self, y: Any, tau: Any) -> Result: ...

    def _point_of(self, result: Result) -> UserArray: ...

    def _open(self, value: Any, name: str) -> tuple[Model, Layout]: ...

    def _step(self, tau: Any, model: Model, layout: Layout, missing: Array | None) -> object: ...

    def _start(self, x0: Any, advance: bool, changed: dict[str, Any]) -> Start: ...

    def _minimizer_from(self, start: Start) -> Minimizer: ...

    def _minimum(self, minimizer: Minimizer) -> Result: ...

    def _prox_and_pullback(
        self, y: Array, tau: Any, parameters: list[int], is_call: bool, learns: bool
    ) -> tuple[Result, Pullback]: ...

    def _minimum_and_pullback(
        self, start: Start, parameters: list[int], is_call: bool
    ) -> tuple[Result, Pullback]: ...


def _blank(layout: Layout) -> Array:
    return np.broadcast_to(np.zeros((), layout.dtype), layout.shape)


def prox_task(operator: Differentiable, y: Any, tau: Any) -> Task:
    # An error inside a callback of JAX would come late, and wrapped.
    with untraced():
        data, missing = unmasked(value_of(y) if is_learnt(y) else y)
        model, layout = operator._open(data, "y")
        operator._step(value_of(tau) if is_learnt(tau) else tau, model, layout, missing)
    parameters = model.parameters
    ids = list(map(id, parameters))

    learns = bool(parameters) or is_learnt(tau)

    def solve(values: list[Any]) -> Result:
        with binding(parameters, values[2:], is_recorded=False):
            result = operator.solve(*values[:2])
        operator._point_of(result)
        return result

    def solve_for_gradient(values: list[Any], is_call: bool) -> tuple[Result, Pullback]:
        with binding(parameters, values[2:], is_recorded=True):
            return operator._prox_and_pullback(values[0], values[1], ids, is_call, learns)

    return Task([y, tau, *parameters], _blank(layout), solve, solve_for_gradient)


def minimum_task(operator: Differentiable, x0: Any, start: Start, changed: dict[str, Any]) -> Task:
    """`start` is that of `x0`, and of the options that are `changed` for this call."""
    if not start.layout.space.alone:
        raise TypeError("derivatives do not take distributed arrays")
    parameters = start.model.parameters
    ids = list(map(id, parameters))

    def solve(values: list[Any]) -> Result:
        with binding(parameters, values[1:], is_recorded=False):
            own = operator._start(values[0], True, changed)
            return operator._minimum(operator._minimizer_from(own))

    def solve_for_gradient(values: list[Any], is_call: bool) -> tuple[Result, Pullback]:
        with binding(parameters, values[1:], is_recorded=True):
            own = operator._start(values[0], is_call, changed)
            return operator._minimum_and_pullback(own, ids, is_call)

    return Task([x0, *parameters], _blank(start.layout), solve, solve_for_gradient)

"""A solve as a function of PyTorch's autograd. Importing this imports PyTorch.

Each solve has a ticket, which is its place in the list of one call. A ticket is a tensor, so
``vmap`` takes it to the right backward pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..._backends.arrays import Array
from ..._backends.tensors import asks_for_gradient, from_tensor, is_tensor, is_wrapped
from ..._solving.result import Result
from .task import Pullback, Task

_NO_SECOND = "a solve has no second derivatives, so create_graph must be False"


@dataclass
class _Call:
    task: Task
    results: list[Result] = field(default_factory=list)
    pullbacks: list[Pullback] = field(default_factory=list)


@dataclass
class _Request:
    """What a backward pass needs. It has the dtype of each input that wants a gradient."""

    pullbacks: list[Pullback]
    dtypes: list[Any]


def _values(value: Any) -> Any:
    # A tangent of forward differentiation must not be detached in silence.
    own = value.detach() if is_tensor(value) and value.requires_grad else value
    return from_tensor(own, "an input") if is_tensor(own) else own


def _like(array: Array, dtype: Any) -> Any:
    """Return `array` as a tensor, of this `dtype` if that is a floating one."""
    tensor = torch.from_numpy(np.array(array))
    if dtype is None or not (dtype.is_floating_point or dtype.is_complex):
        return tensor
    return (tensor if dtype.is_complex else tensor.real).to(dtype)


def _answer(task: Task, result: Result) -> Any:
    first = task.inputs[0]
    x = result.x.astype(task.blank.dtype, copy=False)
    return _like(x, first.dtype if is_tensor(first) else None)


def _one_by_one(apply: Callable[..., Any], info: Any, axes: Any, *arguments: Any) -> Any:
    """Return the outputs for each member of a batch, and their batch axes."""
    outputs = []
    for k in range(info.batch_size):
        pairs = zip(arguments, axes, strict=True)
        outputs.append(apply(*(v.select(axis, k) if type(axis) is int else v for v, axis in pairs)))
    stacked = tuple(map(torch.stack, zip(*outputs, strict=True)))
    return stacked, (0,) * len(stacked)


class _Pull(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(request: _Request, ticket: Any, w: Any) -> Any:
        wanted = [dtype is not None for dtype in request.dtypes]
        with torch.enable_grad():
            gradients = request.pullbacks[int(ticket)](_values(w), wanted)
        pairs = zip(gradients, request.dtypes, strict=True)
        return tuple(_like(own, dtype) for own, dtype in pairs if own is not None)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *gradients: Any) -> Any:
        raise TypeError(_NO_SECOND)

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        return _one_by_one(_Pull.apply, info, axes, *arguments)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: _Call, *inputs: Any) -> Any:
        # The user's own loss may take its gradient by autograd.
        with torch.enable_grad():
            result, pullback = call.task.solve_for_gradient(list(map(_values, inputs)), True)
        call.results.append(result)
        call.pullbacks.append(pullback)
        return _answer(call.task, result), torch.tensor(len(call.pullbacks) - 1)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        call, *given = inputs
        x, ticket = output
        context.dtypes = [value.dtype if is_tensor(value) else None for value in given]
        context.is_functional = is_wrapped(x)
        # PyTorch frees a saved tensor after the backward pass, and with it all that it holds.
        holder = context if context.is_functional else ticket
        holder.pullbacks = call.pullbacks
        # With x among its inputs, a gradient that is differentiated again raises an error.
        context.save_for_backward(ticket, *[x] * context.is_functional)

    @staticmethod
    def backward(context: Any, w: Any, _: Any) -> tuple[Any, ...]:
        ticket, *answer = context.saved_tensors
        # torch.func records every backward pass, in case it is differentiated.
        if torch.is_grad_enabled() and not context.is_functional:
            raise TypeError(_NO_SECOND)
        wanted = context.needs_input_grad[1:]
        dtypes = [
            own if is_wanted else None
            for own, is_wanted in zip(context.dtypes, wanted, strict=True)
        ]
        holder = context if context.is_functional else ticket
        request = _Request(holder.pullbacks, dtypes)
        found = iter(_Pull.apply(request, ticket, w + 0 * answer[0] if answer else w))
        return None, *(next(found) if is_wanted else None for is_wanted in wanted)

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        return _one_by_one(_Solve.apply, info, axes, *arguments)


def run(task: Task) -> Result:
    if not any(map(asks_for_gradient, task.inputs)):
        result = task.solve(list(map(_values, task.inputs)))
        return replace(result, x=_answer(task, result))
    call = _Call(task)
    x = _Solve.apply(call, *task.inputs)[0]
    # Of a batch, the solve that tells the most is one that has failed.
    return replace(min(call.results, key=lambda result: result.converged), x=x)

"""A solve as a function of PyTorch's autograd. Importing this imports PyTorch."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._backends.arrays import Array
from ..._backends.tensors import asks_for_gradient, from_tensor, is_tensor
from ..._solving.result import Result
from .task import Task


def _values(value: Any) -> Any:
    # A tangent of forward differentiation must not be detached in silence.
    own = value.detach() if is_tensor(value) and value.requires_grad else value
    return from_tensor(own, "an input") if is_tensor(own) else own


def _like(array: Array, other: Any) -> Any:
    """Return `array` as a tensor, with the dtype of the `other` if that is a floating tensor."""
    tensor = torch.from_numpy(np.array(array))
    if not (is_tensor(other) and (other.is_floating_point() or other.is_complex())):
        return tensor
    return (tensor if other.is_complex() else tensor.real).to(other.dtype)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, task: Task, results: list[Result], *inputs: Any) -> Any:
        result, context.pullback = task.solve_for_gradient(list(map(_values, inputs)), True)
        results.append(result)
        context.kinds = [value.new_empty(0) if is_tensor(value) else None for value in inputs]
        return _like(result.x.astype(task.blank.dtype), inputs[0])

    @staticmethod
    def backward(context: Any, w: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise TypeError("a solve has no second derivatives, so create_graph must be False")
        gradients = context.pullback(_values(w), context.needs_input_grad[2:])
        pairs = zip(gradients, context.kinds, strict=True)
        return None, None, *(None if own is None else _like(own, kind) for own, kind in pairs)


def run(task: Task) -> Result:
    if any(map(asks_for_gradient, task.inputs)):
        results: list[Result] = []
        x = _Solve.apply(task, results, *task.inputs)
        return replace(results[0], x=x)
    result = task.solve(list(map(_values, task.inputs)))
    return replace(result, x=_like(result.x.astype(task.blank.dtype, copy=False), task.inputs[0]))

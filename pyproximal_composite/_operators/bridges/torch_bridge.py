"""The prox as a function of PyTorch's autograd. Importing this imports PyTorch."""

from typing import Any

import numpy as np
import torch

from ..._backends.arrays import Array
from ..._backends.tensors import asks_for_gradient, detached, from_tensor, is_tensor
from . import Differentiable


def _values(value: Any, name: str) -> Any:
    return from_tensor(value.detach(), name) if is_tensor(value) else value


def _like(array: Array, dtype: Any) -> Any:
    is_floating = dtype.is_floating_point or dtype.is_complex
    return torch.from_numpy(np.asarray(array)).to(dtype if is_floating else None)


class _Prox(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, operator: Differentiable, *inputs: Any) -> Any:
        y, tau, _ = inputs
        x, context.pullback = operator._prox_and_pullback(
            _values(y, "y"), _values(tau, "tau"), True
        )
        context.dtypes = [getattr(value, "dtype", None) for value in inputs]
        return _like(x, y.dtype)

    @staticmethod
    def backward(context: Any, w: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise TypeError("the prox has no second derivatives, so create_graph must be False")
        gradients = context.pullback(_values(w, "the gradient"), context.needs_input_grad[1:])
        pairs = zip(gradients, context.dtypes, strict=True)
        return None, *(None if own is None else _like(own, dtype) for own, dtype in pairs)


def prox(operator: Differentiable, y: Any, tau: Any) -> Any:
    inputs = y, tau, operator._learnt_weight()
    if any(map(asks_for_gradient, inputs)):
        return _Prox.apply(operator, *inputs)
    # A tangent of forward differentiation must not be detached in silence.
    y, tau = (detached(v) if getattr(v, "requires_grad", False) else v for v in (y, tau))
    return _like(operator.prox(from_tensor(y, "y"), tau), y.dtype)

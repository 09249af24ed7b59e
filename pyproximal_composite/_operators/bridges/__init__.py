"""The prox under PyTorch's and JAX's differentiation. Each bridge is imported when it is needed."""

from typing import Any, Protocol

import numpy as np

from ..._backends.arrays import Array
from ..._backends.layout import UserArray
from ..._backends.tensors import detached, is_tensor, is_traced
from ..._reading.inputs import as_array


class Pullback(Protocol):
    def __call__(self, w: Array, wanted: tuple[bool, ...]) -> list[Array | None]:
        """Return the `wanted` gradients of ``Re <w, x>``: in y, in tau and in the weight."""


class Differentiable(Protocol):
    def prox(self, y: Any, tau: Any) -> UserArray: ...

    def _check_shapes(self, y: Array, tau: Any) -> None: ...

    def _learnt_weight(self) -> object: ...

    def _prox_and_pullback(self, y: Array, tau: Any, is_call: bool) -> tuple[Array, Pullback]: ...


def needs_bridge(y: object, tau: object) -> bool:
    return is_tensor(y) or is_traced(y) or is_traced(tau)


def bridged_prox(operator: Differentiable, y: object, tau: object) -> UserArray:
    if is_tensor(y):
        from . import torch_bridge

        return torch_bridge.prox(operator, y, tau)
    from . import jax_bridge

    return jax_bridge.prox(operator, y, tau)


def bridged_proxdual(operator: Differentiable, y: Any, tau: Any) -> UserArray:
    """Apply Moreau's identity in the user's own library, which then knows its derivative."""
    # The library would broadcast by its own rules, which need not be those of `prox`.
    if np.shape(tau) not in ((), tuple(y.shape)):
        raise ValueError(
            "for a tensor or a traced array, proxdual needs one tau, or one of y's shape"
        )
    if not is_traced(tau) and not np.isfinite(as_array(detached(tau), "tau")).all():
        raise ValueError("proxdual needs a finite tau")
    tau = y.new_tensor(tau) if is_tensor(y) and isinstance(tau, np.ndarray) else tau
    return y - tau * bridged_prox(operator, y / tau, 1 / tau)

"""Solves under PyTorch's and JAX's differentiation. Each bridge is imported when it is needed."""

from typing import Any

import numpy as np

from ..._backends.tensors import asks_for_gradient, in_library_of, is_tensor, is_traced, value_of
from ..._reading.inputs import as_array
from ..._solving.result import Result
from .task import Pullback, Task

__all__ = ["Pullback", "Task", "bridged", "by_moreau", "needs_bridge"]


def needs_bridge(y: object, tau: object) -> bool:
    return is_tensor(y) or is_traced(y) or asks_for_gradient(tau)


def bridged(task: Task) -> Result:
    """Run the task in the library of its inputs. The result's ``x`` belongs to that library."""
    if not any(map(is_traced, task.inputs)):
        from . import torch_bridge

        return torch_bridge.run(task)
    if any(map(is_tensor, task.inputs)):
        raise TypeError("one call cannot take both PyTorch tensors and traced JAX arrays")
    from . import jax_bridge

    return jax_bridge.run(task)


def by_moreau(operator: Any, y: Any, tau: Any) -> Any:
    """Return `proxdual` by Moreau's identity in the user's own library, which can derive that."""
    # The library would broadcast by its own rules, which need not be those of `prox`.
    if np.shape(tau) not in ((), np.shape(y)):
        raise ValueError(
            "for a tensor or a traced array, proxdual needs one tau, or one of y's shape"
        )
    step = as_array(value_of(tau), "tau")
    if not (np.isfinite(step).all() and step.min() > 0):
        raise ValueError("proxdual needs a finite tau, which must be positive")
    y = in_library_of(tau, y)
    tau = y.new_tensor(tau) if is_tensor(y) and isinstance(tau, np.ndarray) else tau
    x = operator.prox(y / tau, 1 / tau)
    return in_library_of(x, y) - in_library_of(x, tau) * x

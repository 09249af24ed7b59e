"""Telling the arrays of PyTorch and JAX that carry derivatives, without importing either."""

import sys
from typing import Any

from .arrays import Array


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def is_traced(value: object) -> bool:
    """Say whether `value` stands for a JAX array inside ``jit``, ``grad`` or ``vmap``."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def asks_for_gradient(value: Any) -> bool:
    """Say whether PyTorch would now record what is computed from `value`."""
    return is_tensor(value) and value.requires_grad and sys.modules["torch"].is_grad_enabled()


def detached(value: Any) -> Any:
    return value.detach() if is_tensor(value) else value


def no_gradient(name: str) -> TypeError:
    return TypeError(
        f"{name} requires a gradient, which this call does not give. Gradients flow through prox, "
        "to y, to tau and to the sigma of a TotalVariation that is not nested. Detach it otherwise"
    )


def from_tensor(tensor: Any, name: str) -> Array:
    """Return the entries of a tensor that needs no gradient. They may share its memory."""
    torch = sys.modules["torch"]
    if tensor.requires_grad or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        raise no_gradient(name)
    if tensor.device.type != "cpu" or tensor.layout is not torch.strided:
        raise TypeError(f"{name} must be a dense tensor on the CPU")
    # NumPy has no such type.
    tensor = tensor.float() if tensor.dtype is torch.bfloat16 else tensor
    array: Array = tensor.resolve_conj().resolve_neg().numpy()
    return array

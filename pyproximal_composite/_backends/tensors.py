"""Telling the arrays of PyTorch and JAX that carry derivatives, without importing either."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .arrays import Array

F = TypeVar("F", bound=Callable[..., Any])


class _Binding(NamedTuple):
    """The state of a solve inside a bridge."""

    #: The NumPy values of the parameters that the bridge knows, by their id.
    values: Mapping[int, Array]
    #: Whether gradients are recorded around it. PyTorch itself says no inside a bridge.
    is_recorded: bool


_OUTSIDE = _Binding({}, is_recorded=False)
_binding = ContextVar("binding", default=_OUTSIDE)


class GradientError(TypeError):
    """A value asks for a gradient that the call does not give. It takes that value's name."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} requires a gradient or is traced, which this call does not allow. "
            "Gradients flow through prox and minimize: to y and tau, to the weight of a multiple "
            "w * P, to the sigma of a TotalVariation, and to the offset b, so give data d as "
            "CompositeProx(L2(), A, b=-d). Detach anything else, or build it outside jit, grad "
            "and vmap"
        )


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def is_traced(value: object) -> bool:
    """Say whether `value` stands for a JAX array inside ``jit``, ``grad`` or ``vmap``."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def is_wrapped(value: Any) -> bool:
    """Say whether `value` is a tensor inside ``torch.func``, which does not show its entries."""
    if not is_tensor(value) or value.layout is not sys.modules["torch"].strided:
        return False
    try:
        value.untyped_storage()
    except NotImplementedError:
        return True
    return False


def is_learnt(value: Any) -> bool:
    """Say whether a gradient may flow to `value`, now or once PyTorch records again."""
    return is_traced(value) or (is_tensor(value) and (value.requires_grad or is_wrapped(value)))


def asks_for_gradient(value: Any) -> bool:
    """Say whether a result that depends on `value` must carry a gradient that no bridge gives."""
    if not is_learnt(value) or id(value) in (state := _binding.get()).values:
        return False
    is_hidden = is_traced(value) or is_wrapped(value)
    return state.is_recorded or is_hidden or sys.modules["torch"].is_grad_enabled()


def refuse_inside_bridge() -> None:
    """Raise if the user's own code, called by a bridge, asks for a gradient that would be lost."""
    if _binding.get().is_recorded:
        raise GradientError("a parameter inside a prox of your own")


@contextmanager
def binding(
    parameters: Sequence[object], values: Sequence[Array], is_recorded: bool
) -> Iterator[None]:
    """Let each of the `parameters` be read as its value."""
    if parameters:
        refuse_inside_bridge()
    token = _binding.set(_Binding(dict(zip(map(id, parameters), values, strict=True)), is_recorded))
    try:
        yield
    finally:
        _binding.reset(token)


def value_of(parameter: Any) -> Any:
    """Return what is read in place of a parameter. Ones stand in for a tracer's unknown values."""
    if (value := _binding.get().values.get(id(parameter))) is not None:
        return value
    if is_traced(parameter):
        return np.ones(parameter.shape, parameter.dtype)
    own = detached(parameter) if is_learnt(parameter) else parameter
    if is_wrapped(own):
        if own.is_complex():
            return np.ones(own.shape, np.complex64 if own.element_size() <= 8 else complex)
        return np.ones(own.shape, np.float32 if own.element_size() <= 4 else float)
    return own


def untraced() -> AbstractContextManager[object]:
    """Return a context in which JAX computes at once, even inside ``jit``."""
    jax = sys.modules.get("jax")
    return nullcontext() if jax is None else jax.ensure_compile_time_eval()


def detached(value: Any) -> Any:
    return value.detach() if is_tensor(value) else value


def in_library_of(other: object, value: Any) -> Any:
    """Return a NumPy array as a tensor if the `other` is one, so that the two can be combined."""
    if not (is_tensor(other) and isinstance(value, np.ndarray)):
        return value
    return sys.modules["torch"].tensor(value)


def from_tensor(tensor: Any, name: str) -> Array:
    """Return the entries of a tensor that needs no gradient. They may share its memory."""
    torch = sys.modules["torch"]
    if is_learnt(tensor) or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        raise GradientError(name)
    if tensor.device.type != "cpu" or tensor.layout is not torch.strided:
        raise TypeError(f"{name} must be a dense tensor on the CPU")
    # NumPy has no such type.
    tensor = tensor.float() if tensor.dtype is torch.bfloat16 else tensor
    if tensor.is_conj() or tensor.is_neg():
        tensor = tensor.resolve_conj().resolve_neg()
    # Unlike the tensor's own conversion, this works inside torch.func.grad.
    array = np.from_dlpack(tensor)
    # The user may change the tensor in place before the backward pass.
    return array.copy() if _binding.get().is_recorded else array


def uncompiled(method: F) -> F:
    """Keep ``torch.compile`` out of a method. It would run NumPy's functions on tensors."""
    disabled: list[F] = []

    @wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        # PyTorch imports its compiler late, and slowly.
        if "torch._dynamo" not in sys.modules:
            return method(*arguments, **options)
        if not disabled:
            disabled.append(sys.modules["torch"].compiler.disable(method))
        return disabled[0](*arguments, **options)

    return cast(F, call)

"""A solve inside ``jit``, ``grad`` and ``vmap``, as a callback. Importing this imports JAX."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from ..._backends.arrays import Array, is_complex
from ..._backends.tensors import is_traced
from ..._reading.inputs import as_array
from ..._solving.result import Result
from .task import Pullback, Task

#: A solve stays on for so many further ones, unless a backward pass is waiting for it. One that
#: is needed after that is solved again.
_RECENT = 4
#: JAX may run callbacks side by side, but an operator serves one thread at a time.
_lock = threading.RLock()


class _Callbacks:
    """They take the inputs that are traced, and return ``x``, `converged` and `niter`.

    JAX passes only arrays from the forward pass to the backward one, and drops any callback whose
    output is not used. So a solve is kept under a ticket. Only `reserve` keeps it for long, and
    that is dropped together with the backward pass, which alone uses its output.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._is_traced = list(map(is_traced, task.inputs))
        self._fixed = [np.asarray(v) if _is_concrete(v) else v for v in task.inputs]
        # The solver takes no bfloat16, so its blank is wider.
        first = task.inputs[0]
        is_narrow = getattr(first, "dtype", None) == jnp.bfloat16
        self._dtype = jax.dtypes.canonicalize_dtype((first if is_narrow else task.blank).dtype)
        self._tickets = itertools.count()
        self._recent: OrderedDict[int, Pullback] = OrderedDict()
        self._reserved: dict[int, Pullback] = {}
        self.last: Result | None = None
        kinds = (task.blank.shape, self._dtype), ((), bool), ((), np.int32)
        self.kinds = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)

    def _values(self, traced: tuple[Any, ...]) -> list[Any]:
        """Return the value of each input."""
        given = map(np.asarray, traced)
        pairs = zip(self._is_traced, self._fixed, strict=True)
        return [next(given) if is_given else fixed for is_given, fixed in pairs]

    def _outputs(self, result: Result) -> tuple[Array, ...]:
        self.last = result
        x = np.asarray(result.x, self._dtype)
        return x, np.array(result.converged), np.array(result.niter, np.int32)

    def _keep_briefly(self, ticket: int, pullback: Pullback) -> None:
        self._recent[ticket] = pullback
        if len(self._recent) > _RECENT:
            self._recent.popitem(last=False)

    def value(self, *traced: Any) -> tuple[Array, ...]:
        with _lock:
            return self._outputs(self._task.solve(self._values(traced)))

    def forward(self, *traced: Any) -> tuple[tuple[Array, ...], Array]:
        with _lock:
            result, pullback = self._task.solve_for_gradient(self._values(traced), True)
            ticket = next(self._tickets) % 2**31
            self._keep_briefly(ticket, pullback)
            return self._outputs(result), np.array(ticket, np.int32)

    def reserve(self, ticket: Any) -> Array:
        with _lock:
            if pullback := self._recent.pop(int(ticket), None):
                self._reserved[int(ticket)] = pullback
        return np.asarray(ticket)

    def backward(self, ticket: Any, w: Any, *traced: Any) -> tuple[Array, ...]:
        with _lock:
            pullback = self._reserved.pop(int(ticket), None) or self._recent.pop(int(ticket), None)
            pullback = pullback or self._task.solve_for_gradient(self._values(traced), False)[1]
            self._keep_briefly(int(ticket), pullback)
            # JAX's cotangents are the conjugates of gradients.
            found = pullback(as_array(np.asarray(w), "the gradient").conj(), self._is_traced)
        gradients = (gradient for gradient in found if gradient is not None)
        return tuple(
            np.asarray(gradient.conj() if is_complex(like) else gradient.real, like.dtype)
            for gradient, like in zip(gradients, traced, strict=True)
        )


def _is_concrete(value: object) -> bool:
    return isinstance(value, jax.Array) and not is_traced(value)


def _floating(array: Any) -> Any:
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _call(callback: Callable[..., Any], kinds: Any, *inputs: Any) -> Any:
    """Run `callback` on the values of the `inputs`. Its outputs have these `kinds`.

    ``pure_callback`` copies a large input on one of JAX's worker threads. That never ends if the
    callbacks hold them all, as one does on a single core. A buffer is read without them.
    """
    is_one_cpu = [device.platform for device in jax.devices()] == ["cpu"]
    if not (is_one_cpu and find_spec("jax.experimental.buffer_callback")):
        return jax.pure_callback(callback, kinds, *inputs, vmap_method="sequential")
    from jax.experimental.buffer_callback import buffer_callback

    def fill(_: object, outputs: Any, *buffers: Any) -> None:
        # The buffers last only for this call, so they are copied.
        values = callback(*(np.asarray(buffer).copy() for buffer in buffers))
        for output, value in zip(jax.tree.leaves(outputs), jax.tree.leaves(values), strict=True):
            np.asarray(output)[...] = value

    return buffer_callback(fill, kinds, vmap_method="sequential")(*inputs)


def run(task: Task) -> Result:
    callbacks = _Callbacks(task)
    inputs = [_floating(value) for value in task.inputs if is_traced(value)]
    input_kinds = tuple(jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs)
    ticket_kind = jax.ShapeDtypeStruct((), np.int32)

    def solve_and_reserve(*traced: Any) -> Any:
        outputs, ticket = _call(callbacks.forward, (callbacks.kinds, ticket_kind), *traced)
        return outputs, _call(callbacks.reserve, ticket_kind, ticket)

    def forward(*traced: Any) -> Any:
        # Each member of a batch must be reserved before the next is solved.
        outputs, ticket = sequential_vmap(solve_and_reserve)(*traced)
        return outputs, (ticket, traced)

    def backward(saved: Any, cotangents: Any) -> Any:
        ticket, traced = saved
        return _call(callbacks.backward, input_kinds, ticket, cotangents[0], *traced)

    function = jax.custom_vjp(lambda *traced: _call(callbacks.value, callbacks.kinds, *traced))
    function.defvjp(forward, backward)
    x, converged, niter = function(*inputs)
    if is_traced(niter):
        # The solve has yet to run.
        unknown = cast(Any, None)
        return Result(x, unknown, converged, unknown, niter, unknown, unknown, unknown)
    niter.block_until_ready()
    assert callbacks.last is not None
    return replace(callbacks.last, x=x)

"""A solve inside ``jit``, ``grad`` and ``vmap``, as a callback. Importing this imports JAX."""

import threading
from collections import OrderedDict
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.arrays import Array, is_complex
from ..._backends.tensors import is_traced
from ..._solving.result import Result
from .task import Pullback, Task

#: JAX passes only arrays from the forward pass to the backward one. So each solve waits here,
#: under its inputs. This many stay on after their first use, and any other is solved again.
_REUSED = 8
#: JAX may run callbacks side by side, but an operator serves one thread at a time.
_lock = threading.RLock()


class _Callbacks:
    """They take the inputs that are traced, and return ``x``, `converged` and `niter`."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._is_traced = list(map(is_traced, task.inputs))
        self._fixed = [np.asarray(v) if _is_concrete(v) else v for v in task.inputs]
        self._dtype = jax.dtypes.canonicalize_dtype(task.blank.dtype)
        self._waiting: dict[bytes, Pullback] = {}
        self._used: OrderedDict[bytes, Pullback] = OrderedDict()
        #: The last result, without its arrays.
        self.last: Result | None = None
        kinds = (task.blank.shape, self._dtype), ((), bool), ((), np.int32)
        self.kinds = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)

    def _values(self, traced: tuple[Any, ...]) -> tuple[list[Any], bytes]:
        """Return the value of each input, and a key to them."""
        arrays = [np.asarray(value) for value in traced]
        given = iter(arrays)
        pairs = zip(self._is_traced, self._fixed, strict=True)
        values = [next(given) if is_given else fixed for is_given, fixed in pairs]
        return values, b"".join(array.tobytes() for array in arrays)

    def _outputs(self, result: Result) -> tuple[Array, ...]:
        self.last = result
        x = np.asarray(result.x, self._dtype)
        return x, np.array(result.converged), np.array(result.niter, np.int32)

    def value(self, *traced: Any) -> tuple[Array, ...]:
        with _lock:
            return self._outputs(self._task.solve(self._values(traced)[0]))

    def forward(self, *traced: Any) -> tuple[Array, ...]:
        values, key = self._values(traced)
        with _lock:
            result, self._waiting[key] = self._task.solve_for_gradient(values, True)
            return self._outputs(result)

    def backward(self, w: Any, *traced: Any) -> tuple[Array, ...]:
        values, key = self._values(traced)
        with _lock:
            pullback = self._waiting.pop(key, None) or self._used.pop(key, None)
            pullback = pullback or self._task.solve_for_gradient(values, False)[1]
            self._used[key] = pullback
            if len(self._used) > _REUSED:
                self._used.popitem(last=False)
            # JAX's cotangents are the conjugates of gradients.
            found = pullback(np.conj(w), self._is_traced)
        gradients = (gradient for gradient in found if gradient is not None)
        return tuple(
            np.asarray(gradient.conj() if is_complex(like) else gradient.real, like.dtype)
            for gradient, like in zip(gradients, traced, strict=True)
        )


def _is_concrete(value: object) -> bool:
    return isinstance(value, jax.Array) and not is_traced(value)


def _floating(array: Any) -> Any:
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def run(task: Task) -> Result:
    callbacks = _Callbacks(task)
    inputs = [_floating(value) for value in task.inputs if is_traced(value)]
    input_kinds = tuple(jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs)
    call = partial(jax.pure_callback, vmap_method="sequential")

    def forward(*traced: Any) -> Any:
        return call(callbacks.forward, callbacks.kinds, *traced), traced

    def backward(traced: Any, cotangents: Any) -> Any:
        return call(callbacks.backward, input_kinds, cotangents[0], *traced)

    function = jax.custom_vjp(lambda *traced: call(callbacks.value, callbacks.kinds, *traced))
    function.defvjp(forward, backward)
    x, converged, niter = function(*inputs)
    if is_traced(niter):
        # The solve has yet to run.
        unknown = cast(Any, None)
        return Result(x, unknown, converged, unknown, niter, unknown, unknown, unknown)
    niter.block_until_ready()
    assert callbacks.last is not None
    return replace(callbacks.last, x=x)

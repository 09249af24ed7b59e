"""The prox inside ``jit``, ``grad`` and ``vmap``, as a callback. Importing this imports JAX."""

import threading
from collections import OrderedDict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.arrays import Array
from ..._backends.tensors import is_traced
from . import Differentiable, Pullback

#: JAX passes only arrays from the forward pass to the backward one. So each solve waits here,
#: under its inputs. This many stay on after their first use, and any other is solved again.
_REUSED = 8
#: JAX may run callbacks side by side, but an operator serves one thread at a time.
_lock = threading.RLock()


class _Callbacks:
    def __init__(self, operator: Differentiable, step: object) -> None:
        self._operator = operator
        #: The user's `tau`, unless it is traced.
        self._step = step
        self._waiting: dict[bytes, Pullback] = {}
        self._used: OrderedDict[bytes, Pullback] = OrderedDict()

    def _inputs(self, y: Any, tau: Any) -> tuple[Array, object, bytes]:
        y, tau = np.asarray(y), np.asarray(tau)
        return y, tau if self._step is None else self._step, y.tobytes() + tau.tobytes()

    def value(self, y: Any, tau: Any) -> Array:
        with _lock:
            return np.asarray(self._operator.prox(*self._inputs(y, tau)[:2]))

    def forward(self, y: Any, tau: Any) -> Array:
        y, step, key = self._inputs(y, tau)
        with _lock:
            x, self._waiting[key] = self._operator._prox_and_pullback(y, step, True)
        return x.astype(y.dtype)

    def backward(self, y: Any, tau: Any, w: Any) -> tuple[Array, Array]:
        y, step, key = self._inputs(y, tau)
        with _lock:
            pullback = self._waiting.pop(key, None) or self._used.pop(key, None)
            pullback = pullback or self._operator._prox_and_pullback(y, step, False)[1]
            self._used[key] = pullback
            if len(self._used) > _REUSED:
                self._used.popitem(last=False)
            # JAX's cotangents are the conjugates of gradients.
            in_y, in_tau, _ = pullback(np.conj(w), (True, self._step is None, False))
        assert in_y is not None
        return in_y.conj().astype(y.dtype), np.asarray(0 if in_tau is None else in_tau, tau.dtype)


def _floating(value: Any) -> Any:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def prox(operator: Differentiable, y: Any, tau: Any) -> Any:
    if np.ma.is_masked(y):
        raise TypeError("y is a masked array, whose mask JAX would drop; set tau to inf there")
    y = _floating(y)
    callbacks = _Callbacks(operator, None if is_traced(tau) else tau)
    # An error inside a callback would come late, and wrapped.
    operator._check_shapes(
        np.zeros(y.shape, y.dtype), np.ones(tau.shape) if is_traced(tau) else tau
    )
    call = partial(jax.pure_callback, vmap_method="sequential")

    def kind_of(array: Any) -> Any:
        return jax.ShapeDtypeStruct(array.shape, array.dtype)

    def forward(y: Any, tau: Any) -> Any:
        return call(callbacks.forward, kind_of(y), y, tau), (y, tau)

    def backward(inputs: Any, w: Any) -> Any:
        return call(callbacks.backward, tuple(map(kind_of, inputs)), *inputs, w)

    function = jax.custom_vjp(lambda y, tau: call(callbacks.value, kind_of(y), y, tau))
    function.defvjp(forward, backward)
    return function(y, _floating(tau if is_traced(tau) else 1.0))

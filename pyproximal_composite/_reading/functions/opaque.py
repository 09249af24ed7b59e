"""Reading a function that is known only by the user's own prox."""

from __future__ import annotations

import pyproximal as pp

from ..._backends.arrays import Array
from ..._model.functions.opaque import Opaque, Prox
from ..classes import is_instance


def inherits(f: object, base: type, method: str) -> bool:
    """Say whether `f` takes this method from `base`."""
    own = method in getattr(f, "__dict__", ())
    return not own and getattr(type(f), method, None) is getattr(base, method)


def _held_at(f: pp.L1, prox: Prox, step: int) -> Prox:
    """Keep `prox` at one step of its schedule, which PyProximal would advance at every call."""

    def held(a: Array, t: float) -> Array:
        before = f.count
        f.count = step - 1
        try:
            return prox(a, t)
        finally:
            f.count = before

    return held


def read_opaque(f: pp.ProxOperator, label: str, schedule_step: int | None) -> Opaque:
    def through_dual(a: Array, t: float) -> Array:
        dual: Array = f.proxdual(a / t, 1 / t)
        return a - t * dual.reshape(a.shape)

    own_prox, own_dual = (
        hasattr(f, name) and not inherits(f, pp.ProxOperator, name) for name in ("prox", "proxdual")
    )
    if not (own_prox or own_dual):
        raise TypeError(f"{label} defines neither prox nor proxdual")
    prox: Prox = f.prox if own_prox else through_dual
    if schedule_step is not None:
        prox = _held_at(f, prox, schedule_step)
    valued = callable(f) and not inherits(f, pp.ProxOperator, "__call__")
    opaque = Opaque(prox, f if valued else None, label, getattr(f, "exact_prox", False) is True)
    opaque.real_only = is_instance(f, "Box", "HalfSpace")
    return opaque

"""Reading a function that is known only by the user's own prox, or value and gradient."""

from __future__ import annotations

import pyproximal as pp

from ..._backends.arrays import Array
from ..._model.functions.opaque import Opaque, Prox
from ..._model.functions.smooth import Oracle, Smooth
from ..._model.memo import Memo
from ..classes import is_instance
from ..watch import Watch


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


def has_own(f: object, *methods: str) -> bool:
    """Say whether `f` defines one of these methods, in place of PyProximal's default."""
    return any(hasattr(f, name) and not inherits(f, pp.ProxOperator, name) for name in methods)


def read_smooth(f: pp.ProxOperator, label: str, size: int, memo: Memo, watch: Watch) -> Smooth:
    """Read a function without a prox. What the last reading found is kept, if it still holds."""
    if not has_own(f, "grad"):
        raise TypeError(f"{label} defines neither prox nor proxdual, and no grad")
    if not has_own(f, "__call__"):
        raise TypeError(
            f"{label} has no prox, so it needs a value beside its grad: define __call__"
        )
    slot = label, size

    def kept() -> Smooth:
        return memo.get(slot, f.grad, lambda: Smooth(Oracle(f, f.grad, label), size))

    if kept().has_changed:
        memo.drop(slot)
    smooth = kept()
    watch.members(smooth, "fingerprint")
    return smooth


def read_opaque(f: pp.ProxOperator, label: str, schedule_step: int | None) -> Opaque:
    def through_dual(a: Array, t: float) -> Array:
        dual: Array = f.proxdual(a / t, 1 / t)
        return a - t * dual.reshape(a.shape)

    prox: Prox = f.prox if has_own(f, "prox") else through_dual
    if schedule_step is not None:
        prox = _held_at(f, prox, schedule_step)
    valued = has_own(f, "__call__")
    opaque = Opaque(prox, f if valued else None, label, getattr(f, "exact_prox", False) is True)
    opaque.real_only = is_instance(f, "Box", "HalfSpace")
    return opaque

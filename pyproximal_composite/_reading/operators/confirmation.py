"""Comparing what was read from an operator with what the operator does.

A product of a large operator can cost more time and memory than the solve. So we first build a
copy with the public constructor. If the two hold the same state, a small operator of that class
can answer for them. Any other instance is multiplied at its full size.
"""

from collections.abc import Callable

import numpy as np
from pylops import LinearOperator

from ..._backends.arrays import Array, VectorMap, epsilon, is_complex
from ..._model.linear.taps import Shifts
from ..state import same_state

#: Two ways to compute a product may differ by this many roundings of its largest entry.
_ROUNDINGS = 32
#: What PyLops lets its users assign to any operator, and copies from one operator to another.
_LABELS = ("dims", "dimsd", "name", "forceflat", "clinear", "explicit")


def probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, size)


def agree(ours: Array, theirs: Array, declared: np.dtype[np.generic]) -> bool:
    """Compare products. PyLops rounds to the `declared` dtype, and may drop the imaginary part."""
    if ours.shape != theirs.shape:
        return False
    precision = max(epsilon(t) for t in (ours.dtype, theirs.dtype, declared) if t.kind in "fc")
    error = np.abs((ours if is_complex(theirs) else ours.real) - theirs).max()
    return bool(error <= _ROUNDINGS * precision * np.abs(ours).max())


def matches(product: VectorMap, op: LinearOperator) -> bool:
    """Say whether `product` is that of `op`, on a random vector."""
    x = probe(op.shape[1])
    return agree(product(x), np.array(op.matvec(x.copy())).ravel(), np.dtype(op.dtype))


def is_unmodified(op: LinearOperator, rebuild: Callable[[LinearOperator], LinearOperator]) -> bool:
    """Say whether `op` holds just what `rebuild` puts into a new operator."""
    try:
        rebuilt_copy = rebuild(op)
        # Asking for the shape comes first, because pylops-mpi stores it only then.
        if rebuilt_copy.shape == op.shape and same_state(op, rebuilt_copy):
            return True
        for name in _LABELS:
            if getattr(rebuilt_copy, name) != getattr(op, name):
                setattr(rebuilt_copy, name, getattr(op, name))
        return same_state(op, rebuilt_copy)
    except Exception:
        return False


def has_shifts(op: LinearOperator, shifts: Shifts, declared: np.dtype[np.generic]) -> bool:
    """Say whether both products of `op` are those of `shifts`, on the borders as well."""
    x = probe(op.shape[1])
    if any(map(is_complex, shifts.taps.values())):
        x = x + 1j * x[::-1]
    pairs = (shifts.apply, op.matvec), (shifts.adjoint().apply, op.rmatvec)
    return all(agree(ours(x), np.ravel(theirs(x.copy())), declared) for ours, theirs in pairs)

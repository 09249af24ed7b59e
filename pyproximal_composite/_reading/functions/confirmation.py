"""Comparing what a reader makes of a class with that class's own prox."""

from collections.abc import Callable

import numpy as np
import pyproximal as pp

from ..._backends.arrays import Array
from ..._model.model import Piece
from ..state import once
from .examples import EXAMPLES, POINT, STEP

#: PyProximal's iterative proxes are this accurate on the examples.
_TOLERANCE = 1e-6
_MOST_SWEEPS = 300
#: Classes whose own prox needs a compiler, a GPU or other ranks, and the class that each restates.
VARIANTS: dict[type, type] = {}


def _prox(pieces: list[Piece]) -> Array:
    """Return the prox of the sum of `pieces`, by ascent in one dual at a time."""
    matrices = [p.operator.dense() if p.operator else np.eye(POINT.size) for p in pieces]
    steps = [STEP * float(np.linalg.norm(K, 2)) ** 2 for K in matrices]
    x = POINT
    duals = [np.zeros(len(K)) for K in matrices]
    for _ in range(_MOST_SWEEPS):
        moved = 0.0
        for k, (piece, K, t) in enumerate(zip(pieces, matrices, steps, strict=True)):
            c = K @ x
            change = (c - piece.function.prox(c + t * duals[k], t)) / t
            x = x - STEP * (K.T @ change)
            duals[k] = duals[k] + change
            moved += float(np.abs(change).max())
        if moved < _TOLERANCE / 100:
            break
    return x


def is_confirmed(cls: type, read: Callable[[pp.ProxOperator], list[Piece]]) -> bool:
    """Say whether `read` finds, in the examples of `cls`, the function whose prox they compute."""
    if cls in VARIANTS:
        # We cannot run its prox, so we ask that it be the one that its library wrote.
        shipped = getattr(getattr(cls, "prox", None), "__module__", None) or ""
        if shipped.partition(".")[0] not in ("pyproximal", "pylops_mpi"):
            return False
        cls = VARIANTS[cls]

    def agrees(f: pp.ProxOperator) -> bool:
        ours = _prox(read(f))
        return bool(np.abs(ours - f.prox(POINT.copy(), STEP)).max() <= _TOLERANCE)

    return bool(once(cls, None, lambda: all(agrees(build()) for build in EXAMPLES[cls])))

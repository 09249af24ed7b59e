"""The inclusion ``v in M(q - K v)`` for a monotone ``K``, to which each step comes down."""

import math
from typing import Protocol

import numpy as np
import pylops

from .._backends.arrays import Array, VectorMap
from .._model.functions.opaque import Prox
from .._operators.composite import CompositeProx
from .._reading.accepted import FunctionLike
from .._reading.functions.reader import Reader
from .._solving.mixing import Mixer
from .parts import norm
from .pieces import Pieces, graph_of
from .splitting import Resolved, find_zero

#: An iteration aims at the first relative residual. A rough resolvent gets by with the second.
_AIM = 1e-12
_ENOUGH = 1e-7
_MOST_ITERATIONS = 5000
_FEW_ITERATIONS = 60
_PATIENCE = 30


class NotMonotone(ValueError):
    pass


class Inclusion(Protocol):
    def solve(self, q: Array) -> Array | None:
        """Return a vector that begins with ``v``, or None if no solution was found."""


class _Reflections:
    """Douglas-Rachford splitting between ``M`` and a small matrix, with Anderson mixing."""

    def __init__(self, resolvent: Prox, K: Array, last: Inclusion | None, cap: int) -> None:
        values = np.linalg.svd(K, compute_uv=False)
        values = values[values > 1e-6 * values[0]]
        self._step = 1 / math.sqrt(values[0] * values[-1]) if values.size else 1.0
        self._resolvent = resolvent
        self._K = K
        self._cap = cap
        self._inverse = np.linalg.inv(np.eye(len(K)) + self._step * K)
        self._v: Array = last._v if isinstance(last, _Reflections) else np.zeros(len(K))

    def solve(self, q: Array) -> Array | None:
        step = self._step
        mixer = Mixer()
        best = (math.inf, self._v)
        found_at = 0
        z = self._v + step * (q - self._K @ self._v)
        for done in range(self._cap):
            y = self._resolvent(z / step, 1 / step)
            v = z - step * y
            Kv = self._K @ v
            error = norm(q - Kv - y) / (norm(q) + norm(y) + norm(Kv) or 1.0)
            if error < best[0] / 2:
                best = (error, v)
                found_at = done
            if not error > _AIM or (best[0] < _ENOUGH and done > found_at + _PATIENCE):
                break
            z = mixer(z, z + self._inverse @ (2 * v - z + step * q) - v)
        if error <= _AIM or best[0] < _ENOUGH:
            self._v = v if error <= _AIM else best[1]
            return self._v
        return None


class _ByProducts:
    def __init__(self, resolvent: Prox, K: VectorMap, size: int, last: Inclusion | None) -> None:
        self._resolvent = resolvent
        self._K = K
        self._v: Array = last._v if isinstance(last, _ByProducts) else np.zeros(size)

    def _inverse(self, a: Array, step: float) -> Resolved:
        y = self._resolvent(a / step, 1 / step).copy()
        return Resolved(a - step * y, y)

    def solve(self, q: Array) -> Array | None:
        rtol = 100 * _AIM
        zero = find_zero(
            lambda v: self._K(v) - q, self._inverse, self._v, rtol, _MOST_ITERATIONS, rtol * norm(q)
        )
        if not (zero.converged or zero.residual < _ENOUGH * norm(q)):
            return None
        self._v = zero.last.x
        return self._v


class Feedback:
    """The operator ``M``, as it is now."""

    def __init__(self, M: FunctionLike, size: int) -> None:
        reader = Reader()
        self._size = size
        self._graph = None
        piece, *others = reader.read(M, size, "M")
        if any(found.auxiliary for found in (piece, *others)):
            # Auxiliary unknowns converge too slowly for the tolerance below.
            reader.flattens = False
            piece, *others = reader.read(M, size, "M")
        if others or piece.operator is not None:
            nested = CompositeProx(M, pylops.Identity(size), rtol=1e-9)
            self._resolvent: Prox = lambda a, t: nested.solve(a, t).x
        else:
            self._resolvent = piece.function.prox
            self._graph = graph_of(piece.function, size)
        #: Whether `M` may change from one step to the next, as a schedule of weights does.
        self.changing = reader.has_schedule

    def by_matrix(
        self,
        K: Array,
        terms: Array,
        slack: float,
        last: Inclusion | None = None,
        patient: bool = True,
    ) -> Inclusion:
        """Raises `NotMonotone` unless ``K`` is monotone, within the part `slack` of its `terms`."""
        # Each entry has its own unit, so that a large one cannot hide a fault in a small one.
        units = np.where(
            terms.diagonal() > 0, terms.diagonal(), terms.max(axis=0) + terms.max(axis=1)
        )
        roots = np.sqrt(np.where(units > 0, units, 1.0))
        least = float(np.linalg.eigvalsh((K + K.T) / (2 * np.outer(roots, roots)))[0])
        if least < -slack:
            raise NotMonotone("its symmetric part has a negative eigenvalue")
        if self._graph is None:
            return _Reflections(
                self._resolvent, K, last, _MOST_ITERATIONS if patient else _FEW_ITERATIONS
            )
        return Pieces(
            self._graph, K, max(-least, 0.0) * units, last if isinstance(last, Pieces) else None
        )

    def by_products(self, K: VectorMap, last: Inclusion | None = None) -> Inclusion:
        return _ByProducts(self._resolvent, K, self._size, last)

"""The inclusion ``v in M(q - K v)`` for an ``M`` whose graph is piecewise linear in each entry.

Each entry's graph has three pieces, each of them ``(y, v) = corner + s * direction`` for ``s`` in a
range. While the pattern of pieces lasts, the solution is an affine function of ``q``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, assert_never

import numpy as np

from .._backends.arrays import Array, Values
from .._model.functions.base import Function
from .._model.functions.parts import Part, PenaltyKind

#: This part of each row of ``K`` is added to its diagonal in the search, which makes it regular.
_RIDGE = 1e-10
#: A margin may be negative by this part of its terms.
_SLACK = 1e-11
_KEPT_PATTERNS = 64
_ROUNDS = 8


class Graph(NamedTuple):
    """Each array has a row for each piece, and a column for each entry."""

    y: Array
    v: Array
    dy: Array
    dv: Array
    low: Array
    high: Array


def _pieces_of(part: Part) -> Sequence[tuple[Values, ...]]:
    """Return the three pieces of a part, each with the fields of `Graph`."""
    inf = math.inf
    w = part.weight
    s = part.smoothing
    match part.kind:
        case PenaltyKind.BOX:
            a, b = (np.where(np.isfinite(end), end, 0) for end in (part.lower, part.upper))
            inside = (0, 0, 1, 0, part.lower, part.upper)
            return [(a, 0, 0, 1, -inf, 0), inside, (b, 0, 0, 1, 0, inf)]
        case PenaltyKind.SQUARE:
            return [(0, 0, 1, w, -inf, inf)] * 3
        case PenaltyKind.NORM | PenaltyKind.HUBER:
            # Without a weight, the middle piece is a single point.
            middle = (0, 0, 1, w / s, -s, s) if s else (0, 0, 0, 1, -w, w)
            return [(-s, -w, 1, 0, -inf, 0), middle, (s, w, 1, 0, 0, inf)]
        case PenaltyKind.LOG | PenaltyKind.OTHER:
            return []
        case _:
            assert_never(part.kind)


def graph_of(f: Function, size: int) -> Graph | None:
    """Return the graph of the subdifferential of `f`, if it is of that kind."""
    table = np.zeros((6, 3, size))
    for part in f.parts(size):
        pieces = _pieces_of(part)
        if f.complex_parameters or part.group != 1 or not pieces:
            return None
        for k, piece in enumerate(pieces):
            for row, value in zip(table, piece, strict=True):
                row[k, part.where] = value
        table[0, :, part.where] += part.centre.real
        table[1, :, part.where] += part.slope.real
    return Graph(*table)


class _Map(NamedTuple):
    """``matrix @ q + constant`` is ``v``, ``y``, and margins that must not be negative."""

    matrix: Array
    constant: Array
    #: Whether the pattern has many solutions. The map then takes the last ``s`` after ``q``.
    singular: bool
    #: Gives ``s`` from ``v`` and ``y``.
    piece: Graph


class Pieces:
    """Follows the solution from one ``q`` to the next. ``K + diag(lift)`` is monotone."""

    def __init__(self, graph: Graph, K: Array, lift: Array, last: "Pieces | None") -> None:
        self._graph = graph
        self._K = K
        self._size = len(K)
        rows = np.maximum(np.abs(K).max(axis=0), np.abs(K).max(axis=1))
        self._ridge = _RIDGE * np.where(rows > 0, rows, rows.max() or 1.0) + 2 * lift
        self._pattern: Array = last._pattern if last else np.ones(self._size, int)
        self._solution: Array | None = last._solution if last else None
        self._maps: dict[bytes, _Map] = {}
        self._map = self._map_of(self._pattern)

    def _piece(self, pattern: Array) -> Graph:
        return Graph(*(np.choose(pattern, rows) for rows in self._graph))

    def _position(self, piece: Graph) -> Array:
        """Return the ``s`` of the last solution."""
        if self._solution is None:
            return np.zeros(self._size).clip(piece.low, piece.high)
        v = self._solution[: self._size]
        y = self._solution[self._size : 2 * self._size]
        return np.clip(np.where(piece.dy > 0, y - piece.y, v - piece.v), piece.low, piece.high)

    def _map_of(self, pattern: Array) -> _Map:
        if (known := self._maps.get(pattern.tobytes())) is not None:
            return known
        piece = self._piece(pattern)
        size = self._size
        system = np.diag(piece.dy) + self._K * piece.dv
        base = piece.y + self._K @ piece.v
        # Equal lengths keep the units of a circuit from looking like a loss of rank.
        lengths = np.abs(system).max(axis=0)
        across = 1 / np.where(lengths > 0, lengths, 1)
        down = 1 / np.maximum(np.abs(system * across).max(axis=1), 1e-8)[:, None]
        left, values, right = np.linalg.svd(down * system * across)
        rank = int((values > 1e-12 * values[0]).sum())
        inverse = across[:, None] * (right[:rank].T / values[:rank] @ left[:, :rank].T) * down.T
        # s is this matrix times q, the last s if there is a choice, and 1.
        s = np.column_stack([inverse, -inverse @ base])
        if rank < size:
            s = np.column_stack([inverse, np.eye(size) - inverse @ system, s[:, -1]])
        one = np.eye(s.shape[1])[-1]
        lows = np.isfinite(piece.low)
        highs = np.isfinite(piece.high)
        rows = [
            np.outer(c, one) + d[:, None] * s for c, d in ((piece.v, piece.dv), (piece.y, piece.dy))
        ]
        rows += [
            s[lows] - np.outer(piece.low[lows], one),
            np.outer(piece.high[highs], one) - s[highs],
        ]
        if rank < size:
            unmet = left[:, rank:].T * down.T
            unmet = np.column_stack([unmet, 0 * unmet, -unmet @ base])
            rows += [unmet, -unmet]
        whole = np.vstack([*rows, one])
        if len(self._maps) >= _KEPT_PATTERNS:
            self._maps.clear()
        found = _Map(np.ascontiguousarray(whole[:, :-1]), whole[:, -1].copy(), rank < size, piece)
        return self._maps.setdefault(pattern.tobytes(), found)

    def _by_pattern(self, q: Array) -> Array | None:
        matrix, constant, singular, piece = self._map
        given = np.append(q, self._position(piece)) if singular else q
        found: Array = matrix.dot(given) + constant
        margins = found[2 * self._size :]
        if not margins.min() >= 0:
            terms = (np.abs(matrix) @ np.abs(given) + np.abs(constant))[2 * self._size :]
            if not (margins >= -_SLACK * terms).all():
                return None
        self._solution = found
        return found

    def _walk(self, q: Array) -> float:
        """Move along the graph to the solution with a ridge, a corner at a time (Katzenelson).

        Return the largest part of a residual that the ridge leaves.
        """
        K = self._K + np.diag(self._ridge)
        pattern = self._pattern.copy()
        piece = self._piece(pattern)
        s = self._position(piece)
        first = piece.v + piece.dv * s
        target = q + self._ridge * first
        for _ in range(20 * self._size + 50):
            residual = target - piece.y - piece.dy * s - K @ (piece.v + piece.dv * s)
            change = np.linalg.solve(np.diag(piece.dy) + K * piece.dv, residual)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                distances = (np.where(change > 0, piece.high, piece.low) - s) / change
            distances[change == 0] = math.inf
            entry = int(distances.argmin())
            s = np.clip(s + min(max(distances[entry], 0.0), 1.0) * change, piece.low, piece.high)
            if distances[entry] >= 1:
                break
            pattern[entry] += 1 if change[entry] > 0 else -1
            piece = self._piece(pattern)
            s[entry] = (piece.low if change[entry] > 0 else piece.high)[entry]
        v = piece.v + piece.dv * s
        y = piece.y + piece.dy * s
        self._pattern = pattern
        self._solution = np.append(v, y)
        self._map = self._map_of(pattern)
        # The dual of an empty set is huge, and must not excuse the residual that drives it.
        terms = np.abs(q) + np.abs(y) + np.abs(self._K @ v)
        return float(np.abs(q - y - self._K @ v).max() / (terms.max() or 1.0))

    def solve(self, q: Array) -> Array | None:
        """Return a vector that begins with ``v``, or None if there is no solution."""
        for _ in range(_ROUNDS):
            if (found := self._by_pattern(q)) is not None:
                return found
            if self._walk(q) < _SLACK:
                found = self._by_pattern(q)
                return self._solution if found is None else found
        return None

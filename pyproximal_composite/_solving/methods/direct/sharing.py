"""Sharing lines, or the pieces of one long line, among threads. Importing this imports Numba."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...._backends import threads
from ...._backends.arrays import Array
from .kernel import solve_between, solve_lines

#: We return to Python after this many samples, so that Ctrl-C is seen.
_CHUNK = 2**22
#: A thread pays for itself from this many samples on.
_THREAD_SAMPLES = 2**14
#: Half the width of the window in which a long line is searched for a jump.
_WINDOW = 2**12

_Sums = tuple[float, float, float]


def filler(size: int) -> Callable[[Array, Array, float, Array, Array], _Sums]:
    """Return `solve_lines`, or for a large `size` a function that shares its work out."""
    return solve_lines if size < 2 * _THREAD_SAMPLES else lambda *given: _Lines(*given).solve()


def _added(parts: list[_Sums]) -> _Sums:
    residual, displacement, dual = np.sum(parts, axis=0).tolist()
    return residual, displacement, dual


class _Lines:
    def __init__(self, y: Array, weights: Array, scale: float, x: Array, p: Array) -> None:
        self._y = y
        self._radii = weights * abs(scale)
        self._scale = scale
        self.x = x
        self.p = p

    def _part(self, where: tuple[slice, ...], before: float = 0.0, after: float = 0.0) -> _Sums:
        radii = self._radii if self._radii.size == 1 else self._radii[where]
        y = self._y[where]
        x = self.x[where]
        p = self.p[where]
        return solve_between(y, radii, before, after, x, p)

    def solve(self) -> _Sums:
        sums = self._solve_scaled()
        if self._scale != 1:
            self.p /= self._scale
        return sums

    def _solve_scaled(self) -> _Sums:
        count, length = self._y.shape
        workers = min(threads.thread_count(), self._y.size // _THREAD_SAMPLES)
        if count == 1 and workers > 1 and (sums := self._solve_in_pieces(workers)) is not None:
            return sums
        each = max(min(_CHUNK // length, -(-count // workers)), 1)
        chunks = [(slice(start, start + each),) for start in range(0, count, each)]
        rounds = (chunks[k : k + workers] for k in range(0, len(chunks), workers))
        parts = [part for batch in rounds for part in threads.each(self._part, batch)]
        return _added(parts)

    def _solve_in_pieces(self, workers: int) -> _Sums | None:
        """Cut one line where windows of it show a jump, since the dual is known there.

        Return None if the whole line turns out not to jump that way at some cut.
        """
        length = self._y.shape[1]
        cuts = [(0, 0.0)]
        for k in range(1, workers):
            start = length * k // workers - _WINDOW
            self._part(np.s_[:, start : start + 2 * _WINDOW])
            middle = start + _WINDOW // 2
            jumps = np.abs(np.diff(self.x[0, middle : middle + _WINDOW]))
            if jumps.any():
                edge = middle + int(jumps.argmax())
                cuts.append((edge + 1, float(self.p[0, edge])))
        pieces = [
            (np.s_[:, start:stop], before, after)
            for (start, before), (stop, after) in pairwise([*cuts, (length, 0.0)])
        ]
        sums = _added(threads.each(lambda piece: self._part(*piece), pieces))
        x = self.x[0]
        agrees = all(np.sign(x[at] - x[at - 1]) * dual >= 0 for at, dual in cuts)
        return sums if agrees else None

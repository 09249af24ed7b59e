"""Total variation along one axis, solved exactly in linear time."""

from itertools import pairwise
from typing import Any

import numpy as np

from pyproximal_composite._backends import compilation as _kernels
from pyproximal_composite._backends.arrays import EPS, Array, is_complex
from pyproximal_composite._model.functions.norms import GroupNorm
from pyproximal_composite._model.functions.sets import Interval
from pyproximal_composite._model.problem import Problem

from ...options import Options
from ...stopping import Progress
from ..base import Method

#: Samples between two returns to Python, and the least that make a second thread pay.
_CHUNK = 2**22
_THREAD_SAMPLES = 2**14
#: Half the width of the window in which a long line is searched for a jump.
_WINDOW = 2**12


class _Lines:
    """Independent rows of `y`, shared among threads."""

    def __init__(self, y: np.ndarray, radii: np.ndarray) -> None:
        from pyproximal_composite._backends import threads

        from . import kernel as chain

        self._solve_lines, self._each = chain.solve_lines, threads.each
        self._workers = max(min(threads.thread_count(), y.size // _THREAD_SAMPLES), 1)
        self._y, self._radii = y, radii
        self.x, self.p = np.empty_like(y), np.empty_like(y)

    def _part(self, where: Any, before: float = 0.0, after: float = 0.0) -> tuple[float, ...]:
        radii = self._radii if self._radii.size == 1 else self._radii[where]
        return self._solve_lines(self._y[where], radii, before, after, self.x[where], self.p[where])

    def solve(self) -> np.ndarray:
        """Fill `x` and `p`, and return the kernel's sums."""
        count, length = self._y.shape
        if count == 1 and self._workers > 1:
            sums = self._solve_in_pieces()
            if sums is not None:
                return sums
        each = max(min(_CHUNK // length, -(-count // self._workers)), 1)
        chunks = [slice(start, start + each) for start in range(0, count, each)]
        rounds = (chunks[k : k + self._workers] for k in range(0, len(chunks), self._workers))
        return np.sum([part for batch in rounds for part in self._each(self._part, batch)], axis=0)

    def _solve_in_pieces(self) -> np.ndarray | None:
        """Cut one line where windows of it show a jump, since the dual is known there.

        Returns None if the whole line turns out not to jump that way at some cut.
        """
        length = self._y.shape[1]
        cuts = [(0, 0.0)]
        for k in range(1, self._workers):
            start = length * k // self._workers - _WINDOW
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
        sums = np.sum(self._each(lambda piece: self._part(*piece), pieces), axis=0)
        x = self.x[0]
        agrees = all(np.sign(x[at] - x[at - 1]) * dual >= 0 for at, dual in cuts)
        return sums if agrees else None


class Direct(Method):
    """A `g` that treats all entries alike is applied afterwards.

    Its prox is then one increasing map of each entry, which keeps the sign of every
    difference or makes it zero, so the dual stays a subgradient.
    """

    name = "direct"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        block, *others = problem.blocks
        f, g, stencil, y = block.function, problem.g, block.map.stencil, problem.y
        applies = (
            problem.plain
            and problem.uniform_tau
            and problem.space.ranks == 1
            and (isinstance(y, np.ndarray) and not is_complex(y))
            and (not others and block.offset is None)
            and (type(f) is GroupNorm and f.group == 1 and not f.smooth)
            and (stencil is not None and len(stencil.differences) == 1 and stencil.norm > 0)
            and (g is None or (g.uniform if type(g) is Interval else g.separable and g.symmetric))
        )
        if not applies:
            return (
                "L1 of one forward or backward derivative, no b, a scalar tau, real NumPy data, "
                "and as g nothing, or a Box, L1, Huber or L2 with scalar parameters"
            )
        return None if _kernels.available() else "Numba (the 'fast' extra)"

    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None:
        self._problem = problem
        stencil = problem.blocks[0].map.stencil
        assert stencil is not None
        self._dims, self._difference = stencil.dims, stencil.differences[0]

    def _lines(self, flat: np.ndarray) -> np.ndarray:
        moved = flat.reshape(self._dims).swapaxes(self._difference.axis, -1)
        lines = np.ascontiguousarray(moved, float).reshape(-1, self._difference.length)
        # One flag for all inputs, or Numba would compile twice.
        lines.flags.writeable = False
        return lines

    def _flat(self, lines: np.ndarray) -> np.ndarray:
        dims, axis = list(self._dims), self._difference.axis
        dims[axis], dims[-1] = dims[-1], dims[axis]
        return lines.reshape(dims).swapaxes(axis, -1).ravel()

    def advance(self, count: int) -> int:
        problem, difference = self._problem, self._difference
        f = problem.blocks[0].function
        assert isinstance(f, GroupNorm)
        reach = problem.tau * difference.coefficient
        # A backward difference is a forward one whose row comes one place later.
        shift = int(not difference.forward)
        if isinstance(f.weight, float):
            radii = np.full((1, 1), f.weight * abs(reach))
        else:
            radii = np.roll(self._lines(f.weight), -shift, axis=1) * abs(reach)
        lines = _Lines(self._lines(problem.y), radii)
        self._norms = np.sqrt(lines.solve()).tolist()
        if reach != 1:
            lines.p /= reach
        self._x = self._flat(lines.x)
        self._dual = self._flat(np.roll(lines.p, 1, axis=1) if shift else lines.p)
        return 1

    def measure(self) -> Progress:
        problem, x = self._problem, self._x
        defect, displacement, dual_norm = self._norms
        # x is the exact answer for an input that is `defect` away, and a prox is nonexpansive.
        error = defect + 4 * EPS * (problem.y_norm + displacement + dual_norm)
        if problem.g is not None:
            x = problem.g.prox(x, problem.tau)
            displacement = problem.space.norm(x - problem.y)
            error += 2 * EPS * displacement
        return Progress(x, error, True, error, 0.0, displacement, True, "rounding_floor")

    def duals(self) -> list[Array]:
        return [self._dual]

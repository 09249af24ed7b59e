"""Recognising total variation along one axis, and bounding the error of its exact solution."""

import math
from typing import cast

import numpy as np

from ...._backends.arrays import EPS, Array
from ...._backends.compilation import has_numba
from ...._model.formulation import Formulation
from ...._model.functions.norms import GroupNorm
from ...._model.functions.sets import Interval
from ...._model.problem import Problem
from ...progress import Progress
from ..base import Exact, Method, require


class Direct(Exact):
    """A `g` that treats all entries alike is applied afterwards.

    Its prox is then one increasing map of each entry. That keeps the sign of every difference
    or makes it zero, so the dual stays a subgradient.
    """

    name = "direct"

    def __init__(self, form: Formulation, previous: Method | None = None) -> None:
        super().__init__(form)
        block, *others = form.blocks
        f, g, stencil = block.function, form.g, block.map.stencil
        require(
            (form.model.plain and form.kind.uniform_tau)
            and (form.space.alone and form.on_numpy and form.kind.dtype.kind != "c")
            and (not others and block.offset is None)
            and (type(f) is GroupNorm and f.group == 1 and not f.smooth)
            and (stencil is not None and len(stencil.differences) == 1 and stencil.norm > 0)
            and (g is None or (g.uniform if type(g) is Interval else g.separable and g.symmetric)),
            "L1 of one forward or backward derivative, no b, a scalar tau, real NumPy data, "
            "and as g nothing, or a Box, L1, Huber or L2 with scalar parameters",
        )
        require(has_numba(), "Numba (the 'fast' extra)")
        from .lines import filler

        assert stencil is not None
        weight = cast(GroupNorm, f).weight
        self._fill = filler(form.unknowns)
        self._dims, self._difference = stencil.dims, stencil.differences[0]
        self._along_last = self._difference.axis == len(self._dims) - 1
        weights = np.full((1, 1), weight) if isinstance(weight, float) else self._rows(weight)
        # A backward difference is a forward one whose row comes one place later.
        self._weights: Array = weights if self._difference.forward else np.roll(weights, -1, axis=1)

    def _rows(self, flat: Array) -> Array:
        if not self._along_last:
            flat = flat.reshape(self._dims).swapaxes(self._difference.axis, -1)
        rows = np.ascontiguousarray(flat, float).reshape(-1, self._difference.length)
        # Numba compiles once for writable arrays and once for read-only ones, so we pass one kind.
        rows.setflags(write=False)
        return rows

    def _flat(self, rows: Array) -> Array:
        if self._along_last:
            return rows.ravel()
        dims, axis = list(self._dims), self._difference.axis
        dims[axis], dims[-1] = dims[-1], dims[axis]
        return rows.reshape(dims).swapaxes(axis, -1).ravel()

    def solve(self, problem: Problem) -> tuple[Progress, list[Array]]:
        y, reach = self._rows(problem.y), problem.largest_tau * self._difference.coefficient
        x, p = np.empty(y.shape), np.empty(y.shape)
        defect, displacement, dual_norm = map(math.sqrt, self._fill(y, self._weights, reach, x, p))
        if not self._difference.forward:
            p = np.roll(p, 1, axis=1)
        x, dual = self._flat(x), self._flat(p)
        # x is the exact answer for an input that is `defect` away, and a prox is nonexpansive.
        error = defect + 4 * EPS * (problem.y_norm + displacement + dual_norm)
        if problem.g is not None:
            x = problem.g.prox(x, problem.tau)
            displacement = problem.space.norm(x - problem.y)
            error += 2 * EPS * displacement
        return Progress(x, displacement, 0.0, error, error, True, EPS, error, verdict="stalled"), [
            dual
        ]

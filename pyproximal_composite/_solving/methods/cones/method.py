"""When the method applies, and what it costs."""

import math
from functools import cached_property

import scipy.sparse as sp

from ...._backends.arrays import Matrix
from ...._model.problem import Problem
from ... import costs
from ...iterate import Iterate
from ...options import Options
from ..base import Iterative, Run, Toolbox, require
from ..matrices import READABLE_ENTRIES, require_matrix
from ..newton import Newton
from ..newton.factor import ones_at
from ..newton.systems import SparseSystem
from .atoms import atoms_of
from .library import has_clarabel
from .linearised import has_formula, is_too_coupled
from .run import ConeRun


class ConeNewton(Iterative):
    name = Newton.name
    variant = " on cones"
    needs_quadratic = False
    needs_double = True
    may_restart = False
    may_estimate = False

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        require(form.on_numpy and form.space.alone, "NumPy data that are not distributed")
        require(form.size <= costs.CONES_LARGEST, f"at most {costs.CONES_LARGEST} entries")
        for block in form.blocks:
            require_matrix(block, READABLE_ENTRIES)
            block.find_range()

    @classmethod
    def is_quick(cls, tools: Toolbox) -> bool:
        method = None if costs.band_of_large_grid(tools.form) else tools.get(cls)
        return method is not None and method._time <= costs.SHORT_WAIT

    @classmethod
    def cost(cls, tools: Toolbox, problem: Problem) -> float:
        form = tools.form
        if costs.band_of_large_grid(form):
            return math.inf
        if not form.spec.has_quadratic and (first := Newton.cost(tools, problem)) < math.inf:
            # It only follows if that stalls, so its own time can wait for `is_affordable`.
            return 2 * first
        method = tools.get(cls)
        if method is None or not method.is_affordable(problem):
            return math.inf
        return method._time / costs.step_time(form)

    @cached_property
    def _time(self) -> float:
        """The nanoseconds of a solve. A matrix that is still to be read may be dense."""
        form = self.form
        width = 1 + (form.spec.dtype.kind == "c")
        columns = width * form.unknowns
        dense_rows = 0
        sparse: list[Matrix] = []
        for block in form.blocks:
            linear = block.map
            if sp.issparse(linear.matrix):
                sparse.append(linear.matrix)
            else:
                dense_rows += linear.node.shape[0] * (1 + (linear.range_dtype.kind == "c"))
        entries = dense_rows * columns + width**2 * sum(matrix.nnz for matrix in sparse)
        flops = float(dense_rows * columns * min(dense_rows, columns))
        if sparse and columns**3 > costs.SMALL_FACTORISATION:
            flops += width**3 * SparseSystem(ones_at(sp.vstack(sparse))).flops
        # A prox that is differentiated by differences has a dense derivative.
        shapes = [(block.function, block.map.node.shape[0]) for block in form.blocks]
        shapes += [(form.untilted_g, form.unknowns)] if form.untilted_g else []
        atoms = [atom for f, size in shapes for atom in atoms_of(f, size)]
        if any(is_too_coupled(atom.core, atom.size) for atom in atoms):
            return math.inf
        flops += sum((width * atom.size) ** 3 for atom in atoms if not has_formula(atom.core))
        time = costs.CONE_SOLVE.of(entries, width * form.size, flops)
        time += costs.CONE_ATOM * (len(atoms) - 1)
        # A prox of the user's has no conic form, so Clarabel cannot guess the answer.
        return time * (costs.UNGUESSED_CONE_SOLVE if form.has_opaque_prox else 1)

    def is_affordable(self, problem: Problem) -> bool:
        return self._time <= costs.LONGEST_CONE_SOLVE

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        return ConeRun(problem, options, start, has_clarabel())

"""When Newton steps apply, and what they cost."""

import math

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array, Matrix, is_complex
from ...._backends.compilation import has_numba
from ...._model.formulation import Block
from ...._model.problem import Problem
from ... import costs
from ...evidence.measurement import ExactAnswer
from ...iterate import Iterate
from ...options import Options
from ..base import Iterative, NotApplicable, Run, Toolbox, require, without_slope
from ..matrices import READABLE_ENTRIES, require_matrix
from .few_rows import FewRows, has_few_rows
from .filling import FillingRun, regularised
from .library import has_libraries
from .program import Program
from .proximal_point import RunWithoutData
from .rows import has_rows
from .run import NewtonRun
from .systems import System
from .template import Template

#: A prox has other evidence than an exact finish, so it reads only so many entries of an operator.
_TINY_ENTRIES = 2**17


def _require_real_matrix(block: Block, most_entries: int) -> None:
    linear = block.map
    require(not (block.function.complex_parameters or is_complex(block.offset)), "real parameters")
    require_matrix(block, most_entries)
    fine = linear.matrix is not None or linear.precision < 1e-14
    require(fine, "a C that computes in double precision")
    require(linear.range_dtype.kind != "c" and not is_complex(linear.matrix), "a real C")


def _weighed_entries(A: Matrix) -> float:
    return float(A.size * (1.0 if sp.issparse(A) else costs.DENSE_ENTRY))


def _interior_time(entries: float, size: int, flops: float) -> float:
    return costs.NEWTON_FACTORISATIONS * costs.NEWTON_STEP.of(entries, size, flops)


def _interior_cost(system: System, flops: float) -> float:
    sizes = _weighed_entries(system.A), sum(system.A.shape)
    return _interior_time(*sizes, flops) / costs.GENERAL_STEP.of(*sizes)


def _cost_of_band(width: int) -> float:
    return costs.GRID_NEWTON + costs.GRID_NEWTON_PER_SQUARED_BAND * width**2


def _library_may_help(program: Program, most_flops: float = costs.PIQP_TOO_COSTLY) -> bool:
    if program.logs.size or not has_libraries():
        return False
    # Even a full factor has only so many operations, which may spare us the estimate.
    return min(program.A.shape) ** 3 <= most_flops or program.system.flops <= most_flops


def _library_goes_first(program: Program) -> bool:
    """Say whether to try PIQP first. Not on a band, whose duals can be far above the data."""
    system = program.system
    if not sp.issparse(program.A) or system.is_long_band or not _library_may_help(program):
        return False
    if program.certified:
        # Our own steps are reliable here, so PIQP must be clearly faster.
        return (
            system.flops > costs.SMALL_FACTORISATION
            and 2 * costs.PIQP_SLOWDOWN * system.quasidefinite.flops <= system.flops
        )
    flops = system.quasidefinite.flops
    return flops <= costs.PIQP_CHEAP or costs.PIQP_SLOWDOWN * flops <= system.flops


def _is_quick_for_library(program: Program) -> bool:
    worth_counting = sp.issparse(program.A) and _library_may_help(
        program, costs.PIQP_WORTH_COUNTING
    )
    first = worth_counting and _library_goes_first(program)
    return first and program.system.quasidefinite.flops <= costs.PIQP_CHEAP


def _cost_of(program: Program) -> float:
    system = program.system
    if not _is_quick_for_library(program):
        return _interior_cost(system, system.flops)
    # Under constraints a first-order method would have to finish exactly, and seldom can.
    if not program.certified:
        return 0.0
    return _interior_cost(system, costs.PIQP_SLOWDOWN * system.quasidefinite.flops)


class Newton(Iterative):
    name = "newton"
    fills_missing = True
    needs_quadratic = False
    may_restart = False
    may_estimate = False

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        require(form.on_numpy, "NumPy data")
        require(form.space.alone, "arrays that are not distributed")
        require(
            all(map(has_rows, form.parts)),
            "L1, Box, Huber or L2 as f and g, or Poisson or Quantile",
        )
        require(form.model.plain, "PyProximal's own classes, not subclasses")
        require(form.spec.dtype.kind != "c", "real data")
        most_entries = _TINY_ENTRIES if form.spec.has_quadratic else READABLE_ENTRIES
        for block in form.blocks:
            _require_real_matrix(block, most_entries)
        self._template = Template(form, tools.memo)
        dual_size = self._template.slices[len(form.blocks) - 1].stop
        require((self._template.rows.entry < dual_size).any(), "an f that is not zero")
        self.few_rows = None
        if has_few_rows(self._template) and form.spec.has_quadratic:
            self.few_rows = FewRows(self._template, tools.memo)

    def shortcut(self, problem: Problem, warm: bool) -> ExactAnswer | None:
        return without_slope(self.few_rows.solve, problem, warm) if self.few_rows else None

    @classmethod
    def cost(cls, tools: Toolbox, problem: Problem) -> float:
        form = tools.form
        if not form.spec.has_quadratic:
            return cls._cost_without_input(tools)
        local = tools.local if has_numba() else None
        if local and local.axes > 1:
            # Beside a kernel, even laying out the matrix would cost more than most solves.
            if not (form.space.alone and all(map(has_rows, form.parts))):
                return math.inf
            band = form.unknowns // max(local.found.dims) * max(local.grid.radius, 1)
            return _cost_of_band(band)
        newton = tools.get(cls)
        return newton._cost_of_factors(problem) if newton else math.inf

    @classmethod
    def _cost_without_input(cls, tools: Toolbox) -> float:
        form = tools.form
        if not all(map(has_rows, form.parts)):
            return math.inf
        # On a large grid, even laying out the matrix would cost more than most solves.
        if band := costs.band_of_large_grid(form):
            explicit = all(block.map.node.explicit for block in form.blocks)
            return _cost_of_band(band) if explicit else math.inf
        newton = tools.get(cls)
        return newton._time() / costs.step_time(form) if newton else math.inf

    def _time(self) -> float:
        """Return the nanoseconds of a solve with all rows and a uniform step."""
        form = self.form
        matrices = self._template.matrices
        if matrices.explicit:
            system = matrices.scaled(matrices.entries(), self._template.rows.entry, 1.0).system
            return _interior_time(_weighed_entries(system.A), sum(system.A.shape), system.flops)
        # A matrix that is still to be read may be dense.
        columns = form.unknowns
        rows = sum(block.map.node.shape[0] for block in form.blocks if block.map.matrix is None)
        entries = costs.DENSE_ENTRY * rows * columns
        reading = columns * costs.step_time(form) / 2
        return reading + _interior_time(entries, form.size, columns**2 * (rows + columns / 3))

    def is_affordable(self, problem: Problem) -> bool:
        if not self.form.spec.has_quadratic:
            return self._time() < math.inf
        return self._cost_of_factors(problem) < math.inf

    def _cost_of_factors(self, problem: Problem) -> float:
        if not self._template.matrices.explicit:
            return costs.READ_NEWTON + costs.READ_NEWTON_PER_COLUMN * self.form.unknowns
        posed = problem if problem.missing is None else regularised(problem)
        return _cost_of(Program(self._template, posed))

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        self._template.matrices.refresh()
        if not self.form.spec.has_quadratic:
            return RunWithoutData(problem, options, start, self._start_on, self._template)
        if problem.missing is not None:
            return FillingRun(problem, options, start, self._start_on, self._template)
        return self._start_on(Program(self._template, problem), options, start.duals)

    def _start_on(self, program: Program, options: Options, duals: list[Array]) -> NewtonRun:
        if _library_goes_first(program):
            return NewtonRun(program, options, duals, "first")
        if program.system.flops == np.inf:
            raise NotApplicable("a factor that fits in memory").error(self.name)
        # With a bound, our own steps always end in a point that can be judged.
        may_need_library = not program.certified and _library_may_help(program)
        return NewtonRun(program, options, duals, "last" if may_need_library else "never")

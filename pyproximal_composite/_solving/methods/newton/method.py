"""When Newton steps apply, and what they cost."""

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array, is_complex
from ...._model.formulation import Block, Formulation
from ...._model.problem import Problem
from ...evidence.measurement import Measurement
from ...iterate import Iterate
from ...options import Options
from ..base import Iterative, NotApplicable, Run, Toolbox, require
from .few_rows import FewRows, has_few_rows
from .filling import FillingRun, regularised
from .library import has_libraries
from .program import Program
from .rows import has_rows
from .run import NewtonRun
from .systems import System
from .template import Template

#: A matrix-free operator with at most this many entries may be read column by column.
_TINY_ENTRIES = 2**17
#: Beyond this size the factor of a grid with several axes is not worth even estimating.
_LARGEST_GRID = 2**18
#: PIQP is slower than LAPACK by about this factor for each operation of a factorisation.
_SLOWER = 15
#: A factorisation with this many operations is cheap for PIQP.
_CHEAP = 3e7
#: One of ours with this many takes no longer than the Python around it.
_SMALL = 5e6
#: Counting them takes a factorisation. By our own rougher estimate, that is worth doing at once up
#: to the first figure. Beyond the second, PIQP would hold off Ctrl-C for too long.
_WORTH_COUNTING = 2e9
_TOO_COSTLY = 3e10


def _require_real_matrix(block: Block) -> None:
    linear = block.map
    rows, columns = linear.node.shape
    require(not (block.function.complex_parameters or is_complex(block.offset)), "real parameters")
    axes = {d.axis for d in linear.stencil.differences} if linear.stencil else set()
    require(len(axes) < 2 or rows <= _LARGEST_GRID, "a smaller grid, whose factor would fit")
    if linear.matrix is None:
        tiny = max(rows, columns) * columns <= _TINY_ENTRIES and linear.check_adjoint
        require(tiny, "a C that is a matrix, built of derivatives and shifts, or tiny")
        block.examine()
        require(linear.precision < 1e-14, "a C that computes in double precision")
    require(linear.range_dtype.kind != "c" and not is_complex(linear.matrix), "a real C")


def _head_start(system: System, flops: float) -> int:
    """Estimate how many first-order iterations cost a third of an interior-point solve."""
    A = system.A
    product = A.size * (1.0 if sp.issparse(A) else 0.2)
    first_order = 25e3 + 2 * product + 5 * sum(A.shape)
    newton = 200e3 + flops / 30 + 14 * product + 120 * sum(A.shape)
    return int(5 * newton / first_order)


def _library_may_help(program: Program, most_flops: float = _TOO_COSTLY) -> bool:
    if not has_libraries():
        return False
    # Even a full factor has only so many operations, which may spare us the estimate.
    return min(program.A.shape) ** 3 <= most_flops or program.system.flops <= most_flops


def _library_goes_first(program: Program) -> bool:
    """Say whether PIQP is the better bet. It is not on a band, where duals can dwarf the data."""
    system = program.system
    if not sp.issparse(program.A) or system.is_long_band or not _library_may_help(program):
        return False
    if program.certified:
        # Our own steps are reliable here, so PIQP must be clearly faster.
        return system.flops > _SMALL and 2 * _SLOWER * system.quasidefinite.flops <= system.flops
    flops = system.quasidefinite.flops
    return flops <= _CHEAP or _SLOWER * flops <= system.flops


def _is_quick_for_library(program: Program) -> bool:
    worth_counting = sp.issparse(program.A) and _library_may_help(program, _WORTH_COUNTING)
    first = worth_counting and _library_goes_first(program)
    return first and program.system.quasidefinite.flops <= _CHEAP


class Newton(Iterative):
    name = "newton"
    fills_missing = True

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        require(form.on_numpy, "NumPy data")
        require(form.space.alone, "arrays that are not distributed")
        require(all(map(has_rows, form.parts)), "L1, Box, Huber or L2 as f and g")
        require(form.model.plain, "PyProximal's own classes, not subclasses")
        require(form.spec.dtype.kind != "c", "real data")
        for block in form.blocks:
            _require_real_matrix(block)
        self._template = Template(form, tools.memo)
        dual_size = self._template.slices[len(form.blocks) - 1].stop
        require((self._template.rows.entry < dual_size).any(), "an f that is not zero")
        self.few_rows = None
        if has_few_rows(self._template):
            self.few_rows = FewRows(self._template, tools.memo)

    def shortcut(self, problem: Problem, warm: bool) -> tuple[Measurement, list[Array]] | None:
        return self.few_rows.solve(problem, warm) if self.few_rows else None

    @staticmethod
    def suits_functions(form: Formulation) -> bool:
        local = form.on_numpy and form.space.alone
        return local and form.model.plain and all(map(has_rows, form.parts))

    def prepare(self, problem: Problem) -> tuple[Iterative | None, int]:
        """Return the steps for this call, or None if their factor would not fit.

        Also return how many first-order iterations would cost little beside them.
        """
        if not self._template.matrices.explicit:
            return self, 200 + 2 * self.form.unknowns
        program = Program(
            self._template, problem if problem.missing is None else regularised(problem)
        )
        system = program.system
        if _is_quick_for_library(program):
            # Under constraints a first-order method would have to finish exactly, and seldom can.
            lead = _head_start(system, _SLOWER * system.quasidefinite.flops)
            return self, lead if program.certified else 0
        if system.flops == np.inf:
            return None, 0
        return self, _head_start(system, system.flops)

    def start(
        self, problem: Problem, options: Options, start: Iterate, program: Program | None = None
    ) -> Run:
        if problem.missing is not None:
            return FillingRun(problem, options, start, self._template, self.start)
        program = program or Program(self._template, problem)
        first = _library_goes_first(program)
        if not first and program.system.flops == np.inf:
            raise NotApplicable("a factor that fits in memory").error(self.name)
        # With a bound, our own steps always end in a point that can be judged.
        last_resort = not program.certified and _library_may_help(program)
        return NewtonRun(program, options, start.duals, first, first or last_resort)

"""When Newton steps pay, and which methods help them."""

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array, is_complex
from ...._model.formulation import Block, Formulation
from ...._model.problem import Problem
from ...options import Options
from ..accelerated import Accelerated
from ..base import Iterative, Method, NotApplicable, Run, Stage, require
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
#: Entries times iterations that the first-order method may spend if Newton steps stall. It gets
#: less under constraints, where it would have to finish exactly and seldom can.
_FALLBACK_WORK, _CONSTRAINED_FALLBACK_WORK = 10**8, 10**7
#: A shorter head start for that method is not worth its set-up.
_SHORTEST_LEAD = 150
#: PIQP is slower than LAPACK by about this factor for each operation of a factorisation.
_SLOWER = 15
#: A factorisation with this many operations is cheap for PIQP.
_CHEAP = 3e7
#: Counting them takes a factorisation. By our own rougher estimate, that is worth doing at once up
#: to the first figure. Beyond the second, PIQP would hold off Ctrl-C for too long.
_WORTH_A_LOOK, _TOO_COSTLY = 2e9, 3e10


def _has_real_matrix(block: Block) -> bool:
    linear = block.map
    rows, columns = linear.node.shape
    if block.function.complex_parameters or is_complex(block.offset):
        return False
    axes = {d.axis for d in linear.stencil.differences} if linear.stencil else set()
    if len(axes) > 1 and rows > _LARGEST_GRID:
        return False
    if linear.matrix is not None:
        return not is_complex(linear.matrix)
    if max(rows, columns) * columns > _TINY_ENTRIES or not linear.check_adjoint:
        return False
    block.examine()
    return linear.range_dtype.kind != "c" and linear.precision < 1e-14


def _head_start(system: System) -> int:
    """Estimate how many first-order iterations cost a third of an interior-point solve."""
    A = system.A
    product = A.size * (1.0 if sp.issparse(A) else 0.2)
    first_order = 25e3 + 2 * product + 5 * sum(A.shape)
    newton = 200e3 + system.flops / 30 + 14 * product + 120 * sum(A.shape)
    return int(5 * newton / first_order)


def _library_may_help(program: Program, most_flops: float = _TOO_COSTLY) -> bool:
    if program.certified or not has_libraries():
        return False
    # Even a full factor has only so many operations, which may spare us the estimate.
    return min(program.A.shape) ** 3 <= most_flops or program.system.flops <= most_flops


def _library_goes_first(program: Program) -> bool:
    """Say whether PIQP is the better bet. It is not on a band, where duals can dwarf the data."""
    system = program.system
    if not sp.issparse(program.A) or system.is_long_band or not _library_may_help(program):
        return False
    flops = system.quasidefinite.flops
    return flops <= _CHEAP or _SLOWER * flops <= system.flops


def _is_quick_for_library(program: Program) -> bool:
    worth_a_look = sp.issparse(program.A) and _library_may_help(program, _WORTH_A_LOOK)
    first = worth_a_look and _library_goes_first(program)
    return first and program.system.quasidefinite.flops <= _CHEAP


class Newton(Iterative):
    name = "newton"

    def __init__(self, form: Formulation, previous: Method | None = None) -> None:
        super().__init__(form)
        require(self.suits_functions(form), "L1, Box, Huber or L2 as f and g, and NumPy data")
        require(
            form.kind.dtype.kind != "c" and all(map(_has_real_matrix, form.blocks)),
            "real data, and a real C that is a matrix, built of derivatives, or tiny",
        )
        self._template: Template = Template(
            form, previous._template if isinstance(previous, Newton) else None
        )
        dual_size = self._template.slices[len(form.blocks) - 1].stop
        require((self._template.rows.entry < dual_size).any(), "an f that is not zero")
        self._helper = Accelerated(form)

    @staticmethod
    def suits_functions(form: Formulation) -> bool:
        local = form.on_numpy and form.space.alone
        return local and form.model.plain and all(map(has_rows, form.functions))

    def own_stages(self, problem: Problem) -> list[Stage]:
        """Return the Newton steps alone, or nothing if their factor would not fit."""
        return [
            stage for stage in self.plan(problem, True, self.name) if stage.method.name == self.name
        ]

    def plan(self, problem: Problem, automatic: bool, last_method: str | None) -> list[Stage]:
        program, lead = None, 200 + 2 * self.form.unknowns
        if self._template.explicit:
            program, lead = Program(self._template, problem), 0
            if not _is_quick_for_library(program):
                if program.system.flops == np.inf:
                    if not automatic:
                        raise NotApplicable("a factor that fits in memory").error(self.name)
                    return [Stage(self._helper)]
                lead = _head_start(program.system)
        own = Stage(_Prepared(self, program), may_restart=False, may_estimate=False)
        if not automatic:
            return [own]
        # A first-order method goes first for as long as that costs little beside Newton's.
        leads = lead > _SHORTEST_LEAD and last_method != self.name
        first = [Stage(self._helper, lead, may_estimate=False)] if leads else []
        work = _FALLBACK_WORK if self.form.certified else _CONSTRAINED_FALLBACK_WORK
        budget = max(work // self.form.size, 100)
        return [*first, own, Stage(self._helper, budget, may_estimate=False)]

    def start(
        self,
        problem: Problem,
        options: Options,
        duals: list[Array] | None,
        program: Program | None = None,
    ) -> Run:
        program = program or Program(self._template, problem)
        first = _library_goes_first(program)
        return NewtonRun(program, options, duals, first, first or _library_may_help(program))


class _Prepared(Iterative):
    """Newton steps for one call, with the program that their plan has already built."""

    name = Newton.name

    def __init__(self, method: Newton, program: Program | None) -> None:
        super().__init__(method.form)
        self._method, self._program = method, program

    def start(self, problem: Problem, options: Options, duals: list[Array] | None) -> Run:
        return self._method.start(problem, options, duals, self._program)

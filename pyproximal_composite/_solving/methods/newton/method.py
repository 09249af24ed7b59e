"""When Newton steps pay, and the order in which they are tried."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ...._backends.arrays import Array, inner, is_complex
from ...._model.formulation import Block, Formulation
from ...._model.problem import Problem
from ...options import Options
from ...result import Status
from ...stopping import Progress
from ..accelerated import Accelerated
from ..base import Iterative, Method, Run, Stage, require
from .active_set import active_set
from .interior import Interior
from .program import Point, Program, Template, length
from .rows import has_rows
from .systems import System

#: A matrix-free operator with at most this many entries may be read column by column.
_TINY_ENTRIES = 2**17
#: Beyond this size the factor of a grid with several axes is not worth even estimating.
_LARGEST_GRID = 2**18
_INTERIOR_STEPS = 200
_HEADROOMS = (1.0, 1e5, 1e9, 1e13)
_WARM_STEPS, _FINISH_STEPS = 20, 4
#: A point within this many times the rounding floor is final.
_NEAR_FLOOR = 3
#: Entries times iterations that the first-order method may spend if Newton steps stall.
_FALLBACK_WORK = 10**8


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


def _at_floor(progress: Progress) -> bool:
    return progress.error <= _NEAR_FLOOR * progress.floor


def _head_start(system: System) -> int:
    """Estimate how many first-order iterations cost a third of an interior-point solve."""
    A = system.A
    product = A.size * (1.0 if sp.issparse(A) else 0.2)
    first_order = 25e3 + 2 * product + 5 * sum(A.shape)
    newton = 200e3 + system.flops / 30 + 14 * product + 120 * sum(A.shape)
    return int(5 * newton / first_order)


class Newton(Iterative):
    name = "newton"

    def __init__(self, form: Formulation, previous: Method | None = None) -> None:
        super().__init__(form)
        local = form.on_numpy and form.space.alone
        entrywise = form.model.plain and all(map(has_rows, form.functions))
        require(local and entrywise, "L1, Box, Huber or L2 as f and g, and NumPy data")
        require(
            form.kind.dtype.kind != "c" and all(map(_has_real_matrix, form.blocks)),
            "real data, and a real C that is a matrix, built of derivatives, or tiny",
        )
        self._template: Template = Template(
            form, previous._template if isinstance(previous, Newton) else None
        )
        dual_size = self._template.slices[len(form.blocks) - 1].stop
        require((self._template.rows.entry < dual_size).any(), "an f that is not zero")
        self._lead = 200 + 2 * form.unknowns
        if self._template.explicit:
            system = self._template.scaled().system
            require(system.flops < np.inf, "a factor that fits in memory")
            self._lead = _head_start(system)
        self._helper = Accelerated(form)

    def plan(self, automatic: bool, last_method: str | None) -> list[Stage]:
        if not automatic:
            return [Stage(self)]
        # A first-order method goes first for as long as that costs little beside Newton's.
        leads = self._lead > 150 and last_method != self.name
        first = [Stage(self._helper, self._lead, tentative=True)] if leads else []
        fallback = Stage(self._helper, max(_FALLBACK_WORK // self.form.size, 100))
        return [*first, Stage(self, may_restart=False), fallback]

    def start(self, problem: Problem, options: Options, duals: list[Array] | None) -> Run:
        return _NewtonRun(Program(self._template, problem), options, duals)


class _NewtonRun(Run):
    """Each iteration is one factorisation."""

    def __init__(self, program: Program, options: Options, start: list[Array] | None) -> None:
        self._program = program
        # The last digits take only a few more steps, so the automatic rule has them all.
        self._rtol, self._atol = options.rtol or 0.0, options.atol
        self._point = Point(np.zeros(program.A.shape[1]), np.zeros_like(program.e))
        self._progress = program.assess(self._point)
        self._verdict: Status | None = None
        self._interior: Interior | None = None
        self._steps = self._run(start and list(start))

    def _offer(self, point: Point) -> bool:
        """Keep `point` if it is the best so far, or at the floor; say if it is at the floor."""
        progress = self._program.assess(point)
        final = _at_floor(progress)
        if final or progress.error < self._progress.error:
            self._point, self._progress = point, progress
        return final

    def _try_faces(
        self, start: Point, sides: Array, limit: int, unreduced: bool = False
    ) -> Iterator[None]:
        with suppress(LinAlgError):
            for point in active_set(self._program, start, sides, limit, unreduced):
                if point is not None and self._offer(point):
                    self._verdict = "rounding_floor"
                yield

    def _run(self, start: list[Array] | None) -> Iterator[None]:
        """Yield after each factorisation."""
        program = self._program
        if _at_floor(self._progress):
            return
        if start:
            p = program.from_duals(start)
            near = 1e-12 * np.abs(p)
            sides = (p + near >= program.high) * 1 - (p - near <= program.low)
            yield from self._try_faces(Point(-program.adjoint(p), p), sides, _WARM_STEPS)
        with suppress(LinAlgError):
            yield from self._follow_path(unreduced=False)
        if not _at_floor(self._progress) and not (self._interior and self._interior.unreduced):
            yield from self._follow_path(unreduced=True)

    def _follow_path(self, unreduced: bool) -> Iterator[None]:
        program = self._program
        headrooms = list(_HEADROOMS)
        interior = self._interior = Interior(program, unreduced, headrooms.pop(0))
        tried_at, idle = np.inf, 0
        for _ in range(_INTERIOR_STEPS):
            if headrooms and interior.outgrown:
                interior = self._interior = Interior(program, interior.unreduced, headrooms.pop(0))
            before, error = interior.complementarity, self._progress.error
            interior.step()
            gap, scale = interior.complementarity, inner(interior.d, interior.d)
            if program.certifies_infeasibility(interior.point.p):
                self._verdict = "infeasible"
            # The error is about the root of the gap, so early points are not worth assessing.
            late = gap <= max(1e-6 * scale, 1e4 * self._progress.floor**2)
            final = late and self._offer(interior.point)
            yield
            improving = self._progress.error < 0.5 * error
            closed = gap <= max(1e-2 * self._progress.floor**2, 1e-16 * scale)
            exhausted = late and closed and (final or not improving)
            if exhausted or gap < min(1e-10 * scale, 1e-4 * tried_at):
                tried_at = gap
                yield from self._try_faces(
                    interior.point, interior.sides(), _FINISH_STEPS, interior.unreduced
                )
            idle = 0 if improving or gap < 0.99 * before else idle + 1
            if exhausted or idle >= (5 if late else 20):
                return

    def stride(self, asked: int) -> int:
        return _INTERIOR_STEPS

    def _worth_measuring(self) -> bool:
        interior = self._interior
        if interior is None:
            return False
        return interior.complementarity < 4 * (self._rtol * length(interior.d) + self._atol) ** 2

    def advance(self, count: int) -> int:
        done = 0
        with np.errstate(all="ignore"):
            while done < count and self._verdict is None:
                try:
                    next(self._steps)
                    done += 1
                    if self._worth_measuring():
                        break
                except (StopIteration, LinAlgError):
                    self._verdict = "rounding_floor" if _at_floor(self._progress) else "stalled"
        return max(done, 1)

    def measure(self) -> Progress:
        if self._interior is not None and self._verdict != "rounding_floor":
            self._offer(self._interior.point)
        return replace(
            self._progress, settled=self._verdict == "rounding_floor", verdict=self._verdict
        )

    def duals(self) -> list[Array]:
        return self._program.to_duals(self._point.p)

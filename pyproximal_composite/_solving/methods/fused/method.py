"""When the generated kernels apply, and which run uses them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ...._backends.arrays import Array
from ...._backends.compilation import has_numba
from ...._backends.workspace import Workspace
from ...._model.formulation import Formulation
from ...._model.linear.coefficients import NotLocal
from ...._model.problem import Problem
from ...options import Options
from ..base import Iterative, Method, NotApplicable, Run, Stage, require
from ..newton import Newton
from .certified import CertifiedRun
from .grid import Grid, lay_out
from .mixed import MixedRun
from .recognition import Recognised, recognise
from .sweeps import Sweeps

if TYPE_CHECKING:
    from .engine import Engine

#: Newton steps on a grid cost about this many of the kernel's iterations, and half the square of
#: their bandwidth on top. The kernel goes first for that long.
_NEWTON_ITERATIONS = 3000
#: Beyond this bandwidth they are too far off to wait for, so an estimate may end the solve.
_WIDE = 100


def _coupled_axes(found: Recognised) -> set[int]:
    fields = (field for term in found.terms for field in term.vector.fields.values())
    offsets = {offset for field in fields for _, offset in field}
    return {axis for offset in offsets for axis, step in enumerate(offset) if step}


class Fused(Iterative):
    name = "fused"

    def __init__(self, form: Formulation, previous: Method | None = None) -> None:
        super().__init__(form)
        convex = all(function.convex for function in form.functions)
        require(
            form.model.plain and form.on_numpy and convex,
            "NumPy data, and no subclass of a function or monotone operator",
        )
        require(has_numba(), "Numba (the 'fast' extra)")
        found, grid, first_plane = recognise(form), None, form.space.before(form.unknowns)
        with suppress(NotLocal):
            if found and (form.space.alone or len(found.terms) == len(form.blocks)):
                grid = lay_out(form, found, first_plane * found.dims[0] // form.unknowns)
        # A process takes its ghost planes from its nearest neighbours only.
        usable = grid and (form.space.alone or grid.reach <= grid.dims[0] != grid.all_planes)
        require(
            not form.space.any(not usable),
            "L1, L21, L2, Huber or Box of an operator built of derivatives, shifts, diagonals and "
            "short convolutions, and an entrywise g",
        )
        assert found is not None
        assert grid is not None
        self.grid: Grid = grid
        self._found, self._local = found, [term.block for term in found.terms]
        self._previous = previous if isinstance(previous, Newton) else None
        self._newton: list[Newton] | None = None
        #: The engine of the last run, if that ended in good order.
        self._idle: Engine | None = None
        self._workspace: Workspace | None = None
        if isinstance(previous, Fused):
            self._previous = previous._newton[0] if previous._newton else None
            if previous._idle and (previous.grid.dims, len(previous.grid.rows)) == (
                grid.dims,
                len(grid.rows),
            ):
                self._workspace, previous._idle = previous._idle.workspace, None

    @property
    def pays(self) -> bool:
        # Along one axis Newton steps are exact and cheap, and with none there is nothing to fuse.
        axes = len(_coupled_axes(self._found))
        return axes > 1 or (axes == 1 and not self._exact_steps())

    def _exact_steps(self) -> list[Newton]:
        if self._newton is None:
            self._newton = []
            with suppress(NotApplicable):
                self._newton = [Newton(self.form, self._previous)]
        return self._newton

    def plan(self, problem: Problem, automatic: bool, last_method: str | None) -> Iterator[Stage]:
        if not (automatic and Newton.suits_functions(self.form)):
            yield Stage(self)
            return
        dims = self._found.dims
        width = self.form.unknowns // max(dims) * max(self.grid.reach, 1)
        if last_method != Newton.name or not self._exact_steps():
            yield Stage(self, _NEWTON_ITERATIONS + width**2 // 2, may_estimate=width > _WIDE)
        for newton in self._exact_steps():
            yield from newton.own_stages(problem)
        yield Stage(self)

    def _engine(self, problem: Problem) -> "Engine":
        from ...._backends.threads import thread_count
        from .engine import Engine

        engine, self._idle = self._idle, None
        if not problem.space.any(engine is None or engine.threads != thread_count()) and engine:
            return engine
        grid, kind = self.grid, self.form.kind
        # The dual and the extrapolated point may be needed in both precisions, and y in single.
        size = (
            (8 + 2 * np.finfo(kind.dtype).bits // 8) * len(grid.rows) + 4 * len(grid.channels)
        ) * grid.size
        workspace, self._workspace = self._workspace or Workspace(size), None
        mixed = len(self._local) < len(problem.blocks)
        return Engine(grid, problem.space, workspace, not kind.uniform_tau, mixed)

    def start(self, problem: Problem, options: Options, duals: list[Array] | None) -> Run:
        engine = self._engine(problem)

        def begin(start: dict[int, Array]) -> Sweeps:
            return Sweeps(engine, problem, options, start)

        def done() -> None:
            self._idle = engine

        if self.form.certified and len(self._local) == len(problem.blocks):
            start = dict(enumerate(duals or []))
            (duals or []).clear()
            return CertifiedRun(begin(start), problem, options, done)
        for term in self._found.terms:
            problem.blocks[term.block].map.learn_from(term.vector, term.squared_norm)
        return MixedRun(problem, options, duals, self._local, begin, done)

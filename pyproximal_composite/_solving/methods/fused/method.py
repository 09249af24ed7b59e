"""The accelerated step in a generated kernel."""

from ...._backends.arrays import Array
from ...._backends.compilation import has_numba
from ...._model.formulation import Formulation
from ...._model.problem import Problem
from ...._stencil.generator import Scheme
from ...._stencil.locality import Local
from ...options import Options
from ..base import Iterative, Method, Run, require
from .certified import CertifiedRun
from .mixed import MixedRun
from .sweeps import Sweeps


class Fused(Iterative):
    name = "fused"

    def __init__(self, form: Formulation, previous: Method | None = None) -> None:
        super().__init__(form)
        require(has_numba(), "Numba (the 'fast' extra)")
        self.local: Local = Local(form, previous.local if isinstance(previous, Fused) else None)

    def start(self, problem: Problem, options: Options, duals: list[Array] | None) -> Run:
        local = self.local
        engine = local.engine(Scheme.MOMENTUM)

        def begin(start: dict[int, Array]) -> Sweeps:
            return Sweeps(engine, problem, start)

        def done() -> None:
            local.idle[Scheme.MOMENTUM] = engine

        if self.form.certified and local.whole:
            start = dict(enumerate(duals or []))
            (duals or []).clear()
            return CertifiedRun(begin(start), problem, options, done)
        local.set_norm_from_taps()
        return MixedRun(problem, options, duals, [t.block for t in local.found.terms], begin, done)

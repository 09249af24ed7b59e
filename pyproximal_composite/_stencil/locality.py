"""Whether a problem is local, and the engines that are kept for it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from .._model.formulation import Formulation
from .._model.linear.coefficients import NotLocal
from .._model.memo import Memo
from .entrywise import fits_term
from .generator import Scheme
from .grid import lay_out
from .recognition import Scope, recognise

if TYPE_CHECKING:
    from .engine import Engine


def _require(condition: object, need: str) -> None:
    if not condition:
        raise NotLocal(need)


def _obstacle(form: Formulation) -> str:
    """Say what a formulation lacks that has no local term."""
    if not all(fits_term(part) for block in form.blocks for part in block.parts):
        return "L1, L21, L2, Huber or Box as f"
    return "a C with a short stencil on a grid, and rows that f's groups fit"


class Local:
    """The local terms of `form` on their grid. The constructor raises `NotLocal`.

    Attributes
    ----------
    whole : bool
        Whether all terms are local.
    axes : int
        The number of axes along which they couple entries.
    """

    def __init__(self, form: Formulation, memo: Memo, scope: Scope) -> None:
        _require(form.on_numpy, "NumPy data")
        _require(all(f.convex for f in form.functions), "functions, not monotone operators")
        _require(form.model.plain, "PyProximal's own classes, not subclasses")
        found = recognise(form, memo, scope)
        grid = None
        first_plane = form.space.before(form.unknowns)
        if form.space.any(found is None) or found is None:
            raise NotLocal(_obstacle(form))
        self.form = form
        self.found = found
        self.whole = len(found.terms) == len(form.blocks)
        _require(
            not form.space.any(not (form.space.alone or self.whole)), "only local terms under MPI"
        )
        with suppress(NotLocal):
            grid = lay_out(form, found, first_plane * found.dims[0] // form.unknowns)
        if form.space.any(grid is None) or grid is None:
            raise NotLocal("an entrywise g, such as Box, L1, L2 or Huber")
        # A process takes its ghost planes from its nearest neighbours only.
        fits = form.space.alone or grid.radius <= grid.dims[0] != grid.all_planes
        _require(not form.space.any(not fits), "more planes on each rank than the stencil reaches")
        fields = (field for term in found.terms for field in term.vector.fields.values())
        offsets = {offset for field in fields for _, offset in field}
        self.grid = grid
        self.axes = len({k for o in offsets for k, step in enumerate(o) if step})
        #: The engines that no run is using.
        self._idle: dict[Scheme, Engine] = {}

    def set_norm_from_taps(self) -> None:
        """Tell the operators what their taps show, before the general path probes them."""
        for term in self.found.terms:
            self.form.blocks[term.block].map.set_norm_from_taps(term.vector, term.squared_norm)

    @contextmanager
    def engine(self, scheme: Scheme) -> Iterator["Engine"]:
        """Lend an engine. It is kept for the next run only if this one ends in good order."""
        from .._backends.threads import thread_count
        from .engine import Engine

        engine = self._idle.pop(scheme, None)
        unfit = engine is None or engine.threads != thread_count()
        if self.form.space.any(unfit) or engine is None:
            has_taus = not self.form.spec.uniform_tau
            engine = Engine(self.grid, self.form.space, has_taus, not self.whole, scheme)
        yield engine
        engine.release()
        self._idle[scheme] = engine

"""One call of ``minimize``: the problem that it poses to the solver."""

from .._backends.arrays import epsilon
from .._backends.layout import Layout
from .._model.first_guess import pose_minimum
from .._model.model import Model
from .options import Options
from .result import Result
from .solver import Solver


class Minimizer:
    """`layout` shows what ``x`` is like, and holds the start if that is `given`.

    The constructor checks the input, and changes nothing if it is bad.
    """

    def __init__(
        self, solver: Solver, model: Model, layout: Layout, options: Options, given: bool
    ) -> None:
        self._solver = solver
        # The evidence for a minimiser needs more digits than single precision has.
        self._layout = layout = layout.in_double_precision() if layout.on_numpy else layout
        self._first = layout.flat if given else None
        form = solver.formulate(
            model, layout, options.check_adjoint, True, True, False, False, False
        )
        self.setup = solver.setup_of(form, options)
        self.problem = pose_minimum(form, layout.flat, epsilon(layout.dtype))

    def solve(self) -> Result:
        return self._solver.solve(self.setup, self.problem, self._layout, self._first)

"""Affine monotone operators."""

from typing import NamedTuple

from pyproximal import ProxOperator

from .._backends.arrays import Array, Values, namespace
from .._model.functions.opaque import AffineResolvent, Resolvent
from .._model.linear.shifted_solve import ShiftedSolver
from .._model.model import Piece
from .._model.placement import placed
from .._reading.accepted import Numbers, OperatorLike
from .._reading.functions.reader import Site
from .._reading.inputs import as_array, entries, number
from .._reading.operators import is_operator, read_operator
from .._reading.watch import Watch
from .monotone import MonotoneOperator


class _Reading(NamedTuple):
    solver: ShiftedSolver
    q: Values
    watch: Watch

    def _flat(self, x: Array) -> Array:
        if x.size != (size := self.solver.node.shape[0]):
            raise ValueError(f"A has {size} columns, but its input has {x.size} entries")
        return x.ravel()

    def resolvent(self, x: Array, tau: float) -> Array:
        xp = namespace(x)
        solution = self.solver.solve(self._flat(x) - tau * placed(self.q, xp), tau)
        return xp.asarray(solution).reshape(x.shape)

    def image(self, x: Array) -> Array:
        product = self.solver.node.forward(self._flat(x))
        return (product + placed(self.q, namespace(x))).reshape(x.shape)


class LinearMonotone(MonotoneOperator):
    r"""The affine operator :math:`x \mapsto Ax + q`, with :math:`A + A^H \succeq 0`.

    Parameters
    ----------
    A : array, sparse matrix or linear operator
        A square operator. A matrix is copied into the attribute ``A``, refused if it is not
        monotone, and factored once for each step size (the last four are kept). A matrix-free
        operator is inverted with GMRES.
    q : array, optional
        The constant term, which is copied too.

    Examples
    --------
    >>> import numpy as np
    >>> from pyproximal_composite import LinearMonotone
    >>> LinearMonotone([[0.0, -1.0], [1.0, 0.0]]).resolvent(np.array([2.0, 0.0]), 1.0)
    array([ 1., -1.])
    """

    def __init__(self, A: OperatorLike, q: Numbers | None = None) -> None:
        ProxOperator.__init__(self, None, True)
        node = read_operator(A, "A", copy=True)
        self.A = A if is_operator(A) else node.matrix()
        self.q = None if q is None else entries(q, node.shape[0], "q") + 0.0
        self._reading: _Reading | None = None
        self._current()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_reading": None}

    def _current(self) -> _Reading:
        """Return what was read from `A` and `q`, which is read again if they have changed."""
        if self._reading is None or self._reading.watch.changed():
            watch = Watch(hashes=True)
            watch.members(self, "A", "q")
            watch.value(self.q)
            solver = ShiftedSolver(read_operator(self.A, "A", watch), "A")
            q = 0.0 if self.q is None else entries(self.q, solver.node.shape[0], "q") + 0.0
            self._reading = _Reading(solver, q, watch)
        return self._reading

    def resolvent(self, x: Array, tau: float) -> Array:
        r"""Return :math:`(I + \tau A)^{-1} (x - \tau q)`."""
        return self._current().resolvent(as_array(x, "x"), number(tau, "tau"))

    def grad(self, x: Numbers) -> Array:
        """Return ``Ax + q``, the forward step of forward-backward splitting."""
        return self._current().image(as_array(x, "x"))

    def _describe(self, site: Site) -> Piece:
        general = super()._describe(site)
        if type(self) is not LinearMonotone or "resolvent" in vars(self):
            return general
        reading = self._current()
        site.reader.watch.include(reading.watch)
        site.shape(reading.solver.node.shape[:1])
        if (matrix := reading.solver.matrix) is None:
            # GMRES checks its own residual.
            function = Resolvent(reading.resolvent, site.label)
            function.opaque = False
            return Piece(function)
        return Piece(AffineResolvent(reading.resolvent, site.label, matrix, reading.q))

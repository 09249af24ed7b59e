"""Affine monotone operators."""

from pyproximal import ProxOperator

from .._backends.arrays import Array, namespace
from .._model.functions.base import Function
from .._model.functions.opaque import AffineResolvent
from .._model.linear.shifted_solve import ShiftedSolver
from .._model.placement import placed
from .._reading.accepted import Numbers, OperatorLike
from .._reading.functions.reader import Site
from .._reading.inputs import as_array, entries, number
from .._reading.operators import read_operator
from .monotone import MonotoneOperator


class LinearMonotone(MonotoneOperator):
    r"""The affine operator :math:`x \mapsto Ax + q`, with :math:`A + A^H \succeq 0`.

    Parameters
    ----------
    A : array, sparse matrix or linear operator
        A square operator. A matrix is copied, refused if it is not monotone, and factored
        once for each step size (the last four are kept). A matrix-free operator is inverted
        with GMRES.
    q : array, optional
        The constant term.

    Examples
    --------
    >>> import numpy as np
    >>> from pyproximal_composite import LinearMonotone
    >>> LinearMonotone([[0.0, -1.0], [1.0, 0.0]]).resolvent(np.array([2.0, 0.0]), 1.0)
    array([ 1., -1.])
    """

    def __init__(self, A: OperatorLike, q: Numbers | None = None) -> None:
        ProxOperator.__init__(self, None, True)
        self._solver = ShiftedSolver(read_operator(A, "A", copy=True), "A")
        self._size = self._solver.node.shape[0]
        self._q = 0.0 if q is None else entries(q, self._size, "q") + 0.0

    def _flat(self, x: Array) -> Array:
        if x.size != self._size:
            raise ValueError(f"A has {self._size} columns, but its input has {x.size} entries")
        return x.ravel()

    def resolvent(self, x: Array, tau: float) -> Array:
        r"""Return :math:`(I + \tau A)^{-1} (x - \tau q)`."""
        x = as_array(x, "x")
        tau = number(tau, "tau")
        solution = self._solver.solve(self._flat(x) - tau * placed(self._q, namespace(x)), tau)
        return namespace(x).asarray(solution).reshape(x.shape)

    def grad(self, x: Array) -> Array:
        """Return ``Ax + q``, the forward step of forward-backward splitting."""
        x = as_array(x, "x")
        image = self._solver.node.forward(self._flat(x))
        return (image + placed(self._q, namespace(x))).reshape(x.shape)

    def _describe(self, site: Site) -> Function:
        general = super()._describe(site)
        if type(self) is not LinearMonotone:
            return general
        site.shape([self._size])
        matrix = self._solver.matrix
        return (
            general
            if matrix is None
            else AffineResolvent(self.resolvent, site.label, matrix, self._q)
        )

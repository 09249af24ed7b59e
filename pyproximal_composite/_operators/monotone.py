"""Maximal monotone operators that need not be subdifferentials."""

from collections.abc import Callable
from typing import Any

from pyproximal import ProxOperator

from pyproximal_composite._backends.arrays import Array, namespace
from pyproximal_composite._model.linear.shifted_solve import ShiftedSolver
from pyproximal_composite._reading.inputs import as_array, entries, number
from pyproximal_composite._reading.operators import read_operator


class MonotoneOperator(ProxOperator):
    r"""A maximal monotone operator :math:`M`, given by its resolvent.

    It serves as ``f`` or ``g`` of :class:`CompositeProx` and :class:`SumCompositeProx`.

    Parameters
    ----------
    resolvent : callable
        ``resolvent(x, tau)`` returns :math:`(I + \tau M)^{-1} x` for a flat ``x`` and a
        positive float ``tau``. It may overwrite or return ``x``.

    Notes
    -----
    An operator has no function value. Calling it gives ``0.0``, because PyProximal's solvers
    evaluate every term when they start. Their cost then leaves the operator out, so stop them
    with ``niter`` and not with ``tol``.

    Examples
    --------
    The resolvent of a rotation by a right angle:

    >>> import numpy as np
    >>> from pyproximal_composite import CompositeProx, MonotoneOperator
    >>> M = MonotoneOperator(lambda x, t: np.array([[1, t], [-t, 1]]) @ x / (1 + t**2))
    >>> CompositeProx(M, np.eye(2)).prox(np.array([2.0, 0.0]), 1.0).round(6)
    array([ 1., -1.])
    """

    def __init__(self, resolvent: Callable[[Array, float], Array]) -> None:
        if not callable(resolvent):
            raise TypeError(f"resolvent must be callable, got {type(resolvent).__name__}")
        super().__init__(None, False)
        self._resolvent = resolvent

    def __call__(self, x: Array) -> float:
        return 0.0

    def resolvent(self, x: Array, tau: float) -> Array:
        r"""Return :math:`(I + \tau M)^{-1} x`."""
        return self._resolvent(as_array(x, "x").copy(), number(tau, "tau"))

    def prox(self, x: Array, tau: float) -> Array:
        """The resolvent, under the name that PyProximal's solvers use."""
        return self.resolvent(x, tau)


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

    def __init__(self, A: Any, q: Array | None = None) -> None:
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
        x, tau = as_array(x, "x"), number(tau, "tau")
        solution = self._solver.solve(self._flat(x) - tau * self._q, tau)
        return namespace(x).asarray(solution).reshape(x.shape)

    def grad(self, x: Array) -> Array:
        """Return ``Ax + q``, the forward step of forward-backward splitting."""
        x = as_array(x, "x")
        return (self._solver.node.forward(self._flat(x)) + self._q).reshape(x.shape)

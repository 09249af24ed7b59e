"""Maximal monotone operators that need not be subdifferentials."""

from .._backends.arrays import Array
from .._backends.layout import UserArray
from .._model.functions.opaque import Prox, Resolvent
from .._model.model import Piece
from .._reading.functions.reader import SelfDescribing, Site
from .._reading.inputs import as_array, number
from .bridges import needs_bridge
from .host_solvers import value_for_caller
from .standalone import Standalone, refuse_not_finite


class MonotoneOperator(Standalone, SelfDescribing):
    r"""A maximal monotone operator :math:`M`, given by its resolvent.

    The resolvent of ``y`` is the ``x`` with :math:`y - x \in \tau M x`.
    It serves as ``f`` or ``g`` of :class:`CompositeProx` and :class:`SumCompositeProx`.

    Parameters
    ----------
    resolvent : callable
        ``resolvent(x, tau)`` returns :math:`(I + \tau M)^{-1} x` for a flat ``x`` and a
        positive float ``tau``. It may overwrite or return ``x``.

    Notes
    -----
    An operator has no function value. Calling it gives ``0.0``, because PyProximal's solvers
    evaluate every term when they start. With ``tol``, they go on until their iterates have
    settled to that tolerance.

    Examples
    --------
    The resolvent of a rotation by a right angle:

    >>> import numpy as np
    >>> from pyproximal_composite import CompositeProx, MonotoneOperator
    >>> M = MonotoneOperator(lambda x, t: np.array([[1, t], [-t, 1]]) @ x / (1 + t**2))
    >>> CompositeProx(M, np.eye(2)).prox(np.array([2.0, 0.0]), 1.0).round(6)
    array([ 1., -1.])
    """

    def __init__(self, resolvent: Prox) -> None:
        if not callable(resolvent):
            raise TypeError(f"resolvent must be callable, got {type(resolvent).__name__}")
        super().__init__(None, False)
        self._resolvent = resolvent

    def __call__(self, x: Array) -> float:
        return value_for_caller(lambda: 0.0, is_function=False)

    def resolvent(self, x: Array, tau: float) -> Array:
        r"""Return :math:`(I + \tau M)^{-1} x`."""
        return self._resolvent(as_array(x, "x").copy(), number(tau, "tau"))

    def prox(self, x: Array, tau: float) -> UserArray:
        """Return the resolvent, under the name that PyProximal's solvers use."""
        if needs_bridge(x, tau):
            return self._bridged_prox(x, tau)
        refuse_not_finite(as_array(x, "x"))
        return self.resolvent(x, tau)

    def proxdual(self, x: Array, tau: float) -> UserArray:
        """Return the resolvent of the inverse operator."""
        if not needs_bridge(x, tau):
            x, tau = as_array(x, "x"), number(tau, "tau")
        return super().proxdual(x, tau)

    def _describe(self, site: Site) -> Piece:
        site.reader.watch.members(self, "resolvent")
        return Piece(Resolvent(self.resolvent, site.label))

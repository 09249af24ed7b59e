"""The methods that a plain function or operator of the package shares with the composite ones."""

from typing import Any

import numpy as np
import pylops

from .._backends.layout import UserArray
from .._reading.accepted import Numbers
from .._reading.suggestions import natural_shape
from .._solving.result import Result
from .composite import CompositeProx


class Standalone:
    """Each method is that of a `CompositeProx` of this object and the identity."""

    def _composite(self, like: Any) -> CompositeProx:
        shape = natural_shape(self) if like is None else tuple(np.shape(like))
        if shape is None:
            raise ValueError("nothing gives the size of x, so pass x0")
        return CompositeProx(self, pylops.Identity(shape or 1))  # type: ignore[arg-type]

    def _bridged_prox(self, y: Numbers, tau: Numbers) -> UserArray:
        return self._composite(y).prox(y, tau)

    def jacobian(self, y: Numbers, tau: Numbers) -> pylops.LinearOperator:
        """Return the derivative of ``prox(y, tau)`` in `y`. See :meth:`CompositeProx.jacobian`."""
        return self._composite(y).jacobian(y, tau)

    def minimize(self, x0: Numbers | None = None, **options: Any) -> Result:
        """Find a minimiser, or a zero. See :meth:`CompositeProx.minimize`."""
        return self._composite(x0).minimize(x0, **options)

    def choose_tau(self, y: Numbers, noise: float | None = None) -> float:
        """Choose the step from the data. See :meth:`CompositeProx.choose_tau`."""
        return self._composite(y).choose_tau(y, noise)

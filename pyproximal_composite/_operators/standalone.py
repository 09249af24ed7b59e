"""The methods that a plain function or operator of the package shares with the composite ones."""

from typing import Any

import pylops

from .._backends.arrays import Array, all_finite
from .._backends.layout import UserArray
from .._backends.tensors import uncompiled
from .._reading import Arguments
from .._reading.accepted import Numbers
from .._solving.options import Options
from .._solving.result import Result
from .base import Composite
from .host_solvers import warn_of_envelope
from .weight import ChoosesWeights


def refuse_not_finite(x: Array) -> None:
    if not all_finite(x):
        raise ValueError("the input x is not finite: it holds NaN or inf")


class Standalone(ChoosesWeights):
    """Each method is that of a composite operator whose only term is this object."""

    def _composite(self) -> Composite:
        return Composite(Arguments(None, self, None), Options())

    @uncompiled
    def _called(self, method: str, *arguments: Any, **options: Any) -> Any:
        return getattr(self._composite(), method)(*arguments, **options)

    def _bridged_prox(self, y: Numbers, tau: Numbers) -> UserArray:
        return self._called("prox", y, tau)

    def grad(self, x: Numbers) -> UserArray:
        """Return the gradient of the Moreau envelope. See :meth:`CompositeProx.grad`."""
        warn_of_envelope(self.hasgrad)
        return super().grad(x)

    def reset(self) -> None:
        """Do nothing, since it keeps no warm start."""

    def solve(self, y: Numbers, tau: Numbers) -> Result:
        """Compute the prox, and return all that is known. See :meth:`CompositeProx.solve`."""
        result: Result = self._called("solve", y, tau)
        return result

    def explain(self, y: Numbers | None = None, tau: Numbers | None = None) -> str:
        """Say what a solve would do. See :meth:`CompositeProx.explain`."""
        return str(self._called("explain", y, tau))

    def jacobian(self, y: Numbers, tau: Numbers) -> pylops.LinearOperator:
        """Return the derivative of ``prox(y, tau)`` in `y`. See :meth:`CompositeProx.jacobian`."""
        return self._called("jacobian", y, tau)

    def minimize(self, x0: Numbers | None = None, **options: Any) -> Result:
        """Find a minimiser, or a zero. See :meth:`CompositeProx.minimize`."""
        result: Result = self._called("minimize", x0, **options)
        return result

    def choose_tau(self, y: Numbers, noise: float | None = None) -> float:
        """Choose the step from the data. See :meth:`CompositeProx.choose_tau`."""
        return float(self._called("choose_tau", y, noise))

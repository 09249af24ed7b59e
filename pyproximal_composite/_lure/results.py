"""What a Lur'e system returns."""

from dataclasses import dataclass, field

import numpy as np

from .._backends.arrays import Array


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """What :meth:`LureSystem.equilibrium` returns.

    Attributes
    ----------
    x : numpy.ndarray
        The equilibrium if `converged`, else the last iterate.
    multiplier : numpy.ndarray
        The element of ``-M(Cx + D multiplier + b)`` that balances ``f(x)``.
    converged : bool
        Whether the tolerance was met.
    residual : float
        ``norm(P (f(x) - B multiplier))``, with the identity as ``P`` if none was needed.
    niter : int
        Resolvents computed.
    """

    x: Array
    multiplier: Array
    converged: bool
    residual: float
    niter: int


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What :meth:`LureSystem.simulate` returns.

    Attributes
    ----------
    t : numpy.ndarray
        The times.
    x : numpy.ndarray
        The states, of shape ``(len(t), n)``.
    multipliers : numpy.ndarray
        Of shape ``(len(t), m)``. Row ``k`` is the element of ``-M(outputs[k])`` that acted on
        the step to ``t[k]``. No step leads to ``t[0]``, so row 0 repeats row 1.
    converged : bool
        Whether every step was solved. If not, the rows after `failed_at` hold NaN.
    outputs : numpy.ndarray
        ``C x + D multipliers + b``, of shape ``(len(t), m)``.
    failed_at : float or None
        The time from which a step failed.
    """

    t: Array
    x: Array
    multipliers: Array
    converged: bool
    outputs: Array = field(default_factory=lambda: np.empty((0, 0)))
    failed_at: float | None = None

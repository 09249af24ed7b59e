"""Set-valued Lur'e systems: their equilibria and their trajectories."""

from collections.abc import Callable

import numpy as np

from .._backends.arrays import VectorMap
from .._operators.linear_monotone import LinearMonotone
from .._reading.accepted import FunctionLike, Numbers, OperatorLike
from .._reading.inputs import as_array, count, entries, number
from .equilibrium import find_equilibrium
from .parts import Parts, real_vector
from .results import Equilibrium, Trajectory
from .simulation import simulate


class LureSystem:
    r"""A dynamical system with set-valued feedback, such as dry friction, diodes or relays.

    The system is

    .. math:: x' = -f(x) + B \lambda + u(t), \qquad \lambda \in -M(Cx + D\lambda + b).

    Without :math:`D` and :math:`b` it is Example 2 of Adly and Le (arXiv:2502.01664). The arguments
    are attributes too, and each call sees them as they are then.

    Parameters
    ----------
    f : callable, linear operator or matrix
        The Lipschitz part, on real vectors of ``n`` entries. Mind its sign.
    B, C : linear operator or matrix
        Of shapes ``(n, m)`` and ``(m, n)``.
    M : MonotoneOperator or pyproximal.ProxOperator
        A maximal monotone operator, or a convex function for its subdifferential. An ideal diode
        is ``Box(lower=0)``, and a relay or dry friction is ``L1``.
    P : linear operator or matrix, optional
        Symmetric positive definite, with :math:`PB = C^T`. Only :meth:`equilibrium` may need it.
    D : linear operator or matrix, optional
        The feedthrough, of shape ``(m, m)``, with :math:`D + D^T` positive semidefinite.
    b : array or callable, optional
        An offset of ``m`` entries, or a function of time that gives one.

    Examples
    --------
    :math:`x' \in -\mathrm{Sign}(x - 0.5)` arrives and stays:

    >>> import numpy as np, pyproximal
    >>> from pyproximal_composite import LureSystem
    >>> one = np.eye(1)
    >>> relay = LureSystem(0 * one, one, one, pyproximal.L1(), b=[-0.5])
    >>> relay.simulate([0.0], np.linspace(0, 1, 6)).x.ravel().round(6)
    array([0. , 0.2, 0.4, 0.5, 0.5, 0.5])
    """

    def __init__(
        self,
        f: VectorMap | OperatorLike | LinearMonotone,
        B: OperatorLike,
        C: OperatorLike,
        M: FunctionLike,
        P: OperatorLike | None = None,
        *,
        D: OperatorLike | None = None,
        b: Numbers | Callable[[float], Numbers] | None = None,
    ) -> None:
        self.f = f
        self.B = B
        self.C = C
        self.M = M
        self.P = P
        self.D = D
        self.b = b
        self._parts: Parts | None = None
        self._current()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_parts": None}

    def _current(self) -> Parts:
        if self._parts is None or self._parts.watch.changed():
            self._parts = Parts(self.f, self.B, self.C, self.M, self.P, self.D, self.b)
            self._parts.watch.members(self, "f", "B", "C", "M", "P", "D", "b")
        return self._parts

    def equilibrium(self, x0: Numbers, *, rtol: float = 1e-10, niter: int = 10_000) -> Equilibrium:
        r"""Solve :math:`f(x) = B\lambda` with :math:`\lambda \in -M(Cx + D\lambda + b)`.

        If `f` is a small invertible matrix and :math:`D + C f^{-1} B` is monotone, no :math:`P` is
        needed. Otherwise the method is Tseng's forward-backward-forward splitting, which converges
        whenever :math:`Pf` is monotone and Lipschitz and a solution exists. If :math:`P` was not
        given, it is found from :math:`B` and :math:`C`.

        Parameters
        ----------
        x0 : array
            The starting point.
        rtol : float, optional
            Stop once the residual is at most this, relative to the forces that balance there.
        niter : int, optional
            Cap on resolvents.

        Warns
        -----
        ConvergenceWarning
            If it finds no equilibrium; ``converged`` is then false.
        """
        parts = self._current()
        x = real_vector(x0, parts.n, "x0")
        return find_equilibrium(parts, x, number(rtol, "rtol"), count(niter, "niter"))

    def simulate(
        self,
        x0: Numbers,
        t: Numbers,
        u: Callable[[float], Numbers] | None = None,
        *,
        theta: float = 0.5,
        show: bool = False,
    ) -> Trajectory:
        r"""Integrate the system by the theta method.

        Each step is implicit in :math:`M`, so the state sticks without chattering. It must be a
        monotone problem: for a linear `f` and a step :math:`h`, the matrix
        :math:`D + hC(I + h\theta f)^{-1}B` must be positive semidefinite.

        Parameters
        ----------
        x0 : array
            The state at ``t[0]``.
        t : array
            Two or more increasing times, which are the steps.
        u : callable, optional
            ``u(t)`` gives the input, of ``n`` entries.
        theta : float, optional
            The weight of `f` and `u` at the new time, from 0 to 1. The default keeps the energy of
            an undamped oscillator, 0 is explicit in `f`, and 1 damps fast modes.
        show : bool, optional
            Print the progress.

        Warns
        -----
        ConvergenceWarning
            If a step has no solution. The trajectory holds the steps before it.

        Raises
        ------
        ValueError
            If a step is not monotone, or the state blows up. The attribute ``trajectory`` of the
            error holds the steps before it.
        """
        times = np.array(entries(t, None, "t"), ndmin=1)
        if as_array(t, "t").ndim != 1 or times.size < 2 or not np.all(np.diff(times) > 0):
            raise ValueError("t must be a flat array of two or more increasing times")
        if u is not None and not callable(u):
            raise TypeError(f"u must be a function of time, got {type(u).__name__}")
        if (theta := number(theta, "theta", zero=True)) > 1:
            raise ValueError(f"theta must be between 0 and 1, got {theta}")
        parts = self._current()
        return simulate(parts, real_vector(x0, parts.n, "x0"), times, u, theta, show)

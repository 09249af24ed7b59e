"""Set-valued Lur'e systems: their equilibria and their trajectories."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pylops

from .._backends.arrays import EPS, Array, VectorMap
from .._backends.space import SERIAL
from .._model.linear.algebra import compose
from .._model.linear.nodes import Node, Slice, is_identity
from .._model.linear.probing import least_eigenvalue
from .._operators.composite import CompositeProx
from .._operators.linear_monotone import LinearMonotone
from .._operators.monotone import MonotoneOperator
from .._reading.accepted import FunctionLike, Numbers, OperatorLike
from .._reading.inputs import as_array, count, entries, number
from .._reading.operators import is_operator, read_operator
from .._solving.mixing import Mixer
from .._solving.result import ConvergenceWarning, Result, advice

#: Relative mismatch allowed in ``P B = C'`` and ``P = P'``; single-precision entries pass.
_MISMATCH = 1e-6
_LARGEST_GROWTH = 2.0**30
_norm = SERIAL.norm


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """What :meth:`LureSystem.equilibrium` returns.

    Attributes
    ----------
    x : numpy.ndarray
        The equilibrium if `converged`, else the last iterate.
    multiplier : numpy.ndarray
        The element of ``-M(Cx)`` that balances ``f(x)``.
    converged : bool
        Whether the tolerance was met.
    residual : float
        ``norm(P f(x) - C' multiplier)``.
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
        Of shape ``(len(t), m)``. Row ``k`` is the element of ``-M(C x[k])`` that acted on the
        step to ``t[k]``. No step leads to ``t[0]``, so row 0 repeats row 1.
    converged : bool
        Whether every step was solved.
    """

    t: Array
    x: Array
    multipliers: Array
    converged: bool


def _real_vector(value: object, size: int, name: str) -> Array:
    vector = np.asarray(as_array(value, name))
    if vector.size != size or vector.dtype.kind == "c":
        raise ValueError(f"{name} must have {size} real entries, got {vector.dtype} {vector.shape}")
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} is not finite: it holds NaN or inf")
    return vector.astype(float).ravel()


def _shaped(operator: object, shape: tuple[int, int], name: str) -> Node:
    node = read_operator(operator, name, copy=True)
    if node.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match C, got {node.shape}")
    return node


def _differ(first: VectorMap, second: VectorMap, size: int) -> bool:
    probes = np.random.default_rng(0).standard_normal((3, size))
    pairs = ((first(probe).copy(), second(probe)) for probe in probes)
    return not all(_norm(a - b) <= _MISMATCH * _norm(b) for a, b in pairs)


def _solved(step: Result) -> bool:
    return step.status in ("converged", "rounding_floor")


class LureSystem:
    r"""The system :math:`\dot x \in -f(x) - B\, M(Cx)`, with :math:`PB = C^T`.

    It is Example 2 of Adly and Le (arXiv:2502.01664). Dry friction, ideal diodes, relays and
    unilateral constraints all have this form.

    Parameters
    ----------
    f : callable, linear operator or matrix
        The Lipschitz part, on real vectors of ``n`` entries.
    B, C : linear operator or matrix
        Of shapes ``(n, m)`` and ``(m, n)``.
    M : MonotoneOperator or pyproximal.ProxOperator
        A maximal monotone operator, or a convex function for its subdifferential.
    P : linear operator or matrix, optional
        Symmetric positive definite; the identity by default.

    Examples
    --------
    :math:`\dot x \in -\mathrm{Sign}(x - 0.5)` arrives and stays:

    >>> import numpy as np, pyproximal
    >>> from pyproximal_composite import LureSystem
    >>> one = np.eye(1)
    >>> relay = LureSystem(0 * one, one, one, pyproximal.L1(g=np.array([0.5])))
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
    ) -> None:
        self._C, self._M = C, M
        self._output = read_operator(C, "C")
        m, n = self._m, self._n = self._output.shape
        self._B = _shaped(B, (n, m), "B")
        self._P = Slice(n) if P is None else _shaped(P, (n, n), "P")
        if isinstance(f, LinearMonotone):
            f = f.grad
        elif isinstance(f, MonotoneOperator) or hasattr(f, "prox"):
            raise TypeError("f must be a function of x or a linear operator, not a prox")
        self._f = f if callable(f) and not is_operator(f) else _shaped(f, (n, n), "f").forward
        if P is not None:
            if _differ(self._P.forward, self._P.adjoint, n):
                raise ValueError("P must be symmetric positive definite, but it is not symmetric")
            if not least_eigenvalue(self._P) > 0:
                raise ValueError("P must be symmetric positive definite, but it is not definite")
        if _differ(compose(self._P, self._B).forward, self._output.adjoint, m):
            raise ValueError(
                "P B = C' does not hold" + (", with P the identity" if P is None else "")
            )
        # This checks M now and not at the first step.
        CompositeProx(M, C)

    def _field(self, x: Array) -> Array:
        return _real_vector(self._f(x.copy()), self._n, "f(x)")

    def _force(self, x: Array) -> Array:
        return self._P.forward(self._field(x)).copy()

    def equilibrium(self, x0: Numbers, *, rtol: float = 1e-10, niter: int = 10_000) -> Equilibrium:
        r"""Solve :math:`0 \in P f(x) + C^T M(Cx)`.

        The method is Tseng's forward-backward-forward splitting, which finds its own step and
        converges whenever :math:`Pf` is monotone and Lipschitz and a solution exists.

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
        x = _real_vector(x0, self._n, "x0")
        rtol, niter = number(rtol, "rtol"), count(niter, "niter")
        resolvent, mixer = CompositeProx(self._M, self._C, rtol=10 * rtol), Mixer()
        force = self._force(x)
        nudge = np.random.default_rng(0).standard_normal(self._n) * 1e-3 * (np.abs(x).max() or 1.0)
        slope = _norm(self._force(x + nudge) - force) / _norm(nudge)
        step, growth = 0.5 / slope if slope else 1.0, 1.0
        start, reach = x, 0.0

        for done in range(1, niter + 1):
            solve = resolvent.solve(x - step * force, step)
            trial_force, reaction = self._force(solve.x), self._output.adjoint(solve.dual)
            residual = _norm(trial_force + reaction)
            moved, change = _norm(solve.x - x), step * _norm(trial_force - force)
            # At an equilibrium at the origin all forces vanish, so we take a scale from the start.
            floor = 32 * EPS * slope * max(_norm(solve.x), 1e-12 * _norm(start))
            if change > 0.9 * moved > 0 and residual > floor:
                step *= min(0.5, 0.7 * moved / change)
                mixer.forget()
                continue
            reach = reach or 1e10 * (moved + _norm(x))
            if _solved(solve) and residual <= rtol * _norm(reaction) + floor:
                return Equilibrium(solve.x, -solve.dual, True, residual, done)
            if not _solved(solve) or _norm(solve.x - start) > reach:
                break
            x = mixer(x, solve.x - step * (trial_force - force))
            force = self._force(x)
            # The step may grow only so often, which keeps the proof of convergence.
            if change < 0.05 * moved and growth < _LARGEST_GROWTH:
                step, growth = 2 * step, 2 * growth
                mixer.forget()
        cause = "none may exist, P f may not be monotone, or niter may be too low."
        cause = cause if _solved(solve) else str(advice(solve.status))
        warnings.warn(f"found no equilibrium: {cause}", ConvergenceWarning, stacklevel=2)
        return Equilibrium(solve.x, -solve.dual, False, residual, done)

    def simulate(
        self, x0: Numbers, t: Numbers, u: Callable[[float], Numbers] | None = None
    ) -> Trajectory:
        r"""Integrate :math:`\dot x \in -f(x) - B\, M(Cx) + u(t)` with first-order steps.

        Each step is implicit in :math:`M`, so the state sticks without chattering. It is
        explicit in `f` and `u`, so it must be short against the fastest time scale of `f`.

        Parameters
        ----------
        x0 : array
            The state at ``t[0]``.
        t : array
            Two or more increasing times, which are the steps.
        u : callable, optional
            ``u(t)`` gives the input, of ``n`` entries.

        Warns
        -----
        ConvergenceWarning
            If a step could not be solved; ``converged`` is then false.
        """
        times = np.array(entries(t, None, "t"), ndmin=1)
        if as_array(t, "t").ndim != 1 or times.size < 2 or not np.all(np.diff(times) > 0):
            raise ValueError("t must be a flat array of two or more increasing times")
        if u is not None and not callable(u):
            raise TypeError(f"u must be a function of time, got {type(u).__name__}")
        states, multipliers = np.empty((times.size, self._n)), np.empty((times.size, self._m))
        states[0] = x = _real_vector(x0, self._n, "x0")
        resolvent, failure = self._stepper(), None
        for k, (now, step) in enumerate(zip(times.tolist(), np.diff(times).tolist(), strict=False)):
            drift = -self._field(x)
            if u is not None:
                drift += _real_vector(u(now), self._n, "u(t)")
            free = x + step * drift
            if not _norm(free) < 1e100:
                raise ValueError(f"the state blew up at t = {now:g}; f may need shorter steps")
            solve = resolvent.solve(free, step)
            states[k + 1], multipliers[k + 1] = x, _ = solve.x, -solve.dual
            failure = failure or (None if _solved(solve) else (now, solve.status))
        multipliers[0] = multipliers[1]
        if failure is not None:
            message = f"the step from t = {failure[0]:g} failed: {advice(failure[1])}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Trajectory(times, states, multipliers, failure is None)

    def _stepper(self) -> CompositeProx:
        if is_identity(self._P):
            return CompositeProx(self._M, self._C, rtol=1e-4)
        # B is the adjoint of C in the inner product of P, which gives the resolvent in that metric.
        C = pylops.FunctionOperator(self._output.forward, self._B.forward, self._m, self._n)
        return CompositeProx(self._M, C, rtol=1e-4, check_adjoint=False)

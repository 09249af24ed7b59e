"""Solving ``f(x) = B lam`` with ``lam in -M(C x + D lam + b)``."""

import warnings
from contextlib import suppress

import numpy as np

from .._backends.arrays import EPS, Array
from .._operators.composite import CompositeProx
from .._operators.monotone import MonotoneOperator
from .._reading.accepted import FunctionLike
from .._solving.result import ConvergenceWarning, advice
from .inclusion import Feedback, Inclusion, NotMonotone
from .parts import MISMATCH, SMALL, Parts, columns, norm
from .results import Equilibrium
from .splitting import Resolved, find_zero


def _warn(cause: object) -> None:
    warnings.warn(f"found no equilibrium: {cause}", ConvergenceWarning, stacklevel=4)


def _by_elimination(parts: Parts, x0: Array) -> Equilibrium | None:
    """Eliminate ``x``, if `f` is an invertible matrix and what is left is monotone."""
    A = parts.A
    m = parts.m
    if A is None or max(m, parts.n) > SMALL:
        return None
    rows = np.abs(A).max(axis=1, keepdims=True)
    if not rows.all() or np.linalg.cond(A / rows) > 1e10:
        return None
    rest = -np.linalg.solve(A, parts.field(0 * x0))
    moved = np.linalg.solve(A, columns(parts.B.forward, m))
    C = columns(parts.C.adjoint, m).T
    D = 0.0 if parts.D is None else columns(parts.D.forward, m)
    terms = np.abs(D) + np.abs(C) @ np.abs(moved)
    b = parts.offset(0.0)
    with suppress(NotMonotone):
        inclusion = Feedback(parts.M, m).by_matrix(D + C @ moved, terms, MISMATCH)
        if (found := inclusion.solve(C @ rest + (0.0 if b is None else b))) is None:
            return Equilibrium(x0, np.full(m, np.nan), False, np.inf, 1)
        x = rest - moved @ found[:m]
        multiplier = 0.0 - found[:m]
        imbalance = parts.field(x) - parts.B.forward(multiplier)
        return Equilibrium(
            x, multiplier, True, norm(parts.P.forward(imbalance) if parts.P else imbalance), 1
        )
    return None


def _with_feedthrough(parts: Parts) -> FunctionLike:
    """Return ``inv(inv(M) + D)``, which takes ``C x + b`` to minus the multiplier."""
    if (D := parts.D) is None:
        return parts.M
    feedback = Feedback(parts.M, parts.m)
    m = parts.m
    matrix = columns(D.forward, m) if m <= SMALL else None
    kept = dict[float, Inclusion]()

    def resolvent(a: Array, t: float) -> Array:
        if t not in kept:
            kept.clear()
            if matrix is None:
                kept[t] = feedback.by_products(lambda v: D.forward(v) + t * v)
            else:
                K = matrix + (t + EPS * np.abs(matrix).max()) * np.eye(m)
                kept[t] = feedback.by_matrix(K, np.abs(K), np.inf)
        if (found := kept[t].solve(a)) is None:
            raise ValueError("the inclusion with the feedthrough D could not be solved")
        return a - t * found[:m]

    return MonotoneOperator(resolvent)


def find_equilibrium(parts: Parts, x0: Array, rtol: float, niter: int) -> Equilibrium:
    if callable(parts.b):
        raise ValueError("an equilibrium needs a constant b, not a function of time")
    if (parts.P is None or parts.D is not None) and (found := _by_elimination(parts, x0)):
        if not found.converged:
            _warn("no multiplier meets M.")
        return found
    P = parts.found_metric()
    resolvent = CompositeProx(_with_feedthrough(parts), parts.given_C, b=parts.b, rtol=10 * rtol)

    def resolve(y: Array, step: float) -> Resolved:
        result = resolvent.solve(y, step)
        sound = result.status in ("converged", "rounding_floor")
        return Resolved(result.x, parts.C.adjoint(result.dual), sound, result.error_bound or 0.0)

    zero = find_zero(lambda x: P.forward(parts.field(x)).copy(), resolve, x0, rtol, niter)
    assert resolvent.result is not None
    if not zero.converged:
        cause = "none may exist, P f may not be monotone, or niter may be too low."
        _warn(cause if zero.last.sound else advice(resolvent.result.status))
    return Equilibrium(
        zero.last.x, -resolvent.result.dual, zero.converged, zero.residual, zero.niter
    )

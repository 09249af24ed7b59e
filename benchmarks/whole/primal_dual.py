"""The general peer: PyProximal's `PrimalDual` on the operator stacked on the gradient."""

from typing import Any

import numpy as np
import pylops
import pyproximal as pp
from pyproximal.optimization.primaldual import PrimalDual

from .oracle import Peer
from .problem import Problem
from .reference import Reference


class _Free(pp.ProxOperator):
    def __call__(self, x: np.ndarray) -> float:
        return 0.0

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x


class _Stack(_Free):
    """`pyproximal.VStack`, but with each part's own `proxdual`, and for complex values too."""

    def __init__(self, problem: Problem, radius: float) -> None:
        super().__init__()
        self.problem, self.radius = problem, radius

    def proxdual(self, v: np.ndarray, mu: float) -> np.ndarray:
        rows = self.problem.data.size
        field = self.problem.project(v[rows:].reshape(2, *self.problem.dims), self.radius)
        return np.concatenate([self.problem.dual_step(v[:rows], mu), field.ravel()])


def primal_dual(problem: Problem, truth: Reference) -> Peer:
    """Its steps are the primal one, and the gradient's share of the dual one over the misfit's."""
    A = problem.A

    def run(steps: tuple[float, ...], niter: int, callback: Any) -> np.ndarray:
        tau, odds = steps
        gain = problem.norm * (odds / 8) ** 0.5
        G = pylops.Gradient(problem.dims, 1 / gain, kind="forward", dtype=A.dtype)
        g = _Free() if problem.lower is None else pp.Box(problem.lower)
        f = _Stack(problem, problem.weight / gain)
        mu = 0.98 / (tau * problem.norm**2 * (1 + odds))
        start = np.zeros(A.shape[1], A.dtype)
        return PrimalDual(
            g, f, pylops.VStack([A, G]), start, tau, mu, niter=niter, callback=callback
        )

    # The search begins at about the step that theory suggests.
    return Peer("PrimalDual", run, (0.03 * float(np.std(truth.x)) / problem.weight, 0.5))

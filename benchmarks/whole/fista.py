"""The peer for least squares under any operator: FISTA, with our prox."""

from typing import Any

import numpy as np

from .oracle import Peer
from .problem import Problem


def fista(problem: Problem) -> Peer:
    """The prox has its default options."""
    A = problem.A

    def run(steps: tuple[float, ...], niter: int, callback: Any) -> np.ndarray:
        (tau,), prior, t = steps, problem.prior(), 1.0
        x = ahead = np.zeros(A.shape[1], A.dtype)
        for _ in range(niter):
            slope = A.rmatvec(A.matvec(ahead) - problem.data)
            last, x = x, prior.prox(ahead - tau * slope, tau)
            earlier, t = t, (1 + (1 + 4 * t**2) ** 0.5) / 2
            ahead = x + (earlier - 1) / t * (x - last)
            if callback:
                callback(x)
        return x

    return Peer("FISTA", run, (problem.norm**-2,), most=1000)

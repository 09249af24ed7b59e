"""Peers for several coils: FISTA with our prox, and SigPy."""

from typing import Any

import numpy as np

from .oracle import Peer
from .problem import Problem


def fista(problem: Problem) -> Peer:
    """Its step begins at one, since the maps are normalised. The prox has its default options."""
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

    return Peer("FISTA", run, (1.0,), most=500)


def sigpy_app(centred: np.ndarray, maps: np.ndarray, weight: float, **options: Any) -> Any:
    """Return SigPy's reconstruction, whose differences are anisotropic and periodic."""
    from sigpy.mri.app import TotalVariationRecon

    return TotalVariationRecon(centred, maps, weight, show_pbar=False, **options)


def sigpy(centred: np.ndarray, maps: np.ndarray, weight: float) -> Peer:
    """It is given both steps, which spares it a power iteration."""

    def run(steps: tuple[float, ...], niter: int, callback: Any) -> np.ndarray:
        (tau,) = steps
        # The squared norms of the operator and of the differences are at most 1 and 8.
        app = sigpy_app(centred, maps, weight, max_iter=niter, tau=tau, sigma=1 / (9 * tau))
        while not app.alg.done():
            app.alg.update()
            if callback:
                callback(app.x)
        return app.x

    return Peer("SigPy", run, (1.0,), most=2000)

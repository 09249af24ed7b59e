"""SigPy's reconstruction from several coils, as a peer."""

from typing import Any

import numpy as np

from .oracle import Peer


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

"""The products that a reconstruction from projections takes, with and without the dual filter."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from pyproximal_composite import SumCompositeProx, TotalVariation
from pyproximal_composite._solving.methods.primal_dual import tuning

from ..measure import duration
from ..whole.counting import Counter
from ..whole.reconstructions import radon

_VIEWS = 45
_WEIGHTS = (3e-5, 5e-4)
_NOISE = 0.002


def _scans(side: int) -> Iterator[tuple[str, Any, Any]]:
    """Yield a title, an operator and a misfit."""
    rng = np.random.default_rng(0)
    x = resize(shepp_logan_phantom(), (side, side)).ravel()

    def data(A: Any) -> np.ndarray:
        return A @ x + _NOISE * rng.standard_normal(A.shape[0])

    bins = int(1.42 * side) + 3
    rows = _VIEWS * bins
    half_turn = np.linspace(0, np.pi, _VIEWS, endpoint=False)
    plain = radon(side, half_turn, bins, (bins - 1) / 2)
    transposed = pylops.Restriction(rows, np.arange(rows).reshape(_VIEWS, bins).T.ravel())
    kept = pylops.Restriction(rows, np.flatnonzero(rng.random(rows) > 0.05))
    operators = {
        "views x bins": plain,
        "bins x views": transposed @ plain,
        "a twentieth of the rays lost": kept @ plain,
        "limited angles": radon(side, 2 / 3 * half_turn, bins, (bins - 1) / 2),
    }
    for title, A in operators.items():
        yield title, A, pp.L2(b=data(A))
    d = data(plain)
    roots = np.exp(-1.5 * d / d.max())
    yield "weights in the misfit", plain, pp.L2(b=d, sigma=roots**2)
    yield "weights in the operator", pylops.Diagonal(roots) @ plain, pp.L2(b=roots * d)
    yield "a noise ball", plain, pp.EuclideanBall(d, _NOISE * rows**0.5)


def _cost(side: int, A: Any, misfit: Any, weight: float) -> str:
    counter = Counter(A)
    P = SumCompositeProx(TotalVariation((side, side), weight, lower=0), misfit, counter.operator)
    began = time.process_time()
    result = P.minimize()
    seconds = time.process_time() - began
    return f"{counter.products} products, {duration(seconds)}, {result.status}"


def run(side: int = 96) -> Iterator[str]:
    fitted = tuning.FITTED
    for title, A, misfit in _scans(side):
        for weight in _WEIGHTS[: 1 + isinstance(misfit, pp.L2)]:
            tuning.FITTED = replace(fitted, most_load=0.0)
            try:
                plain = _cost(side, A, misfit, weight)
            finally:
                tuning.FITTED = fitted
            yield f"{title}, {weight:.0e}: {_cost(side, A, misfit, weight)}. Plain: {plain}"

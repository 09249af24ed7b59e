"""Default calls at other weights, with gaps and for TGV, beside plain TV at weight 0.1."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
from skimage.restoration import denoise_tv_chambolle

from pyproximal_composite import (
    CompositeProx,
    SumCompositeProx,
    TotalGeneralizedVariation,
    TotalVariation,
)

from ..measure import ratio
from ..problems import photograph, volume


def _call(build: Any, y: Any, *arguments: Any, **options: Any) -> Any:
    return lambda: build(y.shape, *arguments, **options).prox(y, 1.0)


def _centred(dims: tuple[int, ...], weight: float) -> CompositeProx:
    return CompositeProx(pp.L21(2, weight), pylops.Gradient(dims))


def sweep() -> Iterator[str]:
    y = photograph(size=256)
    colour = np.stack([photograph(k, 256) for k in ("astronaut", "camera", "coffee")], axis=-1)
    for name, call in {
        "camera, 256²": partial(_call, TotalVariation, y),
        "astronaut, 256²": partial(_call, TotalVariation, photograph("astronaut", 256)),
        "camera, 512²": partial(_call, TotalVariation, photograph()),
        "in a box": partial(_call, TotalVariation, y, lower=0, upper=1),
        "periodic": partial(_call, TotalVariation, y, periodic=True),
        "centred": partial(_call, _centred, y),
        "colour": partial(_call, TotalVariation, colour, channel_axis=-1),
        "64³": partial(_call, TotalVariation, volume(64, "float64")),
    }.items():
        costs = (f"{w:g}: {ratio(call(w), call(0.1), 0):.1f}" for w in (1, 3, 10, 1000))
        yield f"{name}, time at each weight over that at 0.1. {', '.join(costs)}"


def gaps() -> Iterator[str]:
    y, rng = photograph(size=256), np.random.default_rng(1)
    plain, rows = _call(TotalVariation, y, 0.1), np.arange(256)
    for name, missing in {
        "stripes": (rows % 24 < 3) & (rows >= 0)[:, None],
        "holes": np.kron(rng.random((16, 16)) < 0.08, np.ones((16, 16), bool)),
        "30% missing": rng.random(y.shape) < 0.3,
    }.items():
        cost = ratio(_call(TotalVariation, np.ma.masked_array(y, missing), 0.1), plain)
        yield f"{name}, 256², time over that of the full picture: {cost:.1f}"
    for weight in (0.05, 0.1, 0.3, 1.0):
        cost = ratio(
            _call(TotalGeneralizedVariation, y, weight, 2 * weight),
            _call(TotalVariation, y, weight),
        )
        yield f"TGV, 256², weight {weight}, time over that of TV: {cost:.1f}"


def pinned() -> Iterator[str]:
    y = photograph(size=48).ravel()
    gradient = pylops.Gradient((48, 48), kind="forward")
    for share in (0.01, 0.1, 0.4):
        fixed = np.random.default_rng(0).random(y.size) < share
        box = pp.Box(np.where(fixed, y, -np.inf), np.where(fixed, y, np.inf))
        P = SumCompositeProx(box, pp.L21(2), gradient)
        results = [P.solve(y, 5.0)]
        results += [P.solve(P.result.x, 5.0) for _ in range(39)]
        counts = [result.niter for result in results]
        yield (
            f"{share:.0%} of 48² fixed, 40 proximal point steps: {sum(counts)} iterations, at most "
            f"{max(counts)} in one, {sum(result.converged for result in results)} converged"
        )


def photographs() -> Iterator[str]:
    for name in ("camera", "astronaut", "coffee", "moon", "brick"):
        y = photograph(name)
        ours = _call(TotalVariation, y, 0.1)
        error = np.linalg.norm(
            ours() - _call(TotalVariation, y, 0.1, rtol=1e-3)()
        ) / np.linalg.norm(y)
        cost = ratio(ours, partial(denoise_tv_chambolle, y, 0.1))
        yield f"{name}, 512², time over scikit-image's default call: {cost:.2f}, error {error:.1e}"

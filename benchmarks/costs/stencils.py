"""The cost of an iteration for each kind of local problem, beside that of plain TV."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
from pylops.signalprocessing import DWT2D, Convolve2D

from pyproximal_composite import CompositeProx, SumCompositeProx

from ..measure import clock, in_turns

_ITERATIONS = 300


def cases(n: int) -> dict[str, tuple[Any, ...]]:
    """Return ``(rows, y, tau, build)`` for each case. `rows` are the dual's, in pictures."""
    rng, dims = np.random.default_rng(0), (n, n)
    y = np.kron(rng.random((8, 8)), np.ones((n // 8, n // 8))) + 0.1 * rng.standard_normal(dims)
    colour = np.stack([y, y.T, y[::-1]], axis=-1)
    weights, angles = rng.uniform(0.5, 1, dims), rng.uniform(0, np.pi, dims)
    G, tv, identity = pylops.Gradient(dims, kind="forward"), pp.L21(2, 0.1), pylops.Identity(n * n)
    first = [pylops.FirstDerivative(dims, k, kind="forward") for k in (0, 1)]
    second = [pylops.SecondDerivative(dims, k) for k in (0, 1)]
    H = pylops.VStack([second[0], 2**0.5 * first[0] @ first[1], second[1]])
    periodic = pylops.VStack([pylops.Roll(dims, k, -1) - pylops.Identity(dims) for k in (0, 1)])
    mask = pylops.Diagonal(np.tile((rng.random(n * n) < 0.8) * 1.0, 2))
    to_front = pylops.Transpose(colour.shape, (2, 0, 1))
    planar = pylops.VStack([pylops.FirstDerivative((3, *dims), k, kind="forward") for k in (1, 2)])
    along = pylops.FirstDirectionalDerivative(dims, np.stack([np.cos(angles), np.sin(angles)]))
    sobel = np.outer([1.0, 2, 1], [1, 0, -1]) / 8
    edges = pylops.VStack([Convolve2D(dims, h, (1, 1)) for h in (sobel, sobel.T)])

    def case(rows: int, *arguments: Any, data: Any = y, tau: Any = 1.0, **more: Any) -> Any:
        kind = SumCompositeProx if len(arguments) == 3 else CompositeProx
        return rows, data, tau, partial(kind, *arguments, **more)

    return {
        "plain TV": case(2, tv, G),
        "anisotropic": case(2, pp.L1(0.1), G),
        "centred": case(2, tv, pylops.Gradient(dims)),
        "centred, order 5, with edges": case(
            2,
            tv,
            pylops.VStack([pylops.FirstDerivative(dims, k, edge=True, order=5) for k in (0, 1)]),
        ),
        "periodic": case(2, tv, periodic),
        "Huber": case(2, 0.1 * pp.Huber(0.01), G),
        "`L2`": case(2, pp.L2(sigma=1e3), G),
        "slope limits": case(2, pp.Box(-0.02, 0.02), G),
        "`g` = `L1` about data": case(2, pp.L1(0.05, g=y.T.ravel()), tv, G),
        "`g` = `L2` about data": case(2, pp.L2(b=y.T.ravel()), tv, G),
        "an offset": case(2, tv, G, b=0.1 * rng.standard_normal(2 * n * n)),
        "an array `tau`": case(2, tv, G, tau=weights),
        "a weight for each pixel": case(2, pp.L21(2, 0.1 * weights.ravel()), G),
        "masked": case(2, tv, mask @ G),
        "Hessian": case(3, pp.L21(3, 0.1), H),
        "Laplacian": case(1, pp.L1(0.1), pylops.Laplacian(dims)),
        "TV + Hessian": case(5, [tv, pp.L21(3, 0.1)], [G, H]),
        "directional": case(1, pp.L1(0.1), along),
        "Sobel filters": case(2, tv, edges),
        "complex": case(4, tv, G, data=y + 1j * y.T),
        "colour, channels last": case(6, pp.L21(6, 0.1), planar @ to_front, data=colour),
        "segmentation, 5 classes": case(
            10,
            pp.VStack([tv] * 5, nn=[2 * n * n] * 5),
            pylops.BlockDiag([G] * 5),
            data=np.stack([y] * 5).ravel(),
        ),
        "TV + wavelets": case(2, [tv, pp.L1(0.05)], [G, DWT2D(dims, wavelet="db2", level=3)]),
        "TV + a user's prox": case(2, [tv, _Shrink()], [G, identity]),
    }


class _Shrink(pp.ProxOperator):
    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return pp.L1(0.05).prox(x, tau)


def run() -> Iterator[str]:
    """Time a cold call of a kept operator, with a fixed budget and its certificate."""
    every, options = cases(512), {"rtol": 0, "niter": _ITERATIONS, "warm": False}
    _, picture, _, build = every.pop("plain TV")
    plain = partial(build(**options).solve, picture, 1.0)
    plain()
    for name, (rows, y, tau, build) in every.items():
        P = build(**options)
        first, actions = clock(call := partial(P.solve, y, tau))[1], [call, plain]
        if name in ("TV + wavelets", "TV + a user's prox"):
            f, C, x = P.f[1], P.C[1], y.ravel()
            actions.append(
                lambda f=f, C=C, x=x: [C.rmatvec(f.prox(C.matvec(x), 1.0)).size for _ in range(30)]
            )
            ours, base, other = in_turns(actions, 0, 2).min(axis=0)
            cost = f"cost over that of its parts: {ours / (base + other * _ITERATIONS / 30):.2f}"
        else:
            ours, base = in_turns(actions, 0).min(axis=0)
            cost = f"cost for each row over plain TV's: {ours / rows / (base / 2):.2f}"
        yield f"{name}, {cost}; the first call took {first - ours:.1f} s more"

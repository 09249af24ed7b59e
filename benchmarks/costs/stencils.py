"""The cost of an iteration for each kind of local problem, beside that of plain TV."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
from pylops.signalprocessing import DWT2D, Convolve2D

from pyproximal_composite import CompositeProx, SumCompositeProx

from .measure import clock
from .report import Report, duration

_ITERATIONS = 300
_NARROW, _WIDE = 1.5, 2.5


def cases(n: int) -> dict[str, tuple[Any, ...]]:
    """Return ``(goal, rows, y, tau, build)`` for each case. `rows` are the dual's, in pictures."""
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

    def case(
        goal: float, rows: int, *arguments: Any, data: Any = y, tau: Any = 1.0, **more: Any
    ) -> Any:
        kind = SumCompositeProx if len(arguments) == 3 else CompositeProx
        return goal, rows, data, tau, partial(kind, *arguments, **more)

    return {
        "plain TV": case(_NARROW, 2, tv, G),
        "anisotropic": case(_NARROW, 2, pp.L1(0.1), G),
        "centred": case(_NARROW, 2, tv, pylops.Gradient(dims)),
        "centred, order 5, with edges": case(
            _WIDE,
            2,
            tv,
            pylops.VStack([pylops.FirstDerivative(dims, k, edge=True, order=5) for k in (0, 1)]),
        ),
        "periodic": case(_NARROW, 2, tv, periodic),
        "Huber": case(_NARROW, 2, 0.1 * pp.Huber(0.01), G),
        "`L2`": case(_NARROW, 2, pp.L2(sigma=1e3), G),
        "slope limits": case(_NARROW, 2, pp.Box(-0.02, 0.02), G),
        "`g` = `L1` about data": case(_NARROW, 2, pp.L1(0.05, g=y.T.ravel()), tv, G),
        "`g` = `L2` about data": case(_NARROW, 2, pp.L2(b=y.T.ravel()), tv, G),
        "an offset": case(_NARROW, 2, tv, G, b=0.1 * rng.standard_normal(2 * n * n)),
        "an array `tau`": case(_NARROW, 2, tv, G, tau=weights),
        "a weight for each pixel": case(_NARROW, 2, pp.L21(2, 0.1 * weights.ravel()), G),
        "masked": case(_WIDE, 2, tv, mask @ G),
        "Hessian": case(_NARROW, 3, pp.L21(3, 0.1), H),
        "Laplacian": case(_WIDE, 1, pp.L1(0.1), pylops.Laplacian(dims)),
        "TV + Hessian": case(_NARROW, 5, [tv, pp.L21(3, 0.1)], [G, H]),
        "directional": case(_WIDE, 1, pp.L1(0.1), along),
        "Sobel filters": case(_WIDE, 2, tv, edges),
        "complex": case(_NARROW, 4, tv, G, data=y + 1j * y.T),
        "colour, channels last": case(_NARROW, 6, pp.L21(6, 0.1), planar @ to_front, data=colour),
        "segmentation, 5 classes": case(
            _NARROW,
            10,
            pp.VStack([tv] * 5, nn=[2 * n * n] * 5),
            pylops.BlockDiag([G] * 5),
            data=np.stack([y] * 5).ravel(),
        ),
        "TV + wavelets": case(1.3, 2, [tv, pp.L1(0.05)], [G, DWT2D(dims, wavelet="db2", level=3)]),
        "TV + a user's prox": case(1.3, 2, [tv, _Shrink()], [G, identity]),
    }


class _Shrink(pp.ProxOperator):
    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return pp.L1(0.05).prox(x, tau)


def _best(actions: list[Callable[[], Any]], rounds: int = 3) -> np.ndarray:
    """Return the least time of each action. They take turns, so that a busy spell slows all."""
    return np.min([[clock(action)[1] for action in actions] for _ in range(rounds)], axis=0)


def run(report: Report) -> None:
    """Time a cold call of a kept operator, with a fixed budget and its certificate."""
    every, compile_times = cases(512), []
    options = {"rtol": 0, "niter": _ITERATIONS, "warm": False}
    _, _, picture, _, build = every.pop("plain TV")
    plain = partial(build(**options).solve, picture, 1.0)
    plain()
    for name, (goal, rows, y, tau, build) in every.items():
        P = build(**options)
        result, first = clock(partial(P.solve, y, tau))
        title, actions = f"{name}, 512², `{result.method}`", [partial(P.solve, y, tau), plain]
        if goal > 1.3:
            ours, base = _best(actions)
            report.goal(
                f"{title}: cost for each row over plain TV's", ours / rows / (base / 2), most=goal
            )
        else:
            f, C, flat = P.f[1], P.C[1], y.ravel()
            ours, base, other = _best(
                [
                    *actions,
                    lambda f=f, C=C, x=flat: [
                        C.rmatvec(f.prox(C.matvec(x), 1.0)).size for _ in range(20)
                    ],
                ],
                2,
            )
            parts = base + other * _ITERATIONS / 20
            report.goal(f"{title}: cost over that of its parts", ours / parts, most=goal)
        compile_times.append(first - ours)
    report.figure("Plain TV, 512², for each of 300 iterations", duration(base / _ITERATIONS))
    report.goal(
        "A new kind of local problem: longest compilation, in seconds", max(compile_times), most=5
    )

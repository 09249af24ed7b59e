"""A small instance of each class that is read, on which PyProximal's own prox is right."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pylops
import pyproximal as pp

#: Each example is a function of this point, and its prox is taken with this step.
POINT = np.array([1.9, -0.2, 0.1, -2.6, 0.35, 3.1])
STEP = 0.7
_W = np.array([0.3, 0.9, 0.5, 0.2, 0.8, 0.6])
_V = np.array([0.4, -0.7, 1.1, 0.2, -0.5, 0.9])

Example = Callable[[], pp.ProxOperator]


def _matrix(entries: object) -> pylops.LinearOperator:
    return pylops.MatrixMult(np.array(entries))


def _reflection() -> pylops.LinearOperator:
    return _matrix(np.roll(np.eye(6) - 2 * np.outer(_V, _V) / (_V @ _V), 1, axis=0))


def _halves() -> list[pylops.LinearOperator]:
    return [pylops.Restriction(6, [0, 2, 5]), pylops.Restriction(6, [1, 3, 4])]


_EXAMPLES: list[Example] = [
    lambda: pp.L1(_W, _V),
    lambda: pp.L21(2, 0.9),
    lambda: pp.L21_plus_L1(0.9, 0.3),
    lambda: pp.Euclidean(0.9),
    # No entry of the point lies between alpha and alpha + tau, where PyProximal is wrong.
    lambda: pp.Huber(0.5),
    lambda: pp.HuberCircular(0.5),
    lambda: pp.HuberCircular(5.0),
    # With so light a weight, PyProximal's iteration converges within a few steps.
    lambda: pp.TV((2, 3), 0.03, niter=8, rtol=0.0),
    lambda: pp.L2(b=_V, q=_W, sigma=0.9, alpha=0.4),
    lambda: pp.L2(_matrix([_W, _V]), _V[:2], _W, sigma=0.9, alpha=0.4),
    lambda: pp.L2Convolve(_W[:2], _V.reshape(3, 2), 3, 0.9, (3, 2), 0),
    lambda: pp.Quadratic(_matrix(np.outer(_V, _V) + np.diag(_W)), _V),
    lambda: pp.Nuclear((2, 3), 0.9),
    lambda: pp.SingularValuePenalty((2, 3), pp.L1(0.9)),
    lambda: pp.Box(-_W, 0.3),
    lambda: pp.EuclideanBall(_V, 0.9),
    lambda: pp.L1Ball(6, 2.0, xtol=1e-10),
    lambda: pp.NuclearBall((2, 3), 3.0, xtol=1e-10),
    lambda: pp.Simplex(6, 2.0),
    lambda: pp.Simplex(6, 2.0, (2, 3), 0),
    lambda: pp.HalfSpace(_V, 0.9),
    lambda: pp.Hankel((2, 3)),
    lambda: pp.AffineSet(_matrix([_V]), _W[:1], 5),
    lambda: pp.Intersection(2, 3, 0.9),
    lambda: pp.GenericIntersectionProx([lambda x: x.clip(-1, 9), lambda x: x.clip(-9, 1)]),
    lambda: 1.5 * pp.L1(0.9),
    lambda: pp.L1(0.9) + _V,
    lambda: pp.L1(0.9).precomposition(-1.5, _V),
    lambda: pp.L1(0.9).H,
    lambda: pp.VStack([pp.L1(0.9), pp.L1(0.1)], nn=[2, 4]),
    lambda: pp.VStack([pp.L1(0.9), pp.L1(0.1)], restr=_halves()),
    lambda: pp.Sum([pp.L1(0.9), pp.L1(0.1)]),
    lambda: pp.Orthogonal(pp.L1(0.9), _reflection(), b=_V),
]

EXAMPLES: dict[type, list[Example]] = {}
for _example in _EXAMPLES:
    # A class whose example can no longer be built has none, and so it is never confirmed.
    with suppress(Exception):
        EXAMPLES.setdefault(type(_example()), []).append(_example)


def class_of(build: Callable[[], object]) -> list[type]:
    """Return the class of what `build` makes, or nothing if PyProximal can no longer make it."""
    try:
        return [type(build())]
    except Exception:
        return []

"""A callback and ``show`` only look, and an interrupted solve leaves its last iterate."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import HAS_NUMBA, conditioned, difference, gradient, norm, opaque, photograph, slow_but

from pyproximal_composite import (
    CompositeProx,
    LinearMonotone,
    SumCompositeProx,
    TotalGeneralizedVariation,
    TotalVariation,
    TrendFilter,
)

Y = photograph(32)
LINE = Y[9]
HOLES = np.ma.masked_array(Y, Y > 0.8)
MATRIX = conditioned(np.random.default_rng(0), 40, 32, 30)
BLUR = pylops.Smoothing2D((3, 3), Y.shape)
TURN = LinearMonotone(np.eye(40) + np.eye(40, k=1) - np.eye(40, k=-1))
KERNEL = "auto" if HAS_NUMBA else "accelerated"


def prox_of(make, *arguments, y=LINE, **fixed):
    return lambda **options: make(*arguments, **fixed, **options).solve(y, 1.0)


def minimum_of(*arguments, **fixed):
    return lambda **options: SumCompositeProx(*arguments, **fixed).minimize(**options)


SOLVES = {
    "fused": prox_of(TotalVariation, Y.shape, 0.1, y=Y, method=KERNEL),
    "accelerated": prox_of(CompositeProx, pp.Euclidean(), MATRIX),
    "anderson": prox_of(CompositeProx, TURN, opaque(MATRIX)),
    "km": prox_of(CompositeProx, pp.L1(), MATRIX, method="km", niter=300),
    "semismooth": prox_of(CompositeProx, pp.L21(2, 9.0), MATRIX, method="semismooth"),
    "newton": prox_of(TrendFilter, 32, 0.5),
    "newton with gaps": prox_of(TrendFilter, 32, 0.5, y=np.ma.masked_greater(LINE, 0.8)),
    "direct": prox_of(CompositeProx, pp.L1(), difference(32)),
    "a robust fit": minimum_of(TrendFilter(32, 0.5), pp.L1(g=LINE)),
    "cones": minimum_of(pp.L1(), pp.EuclideanBall(MATRIX @ LINE, 0.1), MATRIX),
    "products": minimum_of(pp.Box(0), pp.L2(b=MATRIX @ LINE), MATRIX, method="primal_dual"),
    "fixed budget": prox_of(TotalVariation, Y.shape, 0.1, y=Y, rtol=0, niter=70),
    "deblurring": minimum_of(TotalVariation(Y.shape, 0.01), pp.L2(b=BLUR @ Y.ravel()), BLUR),
    "single precision": prox_of(TotalVariation, (256, 256), 0.1, y=photograph(256).astype("f4")),
    "a constraint": prox_of(CompositeProx, pp.Box(-0.1, 0.1), gradient(Y.shape), y=Y),
    "two terms": prox_of(
        CompositeProx,
        [pp.L21(2, 0.1), pp.Euclidean()],
        [gradient(Y.shape), opaque(BLUR)],
        y=Y,
        rtol=1e-2,
    ),
    "primal_dual": prox_of(TotalVariation, Y.shape, 0.1, y=HOLES, rtol=1e-2),
    "admm": prox_of(TotalVariation, Y.shape, 3.0, y=Y, method="admm", rtol=1e-2),
    "generalized": prox_of(TotalGeneralizedVariation, Y.shape, 0.1, 0.2, y=Y, rtol=1e-2),
}


@pytest.mark.parametrize("name", slow_but(SOLVES, *range(13)))
def test_watching_changes_neither_the_iterates_nor_the_stop(name, capsys):
    plain = SOLVES[name]()
    seen = []
    for watched in (SOLVES[name](callback=seen.append), SOLVES[name](show=True)):
        assert (watched.niter, watched.status) == (plain.niter, plain.status)
        assert_array_equal(watched.x, plain.x)
    assert len(seen) == plain.niter
    assert f"after {plain.niter} iterations" in capsys.readouterr().out


@pytest.mark.parametrize("method", [KERNEL, "accelerated", "km"])
def test_the_callback_sees_the_point_of_each_iteration(method):
    seen = []
    TotalVariation(Y.shape, 0.1, method=method, rtol=0, niter=40, callback=seen.append).prox(Y, 1)
    shorter = TotalVariation(Y.shape, 0.1, method=method, rtol=0, niter=8).prox(Y, 1)
    assert_allclose(seen[7], shorter, atol=1e-12)


def stopping_after(count, seen, error):
    def callback(x):
        seen.append(x)
        if len(seen) == count:
            raise error

    return callback


@pytest.mark.parametrize("error", [KeyboardInterrupt, StopIteration, ValueError])
@pytest.mark.parametrize("method", ["auto", "primal_dual"])
def test_an_exception_from_the_callback_leaves_the_last_iterate(method, error):
    P = SumCompositeProx(pp.Box(0.3), pp.L2(b=MATRIX @ LINE), MATRIX, method=method)
    seen = []
    with pytest.raises(error):
        P.minimize(callback=stopping_after(3, seen, error))
    result = P.result
    assert (result.status, result.converged, result.niter) == ("interrupted", False, 3)
    assert result.error_bound is None
    assert_array_equal(result.x, seen[-1])
    expected = SumCompositeProx(P.g, P.f, P.C).minimize().x
    assert norm(P.minimize(result.x).x - expected) < 1e-3 * norm(expected - expected.mean())


def test_an_exact_method_can_be_interrupted_too():
    P = CompositeProx(pp.L1(), difference(32), callback=stopping_after(1, [], ValueError))
    with pytest.raises(ValueError):  # noqa: PT011
        P.prox(LINE, 1.0)
    assert P.result.status == "interrupted"


@pytest.mark.parametrize("call", ["prox", "minimize"])
def test_ctrl_c_inside_a_product_leaves_the_last_iterate(call):
    products = []
    interrupt = stopping_after(200, products, KeyboardInterrupt)
    A = pylops.FunctionOperator(lambda x: interrupt(x) or MATRIX @ x, MATRIX.T.dot, 40, 32)
    P = CompositeProx(pp.L2(b=MATRIX @ LINE, sigma=1e4), A, rtol=0, niter=999, method="primal_dual")
    with pytest.raises(KeyboardInterrupt):
        P.prox(0 * LINE, 1.0) if call == "prox" else P.minimize()
    assert P.result.status == "interrupted"
    assert 100 < P.result.niter < 200
    assert norm(P.result.x - LINE) < 0.2 * norm(LINE)


def test_ctrl_c_between_two_methods_leaves_the_last_iterate():
    def forward(x):
        # Only the reading of the columns, after the first method, takes a unit vector.
        if np.count_nonzero(x) == 1:
            raise KeyboardInterrupt
        return D @ x

    D, y = np.diff(np.eye(100), 2, axis=0), np.cumsum(np.cos(np.arange(100.0) ** 2))
    P = CompositeProx(pp.L1(10.0), pylops.FunctionOperator(forward, D.T.dot, *D.shape))
    with pytest.raises(KeyboardInterrupt):
        P.prox(y, 1.0)
    assert (P.result.status, P.result.method) == ("interrupted", "accelerated")
    assert norm(D @ P.result.x, 1) < 0.5 * norm(D @ y, 1)

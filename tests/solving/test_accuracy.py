"""The default answer against independent ones, and the certificate against the true error."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import (
    EXAMPLE_C,
    EXAMPLE_X,
    EXAMPLE_Y,
    HAS_NUMBA,
    cvx_prox,
    dense,
    difference,
    gradient,
    known_solution,
    l21,
    norm,
    opaque,
    photograph,
    slow_but,
)

from pyproximal_composite import CompositeProx, SumCompositeProx


@pytest.mark.parametrize("method", ["auto", "km", "accelerated", "anderson", "newton"])
def test_example_1(method):
    x = CompositeProx(pp.L1(), EXAMPLE_C, method=method).prox(EXAMPLE_Y, 1.0)
    assert_allclose(x, EXAMPLE_X, atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("wrap", [np.asarray, opaque])
def test_random_problems_agree_with_cvxpy(seed, wrap):
    rng = np.random.default_rng(seed)
    m, n = 2 * rng.integers(1, 9), rng.integers(2, 15)
    C, y, b = rng.standard_normal((m, n)), 2 * rng.standard_normal(n), rng.uniform(-0.5, 0.5, m)
    tau = 10 ** rng.uniform(-1.5, 0.5)
    f, expression = [
        (pp.L1(0.7), lambda c: 0.7 * cp.norm1(c)),
        (pp.L21(2, 0.7), lambda c: 0.7 * l21(c, 2)),
        (pp.Box(-0.6, 0.8), lambda c: cp.abs(c - 0.1) <= 0.7),
    ][seed % 3]
    plain = CompositeProx(f, wrap(C), b=b).prox(y, tau)
    assert_allclose(plain, cvx_prox(lambda x: expression(C @ x + b), y, tau), atol=1e-5)
    bounded = SumCompositeProx(pp.Box(-0.2, 1.0), f, wrap(C), b=b).prox(y, tau)
    expected = cvx_prox(lambda x: [expression(C @ x + b), x >= -0.2, x <= 1], y, tau)
    assert_allclose(bounded, expected, atol=1e-5)


def test_tv_wavelets_and_bounds_in_one_prox(rng):
    dims = (8, 8)
    G, W = gradient(dims), pylops.signalprocessing.DWT2D(dims, level=2)
    identity, y = pylops.Identity(64), rng.uniform(-0.3, 1.3, 64)
    P = CompositeProx([pp.L21(2, 0.1), pp.L1(0.05), pp.Box(0, 1)], [G, W, identity])
    result = P.solve(y, 1.0)
    expected = cvx_prox(
        lambda x: [0.1 * l21(dense(G) @ x, 2), 0.05 * cp.norm1(dense(W) @ x), x >= 0, x <= 1], y
    )
    assert norm(result.x - expected) <= result.error_bound + 1e-8 < 1e-4
    assert_allclose(result.x, y - pylops.VStack([G, W, identity]).rmatvec(result.dual), atol=1e-12)


@pytest.mark.slow
def test_photograph_with_no_options():
    y = photograph(256 if HAS_NUMBA else 128)
    f, G = pp.L21(2, 0.1), gradient(y.shape)
    result = CompositeProx(f, G).solve(y, 1.0)
    reference = pp.TV(y.shape, 0.1, niter=1500, rtol=0).prox(y.ravel(), 1.0)
    assert result.error_bound <= 1e-2 * norm(y - result.x)
    assert norm(result.x.ravel() - reference) < 3e-4 * norm(y)


@pytest.mark.parametrize("seed", slow_but(range(60), *range(12)))
def test_the_bound_is_never_below_the_true_error(seed):
    rng = np.random.default_rng(seed)
    C, group = [
        (rng.integers(-2, 3, (12, 8)).astype(float), 1),
        (rng.integers(-2, 3, (6, 9)).astype(float), 2),
        (difference(30), 1),
        (gradient((6, 7)), 2),
        (gradient((6, 7)), 1),
        (pylops.SecondDerivative(25), 1),
    ][seed % 6]
    # Powers of two keep the constructed solution exact under scaling.
    weight, tau, scale = 2.0 ** rng.integers(-6, 5), 0.5, 2.0 ** rng.integers(-30, 30)
    matrix = C if isinstance(C, np.ndarray) else dense(C)
    y, x = known_solution(rng, matrix, weight, group, tau)
    f = pp.L21(group, weight * scale)
    for method in ("auto", "accelerated", "km", "anderson"):
        for niter in (1, 3, 20, 300):
            result = CompositeProx(f, C, method=method, rtol=0, niter=niter).solve(scale * y, tau)
            assert result.error_bound >= norm(result.x - scale * x)
    for dtype in (np.float32, np.float64):
        rounded = (scale * y).astype(dtype)
        result = CompositeProx(f, C).solve(rounded, tau)
        assert result.converged
        assert result.error_bound + norm(rounded - scale * y) >= norm(result.x - scale * x)


@pytest.mark.parametrize("method", slow_but(["auto", "accelerated"], 1))
@pytest.mark.parametrize("niter", slow_but([30, 3000], 0))
def test_the_bound_holds_for_single_precision_iterations(method, niter, rng):
    G = gradient((190, 180))
    x = np.kron(rng.integers(0, 4, (19, 18)), np.ones((10, 10))).ravel()
    c = G.matvec(x)
    v = np.where(c != 0, np.sign(c), rng.integers(-3, 4, c.size) / 4) / 8
    y = (x + G.rmatvec(v)).astype(np.float32)
    result = CompositeProx(pp.L1(1 / 8), G, method=method, rtol=0, niter=niter).solve(y, 1.0)
    assert result.x.dtype == result.dual.dtype == np.float32
    assert result.error_bound >= norm(result.x - x)


@pytest.mark.parametrize("niter", [1, 5, 50])
def test_the_bound_holds_with_g_and_a_step_for_each_entry(niter, rng):
    C, y, tau = rng.standard_normal((9, 7)), rng.standard_normal(7), 10 ** rng.uniform(-2, 1, 7)
    for g, expression in [
        (pp.Box(0, 1), lambda x: cp.abs(x - 0.5) <= 0.5),
        (pp.Euclidean(), cp.norm),
    ]:
        expected = cvx_prox(lambda x: [expression(x), cp.norm1(C @ x) / 5], y, tau)  # noqa: B023
        result = SumCompositeProx(g, pp.L1(0.2), C, rtol=0, niter=niter).solve(y, tau)
        assert result.error_bound + 1e-8 >= norm(result.x - expected)
        assert_allclose(SumCompositeProx(g, pp.L1(0.2), C).prox(y, tau), expected, atol=1e-5)


@pytest.mark.parametrize("niter", [1, 10, 1000])
def test_full_row_rank_gives_a_constraint_a_bound(niter, rng):
    C, y = rng.standard_normal((3, 8)), 3 * rng.standard_normal(8)
    P = CompositeProx(pp.EuclideanBall(np.zeros(3), 0.5), C, rtol=0, niter=niter)
    result = P.solve(y, 1.0)
    assert result.error_bound + 1e-8 >= norm(
        result.x - cvx_prox(lambda x: cp.norm(C @ x) <= 0.5, y)
    )


@pytest.mark.parametrize("rtol", [1e-1, 1e-3])
@pytest.mark.parametrize("atol", [0.0, 0.05])
def test_an_explicit_tolerance_is_proved(rtol, atol):
    y = photograph(32)
    result = CompositeProx(pp.L21(2, 0.1), gradient(y.shape), rtol=rtol, atol=atol).solve(y, 1.0)
    target = atol + rtol * norm(y - result.x)
    assert result.converged
    assert target / 10 < result.error_bound <= target


def test_a_constraint_on_an_ill_conditioned_operator_is_not_passed_early():
    """The residual is tiny long before the smooth part of the error is."""
    n = 400
    y = -(np.linspace(-1, 1, n) ** 2)
    convex = pp.Box(lower=0.0), opaque(pylops.SecondDerivative(n))
    result = CompositeProx(*convex, method="accelerated", niter=2000).solve(y, 1.0)
    assert norm(result.x - y.mean()) > 0.1
    assert not result.converged
    assert norm(CompositeProx(*convex, niter=2000).prox(y, 1.0) - y.mean()) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "accelerated"])
@pytest.mark.parametrize(("offset", "weight"), [(1e3, 0.1), (0.0, 1e-5)])
def test_single_precision_does_not_excuse_a_missed_tolerance(offset, weight, method):
    y = (photograph(256)[:190, :190] + offset).astype("f4")
    f, G = pp.L21(2, weight), gradient(y.shape)
    result = CompositeProx(f, G, method=method).solve(y, 1.0)
    exact = CompositeProx(f, G, rtol=3e-3).solve(y.astype(float) - offset, 1.0)
    assert result.converged
    assert result.x.dtype == np.float32
    assert norm(result.x - offset - exact.x) <= result.error_bound + exact.error_bound
    assert result.error_bound <= 1e-2 * norm(y - result.x)


@pytest.mark.parametrize(
    "build", [pp.L1, lambda w: pp.L2(sigma=w), lambda w: pp.L2(q=w), lambda w: 0.3 * pp.L1(w)]
)
def test_single_precision_parameters_do_not_spoil_the_bound(build, rng):
    weights, y = rng.uniform(0.5, 1, 50).astype("f4"), 3 * rng.standard_normal(50)
    result = CompositeProx(build(weights), pylops.Identity(50)).solve(y, 0.7)
    assert norm(result.x - build(weights.astype(float)).prox(y.copy(), 0.7)) <= result.error_bound


def test_a_residual_that_proves_a_bound_is_still_held_to_the_strict_figure(rng):
    A, b = rng.standard_normal((3, 5000)) * [[10], [1], [1]], rng.standard_normal(3)
    x = CompositeProx(pp.Box(b, b), opaque(A)).prox(rng.standard_normal(5000), 1.0)
    assert_allclose(A @ x, b, atol=1e-3)


def test_a_loose_tolerance_on_a_constraint_is_not_passed_early():
    y = -(np.linspace(-1, 1, 400) ** 2)
    P = CompositeProx(
        pp.Box(lower=0.0), opaque(pylops.SecondDerivative(400)), rtol=1e-2, niter=20_000
    )
    result = P.solve(y, 1.0)
    assert result.converged
    assert norm(result.x - y.mean()) <= 1e-2 * norm(y - result.x)


@pytest.mark.parametrize("length", [1e-7, 1e-9])
@pytest.mark.parametrize("n", [2, 1500])
def test_a_faint_row_is_met_or_reported(n, length, rng):
    rows, y = np.append(length, np.ones(n - 1)), np.append(50, rng.standard_normal(n - 1))
    f = pp.Box(-rows, rows)
    assert norm(CompositeProx(f, np.diag(rows), rtol=1e-4).prox(y, 1.0) - np.clip(y, -1, 1)) < 1e-4
    result = CompositeProx(f, opaque(pylops.Diagonal(rows)), method="accelerated", niter=500).solve(
        y, 1.0
    )
    assert result.status == "max_iterations"

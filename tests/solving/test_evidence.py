"""Success, the rounding floor and infeasibility are each claimed only on evidence."""

import cvxpy as cp
import known_answers
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, difference, gradient, l21, norm, opaque, photograph, slow_but

from pyproximal_composite import CompositeProx, ConvergenceWarning, SumCompositeProx

METHODS = ["auto", "accelerated", "anderson", "km"]


def second_difference(n):
    return sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))


def right_or_reported(result, y, expected, rtol=1e-2):
    if result.status in ("converged", "rounding_floor"):
        assert norm(result.x - expected) <= rtol * norm(y - expected)
    assert result.status != "infeasible"


# These problems ask for more than rounding allows, and those for more than 300 iterations.
BEYOND_ROUNDING = {
    *(0, 8, 10, 27, 29, 67, 76, 79, 93, 94, 99, 101, 105, 107, 112),
    *(114, 121, 123, 127, 133, 135, 140, 144, 147, 159),
}
TOO_SLOW = {
    *(1, 9, 12, 15, 18, 19, 21, 24, 30, 33, 34, 35, 36, 39, 40),
    *(42, 47, 51, 54, 55, 59, 62, 63, 68, 70, 78, 81, 82, 88, 104),
    *(108, 116, 118, 128, 131, 132, 138, 141, 148, 151, 152, 153, 155, 158),
}


@pytest.mark.parametrize("first", slow_but(range(0, 160, 20), 2, 3))
@pytest.mark.usefixtures("uncompiled")
def test_random_problems_with_known_answers(first):
    for seed in range(first, first + 20):
        excused = seed in BEYOND_ROUNDING | TOO_SLOW
        # The others get room, since counts differ with another BLAS, or without Numba.
        problem = known_answers.case(seed, largest=120, niter=300 if excused else 600)
        result, faults = known_answers.faults(problem)
        assert not faults, f"seed {seed}"
        assert result.converged or excused, f"seed {seed}"


def test_without_a_bound_the_cap_does_not_discard_a_later_stage():
    y, C = np.random.default_rng(0).standard_normal(150).cumsum(), np.diff(np.eye(150), 3, axis=0)
    expected = CompositeProx(pp.L1(5000.0), C).prox(y, 1.0)
    f = known_answers.OwnNorm(5000.0)
    first_stage = CompositeProx(f, C, niter=250, method="accelerated").solve(y, 1.0)
    result = CompositeProx(f, C, niter=250).solve(y, 1.0)
    assert result.method == "semismooth"
    assert norm(result.x - expected) < 0.9 * norm(first_stage.x - expected)


def test_a_gentle_slope_on_an_offset_in_single_precision():
    y = np.linspace(290, 289.5, 10_000).astype("f4")
    D = difference(y.size)
    assert_allclose(CompositeProx(pp.Box(lower=0.0), D, rtol=1e-3).prox(y, 1.0), 289.75, atol=1e-4)
    ball = pp.EuclideanBall(0.0, norm(np.diff(y)) / 2)
    assert CompositeProx(ball, D, niter=500).solve(y, 1.0).status == "max_iterations"


def test_a_small_residual_is_no_evidence():
    y = -(np.linspace(-0.5, 0.5, 10_000) ** 2)
    x = CompositeProx(pp.Box(lower=0.0), second_difference(y.size), atol=1e-2).prox(y, 1.0)
    assert_allclose(x, y.mean(), atol=1e-6)
    y = 1 - np.linspace(-1, 1, 30_000) ** 2
    ball = pp.EuclideanBall(0.0, y.mean() * np.sqrt(y.size) / 2)
    P = SumCompositeProx(ball, pp.Box(lower=0.0), pylops.SecondDerivative(y.size), niter=300)
    assert P.solve(y, 1.0).status == "max_iterations"


@pytest.mark.parametrize("warm", [False, True])
def test_a_residual_that_falls_and_then_levels_off_is_no_evidence(warm):
    n = 6000
    ripple, trend = (-1.0) ** np.arange(n), -(np.linspace(-0.5, 0.5, n) ** 2)
    P = CompositeProx(pp.Box(0.0, 0.0), second_difference(n), method="accelerated", niter=1500)
    y = 0.1 * np.sin(np.pi * np.arange(n) / n) ** 4 * ripple
    if warm:
        assert P.solve(y, 1.0).converged
    right_or_reported(P.solve(y + trend, 1.0), y + trend, trend.mean())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slope", [1e-6, 1e-7, 1e-9])
def test_a_thin_wedge(slope, method):
    C, y = np.array([[0, -1], [-slope, 1]]), np.array([0.0, -100])
    P = CompositeProx(pp.Box(upper=0.0), C, b=[0, 10 * slope], rtol=1e-2, method=method, niter=2000)
    right_or_reported(P.solve(y, 1.0), y, [10, 0])
    assert P.result.converged or method != "auto" or slope < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("margin", [1e-2, 1e-5])
def test_a_set_that_is_empty_by_a_narrow_margin(margin, method):
    f = pp.Box(np.array([-np.inf, 1]), np.array([1 - margin, np.inf]))
    P = CompositeProx(f, np.ones((2, 2)), method=method)
    assert P.solve(np.array([3e4, 1e4]), 1.0).status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("margin", [1e-1, 1e-6, -1e-6])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_random_polyhedron_is_infeasible_exactly_if_it_is_empty(sparse, margin, method, rng):
    A, inside = rng.standard_normal((12, 20)), rng.standard_normal(20)
    # The last row is minus the sum of four others, so those five cannot all hold with a margin.
    A[-1] = -A[:4].sum(axis=0)
    upper = A @ inside + np.append(np.zeros(4), np.append(rng.random(7), -margin))
    P = CompositeProx(pp.Box(upper=upper), sp.csr_array(A) if sparse else A, method=method)
    assert P.solve(rng.standard_normal(20), 1.0).status == (
        "infeasible" if margin > 0 else "converged"
    )


@pytest.mark.parametrize("method", METHODS)
def test_two_balls_that_miss_each_other(method):
    g, f = pp.EuclideanBall(np.zeros(3), 1.0), pp.EuclideanBall(np.array([4.2, 0, 0]), 2.0)
    P = SumCompositeProx(g, f, 2 * np.eye(3), method=method)
    assert P.solve(np.array([0.0, 3, 1]), 1.0).status == "infeasible"


def test_a_heavy_penalty_is_not_taken_for_a_constraint():
    P = SumCompositeProx(pp.L1(1e14), pp.Box(lower=1e-2), np.eye(1), method="km", niter=500)
    assert P.solve(np.zeros(1), 1.0).status == "max_iterations"


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_a_tolerance_below_the_rounding_of_the_output(method, rng):
    y = (3000 + 0.01 * rng.standard_normal((32, 32))).astype("f4")
    f, G = pp.L21(2, 1e-3), gradient(y.shape)
    result = CompositeProx(f, G, rtol=1e-3, method=method).solve(y, 1.0)
    exact = 3000 + CompositeProx(f, G, rtol=1e-6).prox(y.astype(float) - 3000, 1.0)
    assert result.status == "rounding_floor"
    assert np.abs(result.x - exact).max() <= 0.51 * np.spacing(np.float32(3000))


@pytest.mark.slow
def test_a_tighter_tolerance_gives_no_worse_an_answer(rng):
    y = (100 + rng.standard_normal((200, 200))).astype("f4")
    bounds = [
        CompositeProx(pp.L21(2, 0.05), pylops.Gradient(y.shape), rtol=rtol)
        .solve(y, 1.0)
        .error_bound
        for rtol in (1e-2, 1e-3, 1e-4, 1e-9)
    ]
    assert bounds == sorted(bounds, reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_proximal_point_method_keeps_its_pace(seed):
    rng = np.random.default_rng(seed)
    x, known = rng.random(400), rng.random(400) < 0.3
    g, G = pp.Box(np.where(known, x, -np.inf), np.where(known, x, np.inf)), gradient((20, 20))
    P, counts = SumCompositeProx(g, pp.L21(2), G), []
    for _ in range(12):
        x = P.prox(x, 10.0)
        counts.append(P.result.niter)
    v = cp.Variable(400)
    least = cp.Problem(cp.Minimize(l21(dense(G) @ v, 2)), [v[known] == x[known]]).solve()
    assert max(counts) <= 10 * counts[0]
    assert P(x) == pytest.approx(least, rel=1e-5)


_G = dense(gradient((6, 7)))
INTERIORS = {
    "slope limits": (pp.Box(-0.2, 0.1), lambda c: cp.abs(c + 0.05) <= 0.15),
    "a TV ball": (pp.L1Ball(84, 9.0), lambda c: cp.norm1(c) <= 9),
    "a shifted ball": (pp.EuclideanBall(0.1, 3.0), lambda c: cp.norm(c - 0.1) <= 3),
    "a half-space": (pp.HalfSpace(np.cos(np.arange(84)), 0.01), None),
    "steepness": (pp.L21(2, 0.3).H, lambda c: cp.norm(cp.vstack([c[:42], c[42:]]), axis=0) <= 0.3),
}


@pytest.mark.parametrize("with_g", [False, True])
@pytest.mark.parametrize("name", INTERIORS)
def test_a_set_with_a_known_interior_point_has_a_bound(name, with_g, rng):
    f, constraint = INTERIORS[name]
    constraint = constraint or (lambda c: f.w @ c <= 0.01)
    y = 5 + rng.standard_normal(42) + _G.T @ np.cos(np.arange(84))
    tau, g = rng.uniform(0.5, 2, 42), pp.Box(4.0, 5.2) if with_g else pp.L1(0.1)
    expected = cvx_prox(
        lambda x: [constraint(_G @ x), cp.abs(x - 4.6) <= 0.6 if with_g else 0.1 * cp.norm1(x)],
        y,
        tau,
    )
    for method in ("auto", "accelerated"):
        for niter in (1, 4, 30, 200):
            result = SumCompositeProx(g, f, _G, rtol=0, niter=niter, method=method).solve(y, tau)
            assert norm(result.x - expected) <= result.error_bound + 1e-8
        result = SumCompositeProx(g, f, _G, rtol=1e-4, method=method).solve(y, tau)
        assert norm(result.x - expected) - 1e-8 <= result.error_bound <= 1e-4 * norm(y - result.x)


def test_an_estimate_is_accepted_and_passed_on():
    y = photograph(48)
    G = opaque(gradient(y.shape))
    P, exact = CompositeProx(known_answers.OwnNorm(0.1), G), CompositeProx(pp.L1(0.1), G, rtol=1e-5)
    cold = P.solve(y, 1.0)
    warm = P.solve(y + 1e-6, 1.0)
    assert cold.converged
    assert warm.converged
    assert warm.error_bound is None
    assert warm.niter < cold.niter / 10
    assert norm(warm.x - 1e-6 - exact.prox(y, 1.0)) < 1e-4 * norm(y - cold.x)


def test_the_noise_of_an_inexact_prox_does_not_hold_a_solve_up(rng):
    class Noisy(known_answers.OwnNorm):
        def prox(self, x, tau):
            return super().prox(x, tau) + 1e-9 * rng.standard_normal(x.size)

    y, D = rng.standard_normal(5000), difference(5000)
    x = CompositeProx(Noisy(0.3), D, niter=1000).prox(y, 1.0)
    assert norm(x - CompositeProx(pp.L1(0.3), D).prox(y, 1.0)) < 1e-5


@pytest.mark.parametrize(
    ("dtype", "options", "wanted", "unwanted"),
    [
        ("f8", {"niter": 2}, "Raise niter", "mu"),
        ("f8", {"niter": 2, "method": "km", "mu": 1e-3}, "Leave mu unset", "float64"),
        ("f8", {"rtol": 1e-17}, "rounding floor", "float64"),
        ("f4", {"rtol": 1e-17}, "float64", "niter"),
    ],
)
def test_the_advice_fits_the_case(dtype, options, wanted, unwanted):
    y = photograph(16).astype(dtype)
    with pytest.warns(ConvergenceWarning, match=wanted) as caught:
        CompositeProx(pp.L21(2, 0.02), gradient(y.shape), **options).prox(y, 1.0)
    assert unwanted not in str(caught[0].message)


def test_an_exact_method_leaves_a_warm_start(rng):
    P, y = CompositeProx(pp.L1(), difference(200)), rng.standard_normal(200)
    x = P.prox(y, 1.0)
    P.method, P.rtol, P.niter = "accelerated", 0, 5
    assert_allclose(P.prox(y, 1.0), x, atol=1e-8)


@pytest.mark.parametrize(
    ("offset", "f", "method"),
    [
        (1e5, pp.EuclideanBall(0.0, 1e-7), "auto"),
        (1e5, pp.Box(lower=0.0), "accelerated"),
        (3e5, pp.Box(lower=0.0), "anderson"),
        (3e6, pp.L1(1e7), "accelerated"),
        (2e7, pp.Box(lower=0.0), "newton"),
        (1e8, pp.L1(1e7), "newton"),
    ],
)
def test_a_gentle_curve_on_a_large_offset_is_not_taken_for_rounding(offset, f, method):
    y = offset - np.linspace(-0.5, 0.5, 10_000) ** 2
    result = CompositeProx(f, second_difference(y.size), method=method, niter=600).solve(y, 1.0)
    assert result.converged == (method == "newton")
    assert not result.converged or norm(result.x - y.mean()) < 1e-2 * norm(y - y.mean())


@pytest.mark.parametrize("method", METHODS)
def test_a_projection_is_its_own_projection(method, rng):
    f, D = pp.Box(lower=0.0), second_difference(300)
    x = CompositeProx(f, D).prox(np.linspace(-1, 1, 300) ** 2 + rng.random(300), 1.0)
    result = CompositeProx(f, D, method=method).solve(x, 1.0)
    assert result.converged
    assert result.niter < (2 if method == "auto" else 1000)
    assert_allclose(result.x, x, atol=1e-12)


def test_a_prox_that_computes_in_single_precision(rng):
    class Single(known_answers.OwnNorm):
        def prox(self, x, tau):
            return super().prox(x.astype("f4"), np.float32(tau))

    y, D = 5 + rng.standard_normal(300), difference(300)
    x = CompositeProx(Single(1e-3), D, niter=2000).prox(y, 1.0)
    assert_allclose(x, CompositeProx(pp.L1(1e-3), D).prox(y, 1.0), atol=1e-5)

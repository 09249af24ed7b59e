"""Entries without data, against CVXPY."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from known_answers import OwnNorm
from numpy.testing import assert_allclose, assert_array_equal
from oracles import (
    HAS_NUMBA,
    dense,
    difference,
    gradient,
    l21,
    minimise,
    norm,
    opaque,
    photograph,
    slow_but,
)

from pyproximal_composite import CompositeProx, LinearMonotone, SumCompositeProx

N, G, D, D2 = 30, gradient((5, 6)), difference(30), pylops.SecondDerivative(30)
W = np.linspace(0.1, 1, N) * (1 + np.arange(N) % 3)
A = np.random.default_rng(1).standard_normal((40, N))
FAST = "direct" if HAS_NUMBA else "newton"
# name -> (g, f, C, the same for CVXPY, the method, whether there is a bound)
CASES = {
    "TV": (None, pp.L21(2, 0.3), G, lambda x, c: (0.3 * l21(c, 2), []), "primal_dual", True),
    "TV in a box": (
        pp.Box(0.2, 0.9),
        pp.L21(2, 0.3),
        opaque(G),
        lambda x, c: (0.3 * l21(c, 2), [x >= 0.2, x <= 0.9]),
        "primal_dual",
        True,
    ),
    "TV and L1": (
        pp.L1(0.1),
        pp.L21(2, 0.3),
        G,
        lambda x, c: (0.3 * l21(c, 2) + 0.1 * cp.norm1(x), []),
        "primal_dual",
        False,
    ),
    "a user's prox": (
        None,
        OwnNorm(0.1),
        A,
        lambda x, c: (0.1 * cp.norm1(c), []),
        "primal_dual",
        False,
    ),
    "a ball": (
        None,
        pp.EuclideanBall(0.1, 4.0),
        A,
        lambda x, c: (0, [cp.norm(c - 0.1) <= 4]),
        "primal_dual",
        False,
    ),
    "steps": (None, pp.L1(W), D, lambda x, c: (W @ cp.abs(c), []), FAST, HAS_NUMBA),
    "rows of steps": (
        None,
        pp.L1(0.4),
        difference((5, 6), axis=0),
        lambda x, c: (0.4 * cp.norm1(c), []),
        FAST,
        HAS_NUMBA,
    ),
    "a trend": (None, pp.L1(2.0), D2, lambda x, c: (2 * cp.norm1(c), []), "newton", False),
    "a spline": (
        None,
        pp.L2(sigma=9.0),
        D2,
        lambda x, c: (4.5 * cp.sum_squares(c), []),
        "newton",
        False,
    ),
    "convex": (None, pp.Box(lower=0.0), D2, lambda x, c: (0, [c >= 0]), "newton", False),
    "rising": (None, pp.Box(lower=0.0), D, lambda x, c: (0, [c >= 0]), "isotonic", True),
}


@pytest.mark.parametrize("gaps", slow_but(["scattered", "blocks"], 0))
@pytest.mark.parametrize("name", CASES)
def test_agrees_with_cvxpy(name, gaps, rng):
    g, f, C, build, method, bounded = CASES[name]
    y, matrix = rng.standard_normal(N), C if isinstance(C, np.ndarray) else dense(C)
    free = rng.random(N) < 0.3 if gaps == "scattered" else np.isin(np.arange(N) // 3, [0, 4, 5, 9])

    def whole(x):
        value, constraints = build(x, matrix @ x)
        return cp.sum_squares((x - y)[~free]) / (2 * 0.7) + value, constraints

    def solve(**options):
        P = SumCompositeProx(g, f, C, **options) if g else CompositeProx(f, C, **options)
        return P.solve(np.where(free, np.nan, y), np.where(free, np.inf, 0.7))

    expected, result = minimise(whole, N), solve()
    assert result.converged
    assert result.method == method
    assert (result.error_bound is not None) == bounded
    assert norm((result.x - expected)[~free]) <= min(result.error_bound or 1, 1e-4) + 1e-7
    # The filling need not be unique, but it must cost no more.
    (ours, met), (least, _) = whole(cp.Constant(result.x)), whole(cp.Constant(expected))
    assert ours.value <= least.value + 1e-4
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in met)
    for niter in (3, 40):
        short = solve(method="primal_dual", rtol=0, niter=niter)
        # These are the problems whose missing entries have a known range.
        if name in ("TV", "TV in a box", "steps", "rows of steps"):
            assert norm((short.x - expected)[~free]) <= short.error_bound + 1e-7
        else:
            assert short.error_bound is None


def test_a_masked_array_means_the_same_and_gives_a_plain_one():
    y, P = [0, 1, np.nan, 3, 4], CompositeProx(pp.L1(), pylops.SecondDerivative(5), warm=False)
    x = P.prox(np.ma.masked_invalid(y), 1.0)
    assert type(x) is np.ndarray
    assert_allclose(x, range(5), atol=1e-9)
    assert_array_equal(P.prox(y, [1, 1, np.inf, 1, 1]), x)
    assert_array_equal(P.prox(np.ma.masked_greater([0, 1, 1e30, 3, 4], 5), 1.0), x)


@pytest.mark.parametrize(("rtol", "criterion"), [(None, "estimate"), (1e-9, "exact finish")])
def test_gaps_that_still_move_are_no_exact_finish(rtol, criterion, rng, capsys):
    y = np.ma.masked_array(rng.standard_normal(100), rng.random(100) < 0.3)
    C = pylops.SecondDerivative(100)
    P = CompositeProx(pp.L1(0.3), C, rtol=rtol, show=True)
    assert P.explain(y, 1.0).endswith("an exact finish or an estimate.")
    result = P.solve(y, 1.0)
    force = (result.x - y).filled(0) + C.H @ result.dual
    assert f"the criterion: {criterion}" in capsys.readouterr().out
    assert norm(force) < (1e-13 if criterion == "exact finish" else 1e-8)


def test_a_long_series_with_long_gaps_stays_exact(rng):
    y = np.sin(np.arange(6000) / 300) + 0.1 * rng.standard_normal(6000)
    free = (np.arange(6000) // 300 % 7 == 0) | (rng.random(6000) < 0.2)
    C = pylops.SecondDerivative(6000)
    result = CompositeProx(pp.L1(50.0), C).solve(np.ma.masked_array(y, free), 1.0)
    assert (result.status, result.method) == ("converged", "newton")
    assert norm((result.x - y) * ~free + C.H @ result.dual) < 1e-7
    assert 50 * norm(C @ result.x, 1) - np.clip(result.dual, -50, 50) @ (C @ result.x) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("weight", [0.1, 100.0])
def test_a_picture_with_holes(weight, dtype):
    y, free = photograph(128).astype(dtype), np.zeros((128, 128), bool)
    free[:, 40:42] = free[70:80, 90:100] = True
    P = CompositeProx(pp.L21(2, weight), gradient(y.shape), niter=4000)
    result = P.solve(np.ma.masked_array(y, free), 1.0)
    assert (result.status, result.x.dtype) == ("converged", y.dtype)
    # Any dual within its bounds that vanishes on the holes would give a lower bound on the value.
    # This one nearly does, and some minimiser lies in the range of the data.
    C, known, x = gradient(y.shape), ~free.ravel(), result.x.real.ravel().astype(float)
    data = y.real.ravel().astype(float)
    pairs = result.dual.real.reshape(2, -1).astype(float)
    back = C.rmatvec((pairs / np.maximum(norm(pairs, axis=0) / weight, 1)).ravel())
    on_holes = np.minimum(back * data[known].min(), back * data[known].max())
    least = np.where(known, back * data - back**2 / 2, on_holes).sum()
    value = norm((x - data)[known]) ** 2 / 2 + weight * norm((C @ x).reshape(2, -1), axis=0).sum()
    assert np.sqrt(2 * (value - least)) <= 2e-2 * norm((x - data)[known])
    assert result.error_bound <= 1e-2 * norm((x - data)[known])
    if weight == 100:
        assert norm((x - data[known].mean())[known]) <= result.error_bound
    assert P.solve(np.ma.masked_array(y, free), 1.0).niter < result.niter


def test_a_monotone_operator(rng):
    S, y, weights = A[:N] - A[:N].T + np.eye(N), rng.standard_normal(N), np.arange(N) % 3 > 0
    x = CompositeProx(LinearMonotone(S), np.eye(N)).prox(np.ma.masked_array(y, ~weights), 1.0)
    assert_allclose(x, np.linalg.solve(np.diag(weights) + S, weights * y), atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "primal_dual"])
def test_an_empty_set_is_still_empty(method):
    P = CompositeProx(pp.Box(np.array([-9, 1]), np.array([0, 9])), np.ones((2, 2)), method=method)
    assert P.solve([0, np.nan], [1, np.inf]).status == "infeasible"


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda P: P.prox([0, np.nan, 1], 1.0), "tau to inf.*masked"),
        (lambda P: P.prox([0, np.nan, 1], [np.inf, 1, 1]), "not finite"),
        (lambda P: P.prox([0, 1, 2], np.inf), "no entry of y has any weight"),
        (lambda P: P.proxdual([0, 1, 2], [1, np.inf, 1]), "only prox fills"),
        (lambda P: setattr(P, "method", "km") or P.prox([0, 1, 2], [1, np.inf, 1]), "finite tau"),
    ],
)
def test_bad_input(action, cause):
    with pytest.raises(ValueError, match=cause):
        action(CompositeProx(pp.L1(), difference(3)))

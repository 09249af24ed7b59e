"""Newton steps on ill-conditioned and degenerate problems, and when they are chosen."""

import re

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import conditioned, cvx_prox, difference, norm, opaque
from scipy.optimize import isotonic_regression, lsq_linear
from scipy.spatial import KDTree

from pyproximal_composite import CompositeProx, SumCompositeProx


def differences(n, order):
    return sp.diags_array(
        np.diff(np.eye(order + 1), order, axis=0)[0], offsets=range(order + 1), shape=(n - order, n)
    )


def incidence(edges, n):
    starts = np.arange(0, edges.size + 1, 2)
    return sp.csr_array((np.tile([1.0, -1], len(edges)), edges.ravel(), starts), (len(edges), n))


@pytest.mark.parametrize(("order", "n"), [(2, 1000), (2, 20_000), (3, 1000), (3, 8000)])
def test_trend_filtering_recovers_a_constructed_spline(order, n):
    # A smooth dual that touches its bound at three knots, and a spline that bends there.
    D, position = differences(n, order), (np.arange(n - order) + 1) / (n - order + 1)
    shape = np.sin(3 * np.pi * position) ** 3
    weight = (n / 30) ** order
    v = weight * np.clip(shape / (1 - 1e-5) / shape.max(), -1, 1)
    bends = np.where(np.abs(v) == weight, np.sign(v), 0)
    x = np.concatenate([np.zeros(order), bends / np.abs(bends).sum() / n ** (order - 1)])
    for _ in range(order):
        x = np.cumsum(x)
    y = x + D.T @ v
    result = CompositeProx(pp.L1(weight), D).solve(y, 1.0)
    assert (result.method, result.converged) == ("newton", True)
    assert result.niter < 80
    assert norm(result.x - x) <= min(result.error_bound, 1e-5 * norm(y))


@pytest.mark.parametrize(
    "build",
    [
        lambda n: pylops.SecondDerivative(n),
        lambda n: (
            pylops.Restriction(n, np.arange(n - 2)).tosparse() @ (difference(n) ** 2).tosparse()
        ),
        lambda n: pylops.Diagonal(np.arange(n) < n - 2) @ difference(n) @ difference(n),
    ],
)
def test_forms_of_the_second_difference(build, rng):
    y = np.cumsum(rng.standard_normal(300))
    result = CompositeProx(pp.L1(500.0), build(300)).solve(y, 1.0)
    D = differences(300, 2).toarray()
    v = lsq_linear(D.T, y, (-500, 500), method="bvls", tol=1e-14).x
    assert result.method == "newton"
    assert_allclose(result.x, y - D.T @ v, atol=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
@pytest.mark.parametrize("shape", [(30, 50), (40, 40), (70, 30)])
def test_ill_conditioned_matrices_with_dependent_rows(shape, condition, sparse, rng):
    A = conditioned(rng, *shape, condition)
    A = np.vstack([A, A[:5], A[5:10] - A[10:15], np.zeros(shape[1])])
    C, weight = sp.csr_array(A) if sparse else A, condition**0.5
    lasso, cone = CompositeProx(pp.L1(weight), C), CompositeProx(pp.Box(upper=0.0), C)
    y = rng.standard_normal(shape[1])
    for _ in range(4):
        y += 0.02 * rng.standard_normal(y.size)
        v = lsq_linear(A.T, y, (-weight, weight), method="bvls", tol=1e-15, max_iter=10_000).x
        assert_allclose(lasso.prox(y, 1.0), y - A.T @ v, atol=1e-6)
        v = lsq_linear(A.T, y, (0, np.inf), method="bvls", tol=1e-15, max_iter=10_000).x
        assert_allclose(cone.prox(y, 1.0), y - A.T @ v, atol=1e-6)


def test_isotonic_regression_and_its_warm_start(rng):
    y = np.linspace(0, 3, 5000) + rng.standard_normal(5000)
    P = CompositeProx(pp.Box(lower=0.0), difference(5000), method="newton")
    counts = []
    for _ in range(3):
        y += 1e-3 * rng.standard_normal(y.size)
        assert_allclose(P.prox(y, 1.0), isotonic_regression(y).x, atol=1e-9)
        counts.append(P.result.niter)
    assert max(counts[1:]) <= 4 < counts[0]


@pytest.mark.parametrize("weight", [0.1, 1e3])
def test_a_large_graph_meets_the_optimality_conditions(weight, rng):
    points = rng.random((1500, 2))
    C = incidence(KDTree(points).query_pairs(0.05, output_type="ndarray"), len(points))
    y = (points[:, 0] > 0.5) + 0.3 * rng.standard_normal(len(points))
    result = CompositeProx(pp.L1(weight), C, method="newton").solve(y, 1.0)
    assert result.converged
    assert abs(result.dual).max() <= weight * (1 + 1e-12)
    assert_allclose(result.x, y - C.T @ result.dual, atol=1e-9)
    assert weight * abs(C @ result.x).sum() - result.dual @ (C @ result.x) < 1e-7


@pytest.mark.parametrize("graph", ["random", "tree", "star"])
def test_graph_tv_agrees_with_the_general_path(graph, rng):
    n = 400
    others = np.arange(1, n)
    ends = {"random": rng.integers(0, others), "tree": (others - 1) // 2, "star": 0 * others}[graph]
    edges = np.column_stack([others, ends])
    if graph == "random":
        edges = np.vstack([edges, np.column_stack([others, rng.integers(0, others)])])
    y = rng.standard_normal(n)
    newton, general = (
        CompositeProx(pp.L1(0.3), incidence(edges, n), method=method, rtol=1e-5).solve(y, 1.0)
        for method in ("newton", "accelerated")
    )
    assert newton.converged
    assert norm(newton.x - general.x) <= newton.error_bound + general.error_bound < 1e-3


def test_every_kind_of_row_at_once(rng):
    A, B, y = rng.standard_normal((6, 9)), rng.standard_normal((5, 9)), 3 * rng.standard_normal(9)
    lower, upper = (
        np.array([-np.inf, -1, 0.3, -np.inf, -1e20]),
        np.array([0.2, 1, 0.3, np.inf, 1e20]),
    )
    f = pp.VStack(
        [pp.L1(np.array([0, 2.0]), g=np.ones(2)), pp.Huber(0.5), pp.L2(sigma=3.0)], nn=[2, 2, 2]
    )
    tau = rng.uniform(0.1, 2, 9)
    P = SumCompositeProx(
        pp.L1(0.2), [f, pp.Box(lower, upper).precomposition(-2.0, 0.1)], [A, B], b=[0.4, None]
    )

    def expression(x):
        c, d = A @ x + 0.4, 0.1 - 2 * B @ x
        value = 2 * cp.abs(c[1] - 1) + cp.sum(cp.huber(c[2:4], 0.5)) + 1.5 * cp.sum_squares(c[4:])
        return [value + 0.2 * cp.norm1(x), d[0] <= 0.2, cp.abs(d[1]) <= 1, d[2] == 0.3]

    for step in (tau, 1.1 * tau, 0.5):
        assert_allclose(P.prox(y, step), cvx_prox(expression, y, step), atol=1e-7)
        assert P.result.method == "newton"


def test_the_factorisation_is_kept_between_calls(rng, monkeypatch):
    from pyproximal_composite._solving.methods.newton import systems

    y = rng.standard_normal(30)
    P = CompositeProx(pp.L1(0.1), rng.standard_normal((20, 30)))
    P.prox(y, 1.0)
    monkeypatch.setattr(systems, "dense_cholesky", None)
    assert P.solve(y + 1e-6, 1.0).converged


def test_a_matrix_that_would_fill_in_stays_matrix_free(rng):
    n = 40_000
    edges = np.column_stack([np.tile(np.arange(n), 3), rng.integers(0, n, 3 * n)])
    C, y = incidence(edges, n), rng.standard_normal(n)
    assert CompositeProx(pp.L1(0.05), C).solve(y, 1.0).method == "accelerated"
    with pytest.raises(ValueError, match="fits in memory"):
        CompositeProx(pp.L1(0.05), C, method="newton").prox(y, 1.0)
    assert CompositeProx(pp.Box(0.0), C).explain(y, 1.0).endswith("or an estimate.")


def test_a_large_matrix_free_operator_is_never_read_by_columns(rng):
    y = np.cumsum(rng.standard_normal(2000))
    banded = opaque(pylops.SecondDerivative(2000))
    result = CompositeProx(pp.L1(1e4), banded, niter=300).solve(y, 1.0)
    assert (result.method, result.status) == ("newton", "converged")
    assert banded.matvec_count < 12
    full = opaque(pylops.signalprocessing.DCT(2000) @ banded)
    result = CompositeProx(pp.L1(1e4), full, niter=300).solve(y, 1.0)
    assert (result.method, result.status) == ("accelerated", "max_iterations")
    assert full.matvec_count < 400


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("f", "C"),
    [(pp.Box(-0.1, 0.1), difference(3000)), (pp.Box(0.0, np.inf), pylops.SecondDerivative(3000))],
)
def test_shape_constraints_whose_duals_dwarf_the_data(f, C, seed):
    y = np.cumsum(np.random.default_rng(seed).standard_normal(3000))
    result = CompositeProx(f, C).solve(y, 1.0)
    c, v = C.matvec(result.x), result.dual
    assert result.converged
    assert result.niter < 60
    assert norm(result.x - y + C.rmatvec(v)) < 1e-7 * norm(y)
    assert_allclose(f.prox(c + v, 1.0), c, atol=1e-7)


def test_a_huge_bound_is_no_bound():
    P = CompositeProx(pp.Box(-1, np.finfo(float).max), np.array([[1.0, 2], [3, 1]]))
    assert_allclose(P.prox(np.array([-3.0, -3]), 1.0), [-0.2, -0.4])


def test_a_cap_just_after_the_hand_over_keeps_the_better_point(rng):
    y, C = np.cumsum(rng.standard_normal(100)), opaque(pylops.SecondDerivative(100))
    plan = CompositeProx(pp.L1(10.0), C, rtol=0, niter=2000).explain(y, 1.0)
    first = int(re.search(r"accelerated, for up to (\d+) iterations", plan)[1]) + 1
    before, after = (
        CompositeProx(pp.L1(10.0), C, rtol=0, niter=n).solve(y, 1.0) for n in (first - 1, first)
    )
    assert (after.method, after.niter) == ("accelerated", first)
    assert after.error_bound == before.error_bound


def test_a_weight_that_drops_to_zero(rng):
    f, y = pp.L1(1e3), np.cumsum(rng.standard_normal(100))
    P = CompositeProx(f, opaque(pylops.SecondDerivative(100)))
    assert P.solve(y, 1.0).method == "newton"
    f.sigma = 0.0
    assert_allclose(P.prox(y, 1.0), y)

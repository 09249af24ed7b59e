"""Operators that are not subdifferentials."""

import pickle

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import opaque
from pyproximal.optimization import primal

from pyproximal_composite import CompositeProx, LinearMonotone, MonotoneOperator, SumCompositeProx
from pyproximal_composite._model.linear import shifted_solve

FORMS = {
    "dense": LinearMonotone,
    "sparse": lambda A, q=None: LinearMonotone(sp.csr_array(A), q),
    "matrix-free": lambda A, q=None: LinearMonotone(opaque(A), q),
    "resolvent": lambda A, q=0: MonotoneOperator(
        lambda x, t: np.linalg.solve(np.eye(len(A)) + t * A, x - t * q)
    ),
}


def skew(rng, n):
    A = rng.standard_normal((n, n))
    return A - A.T


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(("form", "method"), [("dense", "linear"), ("resolvent", "anderson")])
def test_skew_problems(seed, form, method):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 30, 2)
    A, C, y, lam = (
        skew(rng, m),
        rng.standard_normal((m, n)),
        rng.standard_normal(n),
        10 ** rng.uniform(-2, 1),
    )
    P = CompositeProx(FORMS[form](A), C)
    assert_allclose(P.prox(y, lam), np.linalg.solve(np.eye(n) + lam * C.T @ A @ C, y), atol=1e-6)
    assert (P.result.method, P.result.error_bound) == (method, None)
    assert_allclose(P.result.dual, A @ C @ P.result.x, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "km"])
@pytest.mark.parametrize("form", FORMS)
def test_as_f_as_g_and_in_a_list(form, method, rng):
    A, G = skew(rng, 4) + np.diag([1.0, 0, 0, 0]), skew(rng, 5)
    C, D = rng.standard_normal((2, 4, 5))
    y, q = rng.standard_normal(5), rng.standard_normal(4)
    P = SumCompositeProx(
        FORMS[form](G), [FORMS[form](A, q), pp.L2(sigma=2.0)], [C, D], method=method
    )
    matrix = G + C.T @ A @ C + 2 * D.T @ D
    for tau in (0.5, rng.uniform(0.2, 1, 5)):
        assert_allclose(
            P.prox(y, tau),
            np.linalg.solve(np.diag(np.ones(5) / tau) + matrix, y / tau - C.T @ q),
            atol=1e-7,
        )
        assert P.result.error_bound is None


@pytest.mark.parametrize(("form", "rows"), [("resolvent", 60), ("sparse", 200)])
@pytest.mark.parametrize("lam", [1.0, 100.0])
def test_a_stiff_skew_operator_on_a_tall_matrix(form, rows, lam, rng):
    A, C, y = (
        skew(rng, rows),
        rng.standard_normal((rows, rows // 2)),
        rng.standard_normal(rows // 2),
    )
    x = CompositeProx(FORMS[form](A), C, b=0.5, niter=1000).prox(y, lam)
    expected = np.linalg.solve(
        np.eye(y.size) + lam * C.T @ A @ C, y - lam * C.T @ A.sum(axis=1) / 2
    )
    assert_allclose(x, expected, atol=1e-8)


def test_a_stiff_linear_system_needs_no_iterations(rng):
    counts = []
    for _ in range(9):
        A, C, y = skew(rng, 60), rng.standard_normal((60, 30)), rng.standard_normal(30)
        result = CompositeProx(LinearMonotone(A), C).solve(y, 100.0)
        assert result.converged
        assert_allclose(result.x, np.linalg.solve(np.eye(30) + 100 * C.T @ A @ C, y), atol=1e-11)
        counts.append(result.niter)
    assert np.median(counts) <= 4


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_dual_that_does_not_move_the_point(form, rng):
    # If C has rank one, then C'AC is zero, so x is y while the dual is not zero.
    for _ in range(12):
        A, y = skew(rng, 3), rng.standard_normal(2)
        P = CompositeProx(FORMS[form](A), np.ones((3, 2)), niter=1000)
        assert_allclose(P.prox(y, 1.0), y, atol=1e-13)
        assert_allclose(P.result.dual, A.sum(axis=1) * y.sum(), atol=1e-12)


def test_complex_operators(rng):
    A, C = 1j * np.diag([1.0, -2, 3]), rng.standard_normal((3, 4))
    y = rng.standard_normal(4) + 1j
    for matrix in (A, skew(rng, 3)):
        x = CompositeProx(LinearMonotone(matrix), C).prox(y, 1.0)
        assert_allclose(x, np.linalg.solve(np.eye(4) + C.T @ matrix @ C, y), atol=1e-8)


def test_momentum_is_refused(rng):
    with pytest.raises(ValueError, match="momentum"):
        CompositeProx(LinearMonotone(skew(rng, 2)), np.ones((2, 2)), method="accelerated").prox(
            np.ones(2), 1
        )


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array, pylops.MatrixMult])
def test_a_matrix_that_is_not_monotone_is_refused(convert):
    LinearMonotone(convert(np.array([[1.0, 4], [0, 4]])))
    with pytest.raises(ValueError, match="not monotone"):
        LinearMonotone(convert(np.array([[1.0, 4.01], [0, 4]])))
    with pytest.raises(ValueError, match="square"):
        LinearMonotone(convert(np.ones((2, 3))))


def test_a_matrix_free_operator_is_refused_once_it_shows_itself():
    with pytest.raises(ValueError, match="not monotone"):
        LinearMonotone(opaque(-np.eye(2))).resolvent(np.ones(2), 0.5)


def test_one_factorisation_for_each_step(rng, monkeypatch):
    calls, factor = [], shifted_solve.lu_factor
    monkeypatch.setattr(shifted_solve, "lu_factor", lambda A: calls.append(1) or factor(A))
    P = CompositeProx(LinearMonotone(skew(rng, 4)), rng.standard_normal((4, 4)))
    for tau in (1.0, 2.0, 1.0, 2.0):
        P.prox(rng.standard_normal(4), tau)
    assert len(calls) == 2


def test_pickling_a_factored_sparse_operator(rng):
    P = CompositeProx(FORMS["sparse"](skew(rng, 3)), np.ones((3, 2)))
    x = P.prox(np.arange(2.0), 1.0)
    assert_allclose(pickle.loads(pickle.dumps(P)).prox(np.arange(2.0), 1.0), x, atol=1e-9)


def test_pyproximals_solvers(rng):
    A, C, d = skew(rng, 4), rng.standard_normal((4, 5)), rng.standard_normal(5)
    expected = np.linalg.solve(np.eye(5) + C.T @ A @ C, d)
    P, fit, x0 = CompositeProx(LinearMonotone(A), C), pp.L2(b=d), np.zeros(5)
    assert P(d) == 0.0
    assert SumCompositeProx(fit, LinearMonotone(A), C)(x0) == pytest.approx(fit(x0))
    for x in (
        primal.ProximalPoint(SumCompositeProx(fit, LinearMonotone(A), C), x0, 1.0, niter=40),
        primal.DouglasRachfordSplitting(fit, P, x0, 0.7, niter=40)[0],
        primal.ProximalGradient(fit, P, x0, tau=0.5, niter=40),
    ):
        assert_allclose(x, expected, atol=1e-6)


# Links: two from the origin, two to the destination, and the shortcut. Paths are columns.
LINKS = np.array([[1.0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [0, 0, 1]])
SLOPES, FREE_FLOW = np.diag([10.0, 1, 1, 10, 1]), np.array([0.0, 50, 50, 0, 10])


def traffic(links, slopes, demand=6.0):
    count = links.shape[1]
    P = SumCompositeProx(pp.Simplex(count, demand), LinearMonotone(slopes, FREE_FLOW), links)
    flows = primal.ProximalPoint(P, np.eye(count)[0] * demand, 1.0, niter=30)
    return flows, links.T @ (slopes @ links @ flows + FREE_FLOW)


def test_braess_paradox():
    assert_allclose(traffic(LINKS, SLOPES)[1], 92, atol=1e-6)
    assert_allclose(traffic(LINKS[:, :2], SLOPES)[1], 83, atol=1e-6)


@pytest.mark.parametrize(("demand", "used"), [(6.0, 3), (15.0, 2)])
def test_asymmetric_costs_meet_wardrops_conditions(demand, used):
    slopes = SLOPES.copy()
    slopes[0, 1], slopes[3, 4] = 2.0, 1.5
    flows, costs = traffic(LINKS, slopes, demand)
    assert flows.min() >= 0
    assert flows.sum() == pytest.approx(demand)
    assert np.count_nonzero(flows > 1e-8) == used
    assert_allclose(costs[flows > 1e-8], costs.min(), atol=1e-6)

"""The paper's algorithms, its Example 1, and its statements on rates and step sizes."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import EXAMPLE_C as C
from oracles import EXAMPLE_X as X
from oracles import EXAMPLE_Y as Y
from oracles import conditioned, cvx_prox, norm

from pyproximal_composite import ConvergenceWarning, LinearMonotone, paper

L1 = pp.L1()
SQUARED_NORM = norm(C, 2) ** 2
TABLE = {
    1e-2: [8.73, 15.31, 9.13, 9.45, 22.85],
    1e-3: [-0.85, 3.66, -5.01, -1.26, 3.23],
    1e-4: [0.25, 3.69, -5.76, -1.53, 3.34],
    1e-5: [0.99, 2.61, -7.20, 0.82, 5.45],
}
may_warn = pytest.mark.filterwarnings("ignore::pyproximal_composite.ConvergenceWarning")


def as_printed(lam, mu, alpha):
    return paper.algorithm2(L1, C, Y, lam, mu, alpha=alpha, niter=500, tol=1e-3)


def test_the_norms_of_example_1():
    assert round(SQUARED_NORM, 2) == 532.64
    assert [round(paper.contraction_factor(C, 1.0, mu), 2) for mu in TABLE] == [4.33, 1, 1, 1]


@may_warn
@pytest.mark.parametrize("mu", [1, 1e-1, 1e-2, 1e-3])
@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_the_table_for_small_lambda(mu, alpha):
    assert_allclose(as_printed(0.01, mu, alpha).x.round(2), [1.86, 3.79, -5.27, 2.85, 8.69])


@may_warn
@pytest.mark.parametrize("mu", TABLE)
def test_the_table_for_lambda_one(mu):
    result = as_printed(1.0, mu, 0.7)
    assert_allclose(result.x.round(2), TABLE[mu])
    assert np.abs(as_printed(1.0, mu, 0.3).x - TABLE[mu]).max() > 0.05
    assert (result.status, result.niter) == ("max_iterations", 500)
    assert result.error_bound >= norm(result.x - X) > 0.2


@pytest.mark.parametrize("mu", [3e-3, 1e-3, 1e-4])
def test_run_to_convergence_every_valid_step_agrees(mu):
    result = paper.algorithm2(L1, C, Y, 1.0, mu, alpha=0.9, tol=1e-8)
    assert result.converged
    assert_allclose(result.x, X, atol=1e-7)


def test_parameters_outside_the_conditions_warn_and_run():
    with pytest.warns(ConvergenceWarning, match="less than 2"):
        assert as_printed(1.0, 1e-2, 0.7).niter == 500
    with pytest.warns(ConvergenceWarning, match="alpha"):
        assert_allclose(paper.algorithm1(L1, C, Y, 1.0, 3e-3, alpha=1.0).x, X, atol=1e-7)
    with pytest.warns(ConvergenceWarning):
        assert paper.algorithm1(pp.L2(sigma=1e6), C, Y, 1.0, 5.0).status == "diverged"
    paper.algorithm1(L1, C, Y, 1.0, 1.999 / SQUARED_NORM, niter=1)


def iterates(algorithm, *arguments, **options):
    seen = []
    algorithm(*arguments, niter=25, tol=0, callback=seen.append, **options)
    return np.array(seen)


def test_the_algorithms_follow_their_formulas(rng):
    lam, mu, start = 0.3, 5e-3, rng.standard_normal(5)

    def alpha(k):
        return 1 / (2 + k % 3)

    def by_hand(step):
        points = [start]
        for k in range(25):
            points.append((1 - alpha(k)) * points[-1] + alpha(k) * step(points[-1]))
        return points[1:]

    def N(v):
        return np.clip(mu * (C @ Y + v / mu - lam * C @ C.T @ v), -1, 1)

    def Q(u):
        return np.clip(C @ Y + u - lam * mu * C @ C.T @ u, -1 / mu, 1 / mu)

    def P(u):
        return np.clip(mu * C @ np.clip(Y - lam * C.T @ u, 0, 4) + u, -1, 1)

    box = pp.Box(0, 4)
    assert_allclose(
        iterates(paper.algorithm1, L1, C, Y, lam, mu, alpha=alpha, v0=start), by_hand(N)
    )
    assert_allclose(
        iterates(paper.algorithm2, L1, C, Y, lam, mu, alpha=alpha, u0=start), by_hand(Q)
    )
    assert_allclose(
        iterates(paper.algorithm3, box, L1, C, Y, lam, 1 / mu, alpha=alpha, u0=start), by_hand(P)
    )
    assert_allclose(paper.map_N(L1, C, Y, lam, mu)(start), N(start))
    assert_allclose(paper.map_Q(L1, C, Y, lam, mu)(start), Q(start))
    assert_allclose(paper.map_P(box, L1, C, Y, lam, 1 / mu)(start), P(start))
    assert_allclose(paper.yosida(L1, 0.5)(start), np.clip(start / 0.5, -1, 1))


@pytest.mark.parametrize("algorithm", [paper.algorithm1, paper.algorithm2])
def test_the_rule_is_on_the_algorithms_own_iterate(algorithm):
    seen = []
    assert algorithm(L1, C, Y, 1.0, 3e-3, tol=1e-3, callback=seen.append).converged
    assert norm(seen[-1] - seen[-2]) <= 1e-3 < norm(seen[-2] - seen[-3])


def test_algorithm_3_gives_the_resolvent_of_the_sum():
    expected = cvx_prox(lambda x: [cp.norm1(C @ x), x >= -2, x <= 4], Y, 0.1)
    assert_allclose(paper.algorithm3(pp.Box(-2, 4), L1, C, Y, 0.1, 30.0).x, expected, atol=1e-7)


@pytest.mark.parametrize("M", [L1, LinearMonotone(np.triu(np.ones((5, 5))))])
def test_algorithm_2_is_micchelli_chen_xu_on_lambda_m(M):
    lam, mu = 0.02, 0.1
    assert_allclose(
        iterates(paper.algorithm2, M, C, Y, lam, mu),
        iterates(paper.micchelli_chen_xu, M, C, Y, lam, lam * mu),
    )
    ours, theirs = (
        paper.algorithm2(M, C, Y, lam, mu),
        paper.micchelli_chen_xu(M, C, Y, lam, lam * mu),
    )
    assert_allclose(theirs.x, ours.x)
    assert_allclose(theirs.dual, ours.dual)


def test_fukushima(rng):
    result = paper.fukushima(L1, C, Y, 1.0)
    assert norm(result.x - X) <= result.error_bound + 2e-9 < 1e-5
    A, wide = np.triu(np.ones((3, 3))), rng.standard_normal((3, 5))
    expected = np.linalg.solve(np.eye(5) + 2 * wide.T @ A @ wide, Y)
    assert_allclose(paper.fukushima(LinearMonotone(A), wide, Y, 2.0).x, expected, atol=1e-8)
    with pytest.raises(ValueError, match="positive definite"):
        paper.fukushima(L1, wide.T, Y[:3], 1.0)


@pytest.mark.parametrize("choose", [paper.paper_mu, paper.best_mu])
@pytest.mark.parametrize("alpha", [0.4, 0.95])
@pytest.mark.parametrize("M", [pp.L1(3.0), LinearMonotone(10 * np.triu(np.ones((4, 4))))])
def test_the_observed_rate_is_no_worse_than_predicted(M, alpha, choose, rng):
    wide, y = conditioned(rng, 4, 6, 3), rng.standard_normal(6)
    mu = choose(wide, 0.5)
    rate = 1 - alpha * (1 - paper.contraction_factor(wide, 0.5, mu))
    limit = paper.algorithm1(M, wide, y, 0.5, paper.best_mu(wide, 0.5), tol=1e-14).dual
    errors = norm(iterates(paper.algorithm1, M, wide, y, 0.5, mu, alpha=alpha) - limit, axis=1)
    assert rate < 1
    assert all(after <= rate * before + 1e-12 for before, after in pairwise(errors))


def test_the_choices_of_mu(rng):
    wide = conditioned(rng, 4, 6, 3)
    assert paper.paper_mu(wide, 2.0) == pytest.approx(1 / 18)
    assert paper.best_mu(wide, 2.0) == pytest.approx(0.9)
    assert paper.contraction_factor(wide, 2.0, 0.9) == pytest.approx(0.8)
    assert min(paper.contraction_factor(wide, 2.0, mu) for mu in (0.89, 0.91)) > 0.8
    assert paper.best_mu(sp.diags_array(np.linspace(1, 2, 1500)), 1.0) == pytest.approx(0.4)
    with pytest.raises(ValueError, match="not positive definite"):
        paper.best_mu(wide.T, 1.0)


@pytest.mark.parametrize("seed", range(5))
def test_the_maps_are_nonexpansive_under_the_condition_only(seed):
    rng = np.random.default_rng(seed)
    mu, big = 2 / SQUARED_NORM, pp.L1(1e3)
    for M in (L1, big, LinearMonotone(np.triu(np.ones((5, 5))))):
        maps = (
            paper.map_N(M, C, Y, 1, mu),
            paper.map_Q(M, C, Y, 1, mu),
            paper.map_P(L1, M, C, Y, 1, 1 / mu),
        )
        for step in maps:
            for a, b in rng.standard_normal((20, 2, 5)):
                assert norm(step(a) - step(b)) <= norm(a - b) * (1 + 1e-12)
    top, too_long = np.linalg.svd(C)[0][:, 0], paper.map_N(big, C, Y, 1, 1.01 * mu)
    assert norm(too_long(top) - too_long(0 * top)) == pytest.approx(1.02)


@pytest.mark.parametrize("shape", [(3, 5), (5, 3), (4, 4)])
@pytest.mark.parametrize("step", [0, 0.3, 1, 2, 2.001, 7])
def test_both_directions_of_the_proposition_on_the_step(shape, step, rng):
    A = rng.standard_normal(shape)
    mu = step / norm(A, 2) ** 2
    factor = paper.contraction_factor(pylops.MatrixMult(A), 1.0, mu)
    assert factor == pytest.approx(norm(np.eye(shape[0]) - mu * A @ A.T, 2))
    assert (factor <= 1 + 1e-12) == (step <= 2)


@pytest.mark.parametrize("options", [{"alpha": 0.0}, {"niter": 0}, {"tol": -1}, {"v0": np.ones(3)}])
def test_bad_parameters(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}|starting point"):
        paper.algorithm1(L1, C, Y, 1.0, 1e-3, **options)

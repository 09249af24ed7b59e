"""Linear terms, zero weights and rows of zeros are ordinary input for every method."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, difference, gradient, needs_numba, norm

from pyproximal_composite import CompositeProx, LureSystem, SumCompositeProx

N = 12
D = dense(difference(N))
WEIGHTS = 0.4 * (np.arange(N) % 4 > 0)
COMPILED = [pytest.param(name, marks=needs_numba) for name in ("direct", "fused")]
GENERAL = ["newton", "accelerated", "anderson", "primal_dual", "admm", "semismooth", "km"]


@pytest.mark.parametrize("method", COMPILED + GENERAL)
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.usefixtures("uncompiled")
def test_on_both_functions(method, bounded, rng, compiled_or_not):
    y, on_x, on_rows = rng.standard_normal((3, N))
    g = (pp.Box(-0.5, 1.0) if bounded else pp.L2(sigma=0.0)) + on_x
    P = SumCompositeProx(g, pp.L1(WEIGHTS) + on_rows, difference(N), method=method, rtol=1e-4)

    def terms(x):
        box = [x >= -0.5, x <= 1] * bounded
        return [on_x @ x + on_rows @ D @ x + WEIGHTS @ cp.abs(D @ x), *box]

    result = P.solve(y, 0.7)
    assert result.converged
    assert norm(result.x - cvx_prox(terms, y, 0.7)) <= result.error_bound + 1e-8
    assert (abs(result.dual - on_rows) <= WEIGHTS + 1e-9).all()


@pytest.mark.parametrize(
    ("C", "method"),
    [
        (difference(N), "isotonic"),
        (pylops.MatrixMult(D[::3]), "newton"),
        (pylops.Roll(N), "closed_form"),
    ],
)
def test_on_a_constraint(C, method, rng):
    y = rng.standard_normal(N)
    slope = rng.standard_normal(C.shape[0])
    result = CompositeProx(pp.Box(0.0) + slope, C, method=method).solve(y, 2.0)
    expected = cvx_prox(lambda x: [slope @ dense(C) @ x, dense(C) @ x >= 0], y, 2.0)
    assert result.converged
    assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize("missing", [False, True])
def test_a_quantile_fit_keeps_newton(missing):
    n = 500
    y = np.sin(np.arange(n) / 80) + np.random.default_rng(0).exponential(0.3, n)
    tau = np.where(missing & (np.arange(n) % 7 == 0), np.inf, 1e6)
    C = pylops.SecondDerivative(n)
    result = SumCompositeProx(pp.L1(0.5, g=y) + np.full(n, 0.4), pp.L1(50.0), C).solve(y, tau)
    x = cp.Variable(n)
    fit = cp.sum(cp.multiply(0.5 / tau, (x - y) ** 2)) + 0.5 * cp.norm1(x - y) + 0.4 * cp.sum(x)
    objective = fit + 50 * cp.norm1(cp.diff(x, 2))
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = result.x
    assert (result.converged, result.method) == (True, "newton")
    # The minimum is so flat that Clarabel's own point is 1e-3 off, so we compare the values.
    assert objective.value <= least * (1 + 1e-10)
    assert missing or norm(result.x[:2] - [0.02648, 0.03856]) < 1e-5


@pytest.mark.parametrize("weight", [0.5, np.arange(18) % 3 / 4])
def test_a_lure_system_with_rows_of_zeros(weight, rng, compiled_or_not):
    G = gradient((3, 3))
    system = LureSystem(np.eye(9), G.H, G, pp.L1(weight) + np.full(18, 0.1))
    x0 = rng.standard_normal(9)
    path = system.simulate(x0, [0, 0.1, 0.2], theta=1)
    assert (abs(path.multipliers[1:] + 0.1) <= weight + 1e-9).all()
    step = CompositeProx(system.M, dense(G)).prox(x0 / 1.1, 0.1 / 1.1)
    assert_allclose(path.x[1], step, atol=1e-9)
    assert (abs(system.equilibrium(x0).multiplier + 0.1) <= weight + 1e-9).all()


@pytest.mark.parametrize("method", ["newton", "accelerated", "primal_dual"])
@pytest.mark.parametrize("size", [0.0, 1e-20])
def test_a_linear_term_that_the_penalty_cancels(method, size, rng, without_kernels):
    P = CompositeProx(pp.L1(0.5) + np.full(18, 0.1), gradient((3, 3)), method=method, niter=5000)
    assert norm(P.prox(size * rng.standard_normal(9), 1.0)) < 1e-12


@needs_numba
@pytest.mark.parametrize("kind", ["forward", "backward"])
def test_an_offset_keeps_the_direct_method(kind, rng):
    y, b = rng.standard_normal((2, N))
    C = pylops.FirstDerivative((3, 4), axis=0, sampling=0.5, kind=kind)
    result = CompositeProx(pp.L1(WEIGHTS), C, b=b).solve(y, 0.7)
    general = CompositeProx(pp.L1(WEIGHTS), dense(C), b=b, method="newton").solve(y, 0.7)
    assert result.method == "direct"
    assert norm(result.x - general.x) <= result.error_bound + general.error_bound
    assert_allclose(result.dual, general.dual, atol=1e-9)

"""The kept active set of a few constraints, semismooth Newton steps, and the band kernels."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import conditioned, needs_numba, norm, opaque

from pyproximal_composite import CompositeProx, MonotoneOperator, SumCompositeProx
from pyproximal_composite._solving.methods.newton import factor, method


@needs_numba
@pytest.mark.parametrize("seed", range(12))
def test_a_few_rows_agree_with_the_newton_steps(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 30, 2)
    A = conditioned(rng, m, n, 30) * 10 ** rng.uniform(-3, 3, (m, 1))
    A = np.vstack([A, A[:2] + A[-2:], np.zeros(n)])
    c, widths = A @ rng.random(n), rng.choice([0, 0.1, 0.1, np.inf], (2, len(A)))
    f, g = pp.Box(c - widths[0], c + widths[1]), pp.Box(0, 1) if seed % 2 else pp.Box()
    kept, y, shortcuts = SumCompositeProx(g, f, A), rng.standard_normal(n), 0
    kept.solve(y, 1.0)
    monkeypatch.setattr(method, "has_few_rows", lambda template: False)
    general = SumCompositeProx(g, f, A, warm=False)
    for spread in 10 ** rng.uniform(-3, 0.5, 15):
        y = y + spread * rng.standard_normal(n)
        result, expected = kept.solve(y, 0.3), general.prox(y, 0.3)
        assert result.converged
        assert norm(result.x - expected) < 1e-9
        assert_allclose(g.prox(y - 0.3 * A.T @ result.dual, 1.0), result.x, atol=1e-8)
        shortcuts += result.niter == 1
    assert shortcuts >= 12


@needs_numba
@pytest.mark.parametrize(
    "f", [pp.L1(30.0), pp.Box(lower=0.0), 5.0 * pp.Huber(0.01), pp.Box(-1e-3, 1e-3)]
)
def test_the_band_kernels_agree_with_lapack(f, rng, monkeypatch):
    y, D = np.sin(np.arange(6000) / 200) + rng.standard_normal(6000), pylops.SecondDerivative(6000)
    x = CompositeProx(f, D, method="newton").prox(y, 1.0)
    monkeypatch.setattr(factor, "has_numba", lambda: False)
    assert norm(x - CompositeProx(f, D, method="newton").prox(y, 1.0)) < 1e-5


def test_a_periodic_difference_is_factored_as_a_band(rng):
    n, y = 4000, rng.standard_normal(4000)
    R = pylops.Roll(n, shift=1) + pylops.Roll(n, shift=-1) - 2 * pylops.Identity(n)
    result = CompositeProx(pp.L1(50.0), R).solve(y, 1.0)
    c = R @ result.x
    assert (result.method, result.niter < 50) == ("newton", True)
    assert norm(result.x - y + R.H @ result.dual) < 1e-9
    assert 50 * norm(c, 1) - np.clip(result.dual, -50, 50) @ c < 1e-7


@pytest.mark.parametrize("tau", [1.0, 1e2, 1e4])
@pytest.mark.parametrize("skew", [0.0, 0.3])
def test_steep_travel_times_on_many_simplices(tau, skew, rng):
    counts, links = rng.integers(1, 6, 60), 15
    C = sp.csr_array((rng.random((links, counts.sum())) < 0.25) * 1.0)
    free, turn = rng.uniform(1, 5, links), skew * (np.eye(links, k=1) - np.eye(links, k=-1))

    def times(v):
        return free + (np.maximum(v, 0) / 10) ** 4 + turn @ v

    def resolvent(a, t):
        v = np.zeros(links)
        for _ in range(200):
            slope = np.eye(links) + t * (np.diag(0.4 * (np.maximum(v, 0) / 10) ** 3) + turn)
            change = np.linalg.solve(slope, v + t * times(v) - a)
            v = v - change
            if norm(change) < 1e-13 * norm(v):
                break
        return v

    demands = pp.VStack([pp.Simplex(int(n), 1.0) for n in counts], nn=counts)
    y = np.repeat(1 / counts, counts)
    result = SumCompositeProx(demands, MonotoneOperator(resolvent), C, niter=700).solve(y, tau)
    costs, starts = (result.x - y) / tau + C.T @ times(C @ result.x), np.cumsum(counts) - counts
    assert result.converged
    assert_allclose(np.add.reduceat(result.x, starts), 1)
    assert result.x @ costs - np.minimum.reduceat(costs, starts).sum() < 1e-6


def test_a_stiff_rotation_known_only_by_its_resolvent(rng):
    S = rng.standard_normal((100, 100)) * np.geomspace(1e-2, 1e2, 100)
    S, C, y = S - S.T, conditioned(rng, 100, 100, 1e2), rng.standard_normal(100)
    M = MonotoneOperator(lambda a, t: np.linalg.solve(np.eye(100) + t * S, a))
    x = CompositeProx(M, opaque(C), niter=400).prox(y, 100.0)
    assert_allclose(x, np.linalg.solve(np.eye(100) + 100 * C.T @ S @ C, y), atol=1e-7)


def test_a_matrix_that_changes_in_place_is_factored_again(rng):
    A, y, f = rng.standard_normal((15, 10)), 5 * rng.standard_normal(10), pp.Box(upper=1.0)
    P = CompositeProx(f, A)
    P.prox(y, 1.0)
    A[::2] *= -1
    assert_allclose(P.prox(y, 1.0), CompositeProx(f, A.copy()).prox(y, 1.0), atol=1e-10)

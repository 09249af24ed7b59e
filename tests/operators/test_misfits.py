"""`Poisson` and `Quantile`, alone and in each method."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, difference, needs_numba, norm
from pyproximal.optimization.primaldual import PrimalDual

from pyproximal_composite import CompositeProx, Poisson, Quantile, SumCompositeProx

N = 10
COUNTS = np.ma.array([3, 0, 7, 1, 0, 12, 5, 2, 9, 4], mask=np.arange(N) == 3)
SEEN = ~COUNTS.mask
D = dense(difference(N))


def poisson(z, sigma=0.7):
    counts = COUNTS.data * SEEN
    positive = np.flatnonzero(counts)
    return [sigma * (SEEN @ z - counts[positive] @ cp.log(z[positive])), z[SEEN] >= 0]


def quantile(z, q=0.2, sigma=0.7):
    r = (COUNTS.data - z)[SEEN]
    return [sigma * cp.sum(cp.maximum(q * r, (q - 1) * r))]


MISFITS = {
    "Poisson": (Poisson(COUNTS, 0.7), poisson),
    "Quantile": (Quantile(COUNTS, 0.2, 0.7), quantile),
}


def test_values():
    assert Poisson([0, 2], 3.0)([0.5, 1.0]) == pytest.approx(3 * (0.5 - 1 + 2 * np.log(2)))
    assert Poisson([0, 2])([0.0, 2.0]) == 0
    assert Poisson([0, 2])([-0.1, 2.0]) == Poisson([0, 2])([1.0, 0.0]) == np.inf
    assert Poisson(np.ma.masked_invalid([np.nan, 2]))([-5.0, 2.0]) == 0
    assert Quantile([1.0, 1.0], 0.1, 2.0)([0.0, 3.0]) == pytest.approx(2 * (0.1 + 0.9 * 2))


@pytest.mark.parametrize("name", MISFITS)
def test_prox_and_proxdual(name, rng):
    f, terms = MISFITS[name]
    y = 4 * rng.standard_normal(N)
    assert_allclose(f.prox(y, 2.0), cvx_prox(terms, y, 2.0), atol=1e-6)
    assert_allclose(f.proxdual(y, 2.0), y - 2 * cvx_prox(terms, y / 2, 0.5), atol=1e-6)
    assert pickle.loads(pickle.dumps(f)).prox(y.astype("f4").reshape(2, 5), 2.0).dtype == "f4"


def test_a_prox_far_below_the_counts_keeps_its_digits():
    assert Poisson([1.0]).prox([-1e12], 1.0)[0] == pytest.approx(1e-12, rel=1e-9)


@pytest.mark.parametrize("name", MISFITS)
@pytest.mark.parametrize("place", ["g", "f"])
@pytest.mark.parametrize(
    "method", ["newton", "accelerated", "primal_dual", pytest.param("fused", marks=needs_numba)]
)
@pytest.mark.usefixtures("uncompiled")
def test_in_each_method(name, place, method, rng, compiled_or_not):
    f, terms = MISFITS[name]
    y = 2 + 2 * rng.standard_normal(N)
    gains = 1 + rng.random(N)
    options = {"method": method, "rtol": 1e-5}
    if place == "g":
        P = SumCompositeProx(f, pp.L1(0.3), difference(N), **options)
        expected = cvx_prox(lambda x: [*terms(x), 0.3 * cp.norm1(D @ x)], y, 2.0)
    else:
        P = CompositeProx(f, pylops.Diagonal(gains), b=0.5, **options)
        expected = cvx_prox(lambda x: terms(cp.multiply(gains, x) + 0.5), y, 2.0)
    result = P.solve(y, 2.0)
    assert result.converged
    assert norm(result.x - expected) <= (result.error_bound or 1e-5 * norm(y - result.x)) + 1e-6


@pytest.mark.parametrize("name", MISFITS)
def test_in_pyproximals_solver(name):
    f, _ = MISFITS[name]
    x = PrimalDual(pp.L2(sigma=0.2), f, pylops.Identity(N), np.ones(N), 0.9, 0.9, niter=300)
    assert_allclose(x, f.prox(np.zeros(N), 5.0), atol=1e-6)


def test_a_change_is_seen():
    counts = np.array([2.0, 6.0])
    f = Poisson(counts)
    P = SumCompositeProx(f, pp.Box(upper=10.0))
    assert_allclose(P.minimize().x, [2, 6], atol=1e-5)
    counts[0] = 4
    assert_allclose(P.minimize().x, [4, 6], atol=1e-5)
    assert f([4.0, 6.0]) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Poisson([1, -1]), "must not be negative"),
        (lambda: Poisson([1, np.nan]), "not finite"),
        (lambda: Poisson([1, 2], -1.0), "negative"),
        (lambda: Poisson([1, 2]).prox([1j, 2], 1.0), "real values only"),
        (lambda: Poisson([1, 2]).prox([1, 2], 0.0), "positive"),
        (lambda: Poisson([1, 2, 3]).prox([1, 2], 1.0), "counts"),
        (lambda: Quantile([1, 2], 0.0), "between 0 and 1"),
        (lambda: Quantile([1, 2], 1.5), "between 0 and 1"),
        (lambda: Quantile([1j, 2]), "must be real"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()

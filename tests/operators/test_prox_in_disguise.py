"""A minimisation whose squares weigh every entry gets the methods and the bound of a prox."""

from decimal import Decimal, localcontext

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, difference, needs_numba, norm, photograph, slow_but
from written_out import tv

from pyproximal_composite import CompositeProx, SumCompositeProx, TotalVariation

Y = photograph(8)
W = 1 + np.arange(64.0) % 3
#: Each is a list of terms, their operators and their offsets, and the step that they amount to.
SQUARES = {
    "plain": ([pp.L2(b=Y.ravel())], [pylops.Identity(64)], [None], 1.0),
    "an offset": ([pp.L2(sigma=4.0)], [np.eye(64)], [-Y.ravel()], 0.25),
    "weights": ([pp.L2(b=Y.ravel(), sigma=W)], [pylops.Identity(64)], [None], 1 / W),
    "a diagonal": ([pp.L2(b=W * Y.ravel())], [pylops.Diagonal(W)], [None], 1 / W**2),
    "two halves": (
        [pp.L2(b=Y.ravel()[::2]), pp.L2(b=Y.ravel()[1::2])],
        [pylops.Restriction(64, np.arange(k, 64, 2)) for k in range(2)],
        [None, None],
        1.0,
    ),
    "a linear term": ([pp.L2(q=-Y.ravel())], [pylops.Identity(64)], [None], 1.0),
}


@pytest.mark.parametrize("name", SQUARES)
def test_it_has_a_bound_that_holds(name, without_kernels):
    terms, operators, offsets, tau = SQUARES[name]
    P = SumCompositeProx(TotalVariation(Y.shape, 0.1), terms, operators, b=offsets)
    assert "solved as a prox" in P.explain()
    result = P.minimize()
    expected = cvx_prox(lambda x: tv(x, Y.shape, 0.1), Y.ravel(), tau)
    error = norm(result.x.ravel() - expected)
    assert error - 1e-8 <= result.error_bound <= 1e-3 * norm(expected - expected.mean())
    if len(terms) == 1:
        argument = operators[0] @ result.x.ravel() + (0 if offsets[0] is None else offsets[0])
        assert_allclose(result.dual, terms[0].grad(argument), atol=1e-12)


@needs_numba
@pytest.mark.parametrize("weight", slow_but([0.1, 30.0], 0))
def test_it_takes_the_method_of_the_prox_and_the_tolerance_of_a_minimiser(weight):
    y = photograph(64) + 100
    prior = TotalVariation(y.shape, weight)
    result = SumCompositeProx(prior, pp.L2(b=y.ravel())).minimize()
    assert result.method == prior.solve(y, 1.0).method
    # The heavy weight makes x constant, and its error then counts against a tenth of the data.
    scale = norm(result.x - result.x.mean()) if weight < 1 else 0.1 * norm(y - y.mean())
    assert result.error_bound <= 1e-3 * scale


def test_squares_that_leave_an_entry_out_prove_nothing():
    misfit = pp.L2(b=Y[3], sigma=np.arange(8.0))
    result = SumCompositeProx(CompositeProx(pp.L2(), difference(8)), misfit).minimize()
    D = dense(difference(8))
    expected = np.linalg.solve(np.diag(misfit.sigma) + D.T @ D, misfit.sigma * Y[3])
    assert result.error_bound is None
    assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("weight", [10.0, 1e-3, 1e-14])
def test_ridge_regression(weight, rng):
    A, data = rng.standard_normal((30, 8)), rng.standard_normal(30)
    result = SumCompositeProx(pp.L2(sigma=weight), pp.L2(b=data), A).minimize()
    error = norm(result.x - np.linalg.solve(A.T @ A + weight * np.eye(8), A.T @ data))
    assert error < 1e-6
    assert weight < 1e-6 or error - 1e-14 <= result.error_bound < 1e-4


def test_a_faint_ridge_does_not_slow_a_reconstruction(without_kernels):
    y = photograph(64, 0.01)
    blur = pylops.Smoothing2D((3, 3), y.shape)
    terms = [pp.L1(1e-2), pp.L2(blur, blur @ y.ravel())]
    plain = SumCompositeProx(pp.Box(0.0), terms).minimize(rtol=0.1)
    faint = SumCompositeProx(pp.Box(0.0), [*terms, pp.L2(sigma=1e-9)])
    assert "solved as a prox" not in faint.explain()
    assert faint.minimize(rtol=0.1).niter < 2 * plain.niter


def smoothed_in_many_digits(y, taps, weight):
    """Solve ``(I + weight D'D) x = y`` by elimination within the band."""
    n, width = len(y), len(taps)
    with localcontext(prec=60):
        rows = [{k: Decimal(1)} for k in range(n)]
        for first in range(n - width + 1):
            for i, a in enumerate(taps, first):
                for j, b in enumerate(taps, first):
                    rows[i][j] = rows[i].get(j, 0) + Decimal(weight) * int(a) * int(b)
        x = list(map(Decimal, y))
        for k in range(n):
            for i in range(k + 1, min(k + width, n)):
                factor = rows[i].pop(k) / rows[k][k]
                x[i] -= factor * x[k]
                for j in range(k + 1, min(k + width, n)):
                    rows[i][j] -= factor * rows[k][j]
        for k in reversed(range(n)):
            x[k] = (x[k] - sum(a * x[j] for j, a in rows[k].items() if j > k)) / rows[k][k]
        return np.array(x, float)


@pytest.mark.parametrize(("order", "weight"), slow_but([(3, 1e12), (4, 1e18), (6, 1e15)], 0))
def test_whittaker_smoothing_at_a_heavy_weight(order, weight, rng):
    y = np.sin(np.linspace(0, 9, 2000)) + 0.1 * rng.standard_normal(2000)
    taps = np.diff(np.eye(order + 1), order, axis=0)[0]
    D = sp.diags_array(list(taps), offsets=range(order + 1), shape=(y.size - order, y.size))
    result = SumCompositeProx(pp.L2(b=y), pp.L2(sigma=weight), D).minimize()
    expected = smoothed_in_many_digits(y, taps, weight)
    assert norm(result.x - expected) <= min(result.error_bound, 1e-3 * norm(expected))

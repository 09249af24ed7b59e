"""The filter on the dual step of a fit to projections."""

from dataclasses import replace

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from oracles import gradient, needs_numba, norm, slow_but

from pyproximal_composite import SumCompositeProx, TotalVariation
from pyproximal_composite._solving.methods.primal_dual import dual_filter, tuning
from pyproximal_composite._solving.methods.primal_dual.dual_filter import DualFilter

SIDE, VIEWS, BINS = 32, 48, 48
SHAPE = (SIDE, SIDE)
ROWS = VIEWS * BINS
WEIGHT = 1e-4


def projections():
    rows, columns = np.indices(SHAPE).reshape(2, -1) - (SIDE - 1) / 2
    angles = np.pi * np.arange(VIEWS)[:, None] / VIEWS
    share, left = np.modf(columns * np.cos(angles) + rows * np.sin(angles) + (BINS - 1) / 2)
    left = left.astype(int) + BINS * np.arange(VIEWS)[:, None]
    places = np.append(left, left + 1), np.tile(np.arange(SIDE**2), 2 * VIEWS)
    return sp.csr_array((np.append(1 - share, share) / SIDE, places), (ROWS, SIDE**2))


def operator(matrix):
    return pylops.FunctionOperator(matrix.dot, matrix.T.dot, *matrix.shape, dtype=matrix.dtype)


def products(A):
    return A.matvec_count + A.rmatvec_count


def picture():
    radius = np.hypot(*(np.indices(SHAPE) - np.array([14, 17])[:, None, None]))
    return (1.0 * (radius < 11) + 0.5 * (radius < 4)).ravel()


def constructed(matrix, weights=1.0, phase=1.0):
    """Return ``x``, and data for which it minimises TV plus the weighted squares."""
    x = picture()
    G = gradient(SHAPE)
    pairs = (G @ x).reshape(2, -1)
    force = WEIGHT * G.T @ (pairs / np.maximum(norm(pairs, axis=0), 1e-300)).ravel()
    roots = np.sqrt(weights) * np.ones(ROWS)
    scaled = roots[:, None] * matrix.toarray()
    pull = scaled @ np.linalg.solve(scaled.T @ scaled, force)
    return phase * x, phase * (matrix @ x + pull / np.where(roots > 0, roots, np.inf))


def reconstruction(misfit, A, **options):
    return SumCompositeProx(TotalVariation(SHAPE, WEIGHT), misfit, A, **options)


def error(result, x):
    return norm(result.x.ravel() - x) / norm(x - x.mean())


@pytest.fixture
def filtered(monkeypatch):
    """The dtype of each filtered step."""
    seen = []
    step = DualFilter.step

    def spy(self, residual, slope):
        change = step(self, residual, slope)
        assert change.dtype == residual.dtype
        seen.append(change.dtype)
        return change

    monkeypatch.setattr(DualFilter, "step", spy)
    return seen


def without_filter(monkeypatch):
    monkeypatch.setattr(tuning, "FITTED", replace(tuning.FITTED, most_load=0.0))


FORMS = ["plain", "weights", "single", "complex", "sparse", "bins x views", "tiny units"]


@pytest.mark.parametrize("form", slow_but(FORMS, 0, 1, 2))
def test_it_finds_a_constructed_minimiser(form, filtered, rng):
    matrix = projections()
    if form == "bins x views":
        matrix = matrix[np.arange(ROWS).reshape(VIEWS, BINS).T.ravel()]
    weights = 1.0
    if form == "weights":
        weights = np.exp(-3 * matrix @ picture())
        weights[rng.choice(ROWS, 40, replace=False)] = np.repeat([0, 1e-20], 20)
    x, d = constructed(matrix, weights * (weights > 1e-10), np.exp(1j) if form == "complex" else 1)
    misfit = pp.L2(b=d, sigma=weights)
    if form == "single":
        matrix, misfit = matrix.astype(np.float32), pp.L2(b=d.astype(np.float32))
    elif form == "tiny units":
        matrix, misfit = 1e-40 * matrix, pp.L2(b=1e-40 * d, sigma=1e80)
    result = reconstruction(misfit, matrix if form == "sparse" else operator(matrix)).minimize()
    assert filtered
    assert result.converged
    assert error(result, x) < 1e-3


@needs_numba
def test_it_saves_products_and_is_measured_once(monkeypatch, rng):
    matrix = projections()
    misfit = pp.L2(b=matrix @ picture() + 0.003 * rng.standard_normal(ROWS))
    A, B = operator(matrix), operator(matrix)
    P = reconstruction(misfit, A)
    result = P.minimize()
    count = products(A)
    assert count < 260

    monkeypatch.setattr(DualFilter, "__init__", None)
    assert P.minimize().converged
    without_filter(monkeypatch)
    plain = reconstruction(misfit, B).minimize()
    assert count < 0.8 * products(B)
    assert error(result, plain.x.ravel()) < 1e-3


def test_a_ball_gives_the_fit_whose_residual_is_its_radius(filtered, rng):
    matrix = projections()
    d = matrix @ picture() + 0.003 * rng.standard_normal(ROWS)
    x = reconstruction(pp.L2(b=d), operator(matrix), rtol=1e-6).minimize().x.ravel()
    filtered.clear()
    ball = pp.EuclideanBall(d, norm(matrix @ x - d))
    result = reconstruction(ball, operator(matrix), niter=3000).minimize()
    assert filtered
    assert error(result, x) < 1e-3


def test_it_follows_a_change_of_the_weights(filtered):
    matrix = projections()
    x, d = constructed(matrix)
    weights = np.exp(-3 * matrix @ x) * (np.arange(ROWS) % 50 > 0)
    misfit = pp.L2(b=d + 0.01, sigma=np.ones(ROWS))
    P = reconstruction(misfit, operator(matrix))
    P.minimize()
    misfit.sigma[:], misfit.b[:] = weights, constructed(matrix, weights)[1]
    filtered.clear()
    assert error(P.minimize(), x) < 1e-3
    assert filtered


def test_a_bound_that_is_too_low_costs_time_only(monkeypatch, filtered):
    estimate = dual_filter.estimate_spectrum
    shares = iter([0.4])
    calls = []

    def too_low_once(*arguments):
        calls.append(found := estimate(*arguments))
        return found._replace(largest=next(shares, 1.0) * found.largest)

    monkeypatch.setattr(dual_filter, "estimate_spectrum", too_low_once)
    matrix = projections()
    x, d = constructed(matrix)
    result = reconstruction(pp.L2(b=d), operator(matrix)).minimize()
    assert filtered
    assert len(calls) > 1
    assert result.converged
    assert error(result, x) < 1e-3


def test_it_is_not_used_if_no_convolution_is_near(filtered, rng):
    matrix = sp.random_array((ROWS, SIDE**2), density=0.01, rng=rng, format="csr")
    matrix.data -= 0.5
    matrix = sp.csr_array(matrix @ sp.diags_array(np.geomspace(1, 0.1, SIDE**2)))
    x, d = constructed(matrix)
    A = operator(matrix)
    result = reconstruction(pp.L2(b=d), A).minimize()
    assert not filtered
    assert error(result, x) < 1e-3
    assert products(A) < 2 * result.niter + 70


def test_it_is_not_used_with_an_adjoint_that_may_not_match(filtered):
    matrix = projections()
    misfit = pp.L2(b=matrix @ picture())
    reconstruction(misfit, operator(matrix), check_adjoint=False, rtol=0, niter=20).minimize()
    assert not filtered

"""Neither units nor wild values change what `minimize` finds, or whether it says so."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracles import difference, norm, opaque, slow_but
from scipy.fft import dct, idct
from scipy.optimize import linprog, lsq_linear

from pyproximal_composite import (
    CompositeProx,
    ConvergenceWarning,
    Quantile,
    SumCompositeProx,
    TotalVariation,
    TrendFilter,
)

_rng = np.random.default_rng(1)
G = np.c_[np.ones(50), _rng.random(50) + 1, _rng.standard_normal((50, 3))]
B = G @ [1, 2, 1, -1, 0.5] + 0.1 * _rng.standard_normal(50)
FITS = {
    "squares": (lambda A: CompositeProx(pp.L2(b=B), A), np.linalg.lstsq(G, B)[0]),
    "a norm": (lambda A: CompositeProx(pp.Euclidean(), A, b=-B), np.linalg.lstsq(G, B)[0]),
    "positive": (
        lambda A: SumCompositeProx(pp.Box(0.0), pp.L2(b=B), A),
        lsq_linear(G, B, (0, np.inf), "bvls").x,
    ),
    "deviations": (
        lambda A: CompositeProx(pp.L1(g=B), A),
        linprog(
            np.r_[np.zeros(5), np.ones(100)],
            A_eq=np.c_[G, np.eye(50), -np.eye(50)],
            b_eq=B,
            bounds=[(None, None)] * 5 + [(0, None)] * 100,
        ).x[:5],
    ),
}


@pytest.mark.parametrize("given_as", [np.asarray, sp.csr_array, opaque])
@pytest.mark.parametrize(
    "units",
    [[1, 1e-10, 1, 1, 1], [1, 1e8, 1, 1, 1], [1, 100, 1, 1, 1], [1e12, 1e-12, 3, 1e-7, 1e5]],
)
@pytest.mark.parametrize("name", FITS)
def test_scaled_columns_scale_the_minimiser(name, units, given_as):
    make, expected = FITS[name]
    result = make(given_as(G * units)).minimize()
    assert result.converged
    assert result.niter < 100
    assert_allclose(result.x * units, expected, rtol=1e-6, atol=1e-9)


def test_duals_callbacks_and_starts_are_in_the_units_of_the_user():
    units, rows, seen = np.array([1e9, 1, 1e-9, 1, 1]), np.geomspace(1e-9, 1e9, 50), []
    A = rows[:, None] * G * units
    terms = [pp.L2(b=rows * B, sigma=1 / rows**2), pp.Box(0.0)]
    P = CompositeProx(terms, [A, pylops.Identity(5)])
    assert "are scaled" in P.explain()
    result = P.minimize(1 / units, callback=seen.append)
    assert_allclose(result.x * units, FITS["positive"][1], atol=1e-9)
    assert_array_equal(seen[-1], result.x)
    of_misfit, of_bounds = np.split(result.dual, [50])
    assert_allclose(of_misfit * rows, G @ (units * result.x) - B, atol=1e-7)
    assert_allclose((A.T @ of_misfit + of_bounds) / units, 0, atol=1e-6)


@pytest.mark.parametrize("last", ["large", "time stamps"])
def test_one_large_column_beside_bounds(last):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 10))
    y = X.sum(axis=1) + 0.1 * rng.standard_normal(200)
    X[:, 9] = 1e9 * X[:, 9] if last == "large" else 1.7e9 + 3600 * np.arange(200)
    lengths = norm(X, axis=0)
    expected = np.linalg.lstsq(X / lengths, y)[0] / lengths
    assert_allclose(SumCompositeProx(pp.Box(-5, 5), pp.L2(b=y), X).minimize().x, expected, 1e-6)


@pytest.mark.parametrize("g", [pp.Box(0.0), pp.Box(-np.inf)])
@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1e5, 1e12])
def test_a_large_matrix_free_operator_with_columns_in_other_units(unit, g, rng):
    truth = rng.standard_normal(4000)
    units = np.where(np.arange(truth.size) % 40, 1.0, unit)
    A = pylops.FunctionOperator(
        lambda x: dct(units * x, norm="ortho"), lambda v: units * idct(v, norm="ortho"), truth.size
    )
    result = SumCompositeProx(g, pp.L2(b=dct(truth, norm="ortho")), A).minimize()
    expected = g.prox(truth, 1.0)
    assert result.method == "primal_dual"
    assert norm(units * result.x - expected) < 1e-3 * norm(expected)
    assert norm(result.x - expected / units) < 1e-3 * norm(expected / units)


def test_rows_in_other_units_beside_a_periodic_blur(rng):
    # The answer is made first, and then data for which it meets the conditions of optimality.
    size = 4096
    spectrum = 0.2 + np.cos(np.pi * np.fft.rfftfreq(size)) ** 2

    def filtered(x, power=1):
        return np.fft.irfft(spectrum**power * np.fft.rfft(x))

    rows = rng.standard_normal((20, size)) / 64
    expected = rng.standard_normal(size)
    signs = np.sign(expected)
    data = filtered(expected) + filtered(rows.T @ rng.uniform(1, 2, 20) + 0.01 * signs, -1)
    scaled = 10 ** rng.uniform(-5, 5, (20, 1)) * rows
    blur = pylops.FunctionOperator(filtered, filtered, size, size)
    limits = CompositeProx(pp.Box(upper=scaled @ expected), scaled)
    result = (limits + pp.L2(blur, data) + pp.L1(0.01)).minimize(niter=500)
    assert result.converged
    assert norm(result.x - expected) <= 1e-3 * norm(expected)


def test_the_noise_of_an_fft_is_not_taken_for_a_weak_column(rng):
    blur = pylops.signalprocessing.Convolve1D(3000, np.hanning(41), offset=20, method="fft")
    A = pylops.Restriction(3000, np.arange(0, 2000, 50)) @ opaque(blur)
    result = CompositeProx(pp.L2(b=(data := rng.random(40))), A).minimize()
    assert_allclose(A @ result.x, data, atol=1e-3)
    assert np.ptp(result.x[2100:]) < 1e-9


@pytest.mark.parametrize("g", slow_but([pp.Box(lower=0), pp.EuclideanBall(0.0, 1e3)], 0))
def test_a_gap_in_the_spectrum_is_finished_exactly(g):
    gains = np.r_[np.geomspace(1, 0.05, 475), np.full(25, 1e-4)]
    # The transform comes first too, so that no single column is weak.
    A = pylops.FunctionOperator(
        lambda x: dct(gains * dct(x, norm="ortho"), norm="ortho"),
        lambda v: idct(gains * idct(v, norm="ortho"), norm="ortho"),
        500,
    )
    truth = np.random.default_rng(0).random(500) + 0.1
    result = SumCompositeProx(g, pp.L2(b=A @ truth), A).minimize()
    assert (result.converged, result.method) == (True, "newton")
    assert_allclose(result.x, truth, atol=1e-6)


def test_weak_columns_with_bounds_that_hold():
    gains = np.r_[np.geomspace(1, 0.05, 475), np.full(25, 1e-4)]
    A = pylops.FunctionOperator(
        lambda x: dct(gains * x, norm="ortho"), lambda v: gains * idct(v, norm="ortho"), 500
    )
    truth = np.random.default_rng(0).standard_normal(500)
    result = SumCompositeProx(pp.Box(lower=0), pp.L2(b=A @ truth), A).minimize()
    assert_allclose(result.x, np.maximum(truth, 0), atol=1e-6)


@pytest.mark.parametrize("columns", slow_but([30, 300], 0))
def test_equations_that_just_miss_each_other_are_infeasible(columns):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2 * columns, columns))
    data = A @ rng.standard_normal(columns) + 1e-5 * rng.standard_normal(len(A))
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        assert SumCompositeProx(pp.L1(), pp.Box(data, data), opaque(A)).minimize().niter < 2000


LOSSES = {
    "L1": lambda y: pp.L1(g=y),
    "Huber": lambda y: pp.Huber(0.05).precomposition(1.0, -y),
    "Quantile": lambda y: Quantile(y, 0.4, 2.0),
    "a stack": lambda y: pp.VStack([pp.L1(g=y[:2]), pp.L1(g=y[2:])], nn=[2, y.size - 2]),
}


@pytest.mark.parametrize("wild", [1e4, 1e20, 9.97e36])
def test_a_fill_value_in_a_monotone_fit(wild):
    rising = CompositeProx(pp.Box(lower=0), difference(8))
    y = np.array([1, 2, wild, 4, 5, 6, 7, 8])
    x = SumCompositeProx(rising, pp.L1(g=y)).minimize().x
    assert_allclose(x[[0, 1, 5, 6, 7]], [1, 2, 6, 7, 8], atol=1e-6)
    assert np.diff(x).min() > -1e-9
    assert 4 - 1e-6 < x[2] < 5 + 1e-6


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("side", slow_but([12, 48], 0))
def test_the_size_of_a_wild_value_changes_neither_the_answer_nor_the_effort(side, loss):
    rng = np.random.default_rng(0)
    y = np.kron(rng.random((4, 4)), np.ones((side // 4,) * 2)).ravel()
    y += 0.1 * rng.standard_normal(y.size)

    def solved(wild):
        y[[4 * side + 4, 7 * side + 9]] = wild, -wild
        P = SumCompositeProx(TotalVariation((side, side), 0.83), LOSSES[loss](y.copy()))
        return P.minimize()

    tame = solved(5.0)
    for wild in (65535.0, 1e15, 9.97e36):
        result = solved(wild)
        assert norm(result.x - tame.x) < 2e-3 * norm(tame.x - tame.x.mean())
        assert result.niter <= 2 * tame.niter + 10


@pytest.mark.slow
def test_nearly_dependent_rows_give_the_right_answer_or_a_warning():
    rng = np.random.default_rng(0)
    t = 100 * np.sort(rng.random(3000))
    y = np.sin(t / 5) + 0.1 * rng.standard_t(2, t.size)
    # With each divided difference as a further unknown, the problem is well conditioned.
    x, slopes, bends = (cp.Variable(t.size - k) for k in range(3))
    ties = [cp.diff(x) == cp.multiply(np.diff(t), slopes)]
    ties += [cp.diff(slopes) == cp.multiply((t[2:] - t[:-2]) / 2, bends)]
    value = 5 * cp.norm1(cp.diff(bends)) + cp.sum(cp.huber(x - y, 0.3)) / 0.6
    cp.Problem(cp.Minimize(value), ties).solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_feas=1e-11)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        P = SumCompositeProx(TrendFilter(t, 5.0, order=3), pp.Huber(0.3).precomposition(1.0, -y))
        result = P.minimize()
    assert bool(caught) != result.converged
    assert caught or norm(result.x - x.value) < 1e-3 * norm(x.value - x.value.mean())


@pytest.mark.parametrize("wild", [1e12, 1e20, 9.97e36])
def test_a_term_whose_data_are_all_one_fill_value(wild, rng):
    frames = [*rng.random((4, 20)), np.full(20, wild)]
    result = CompositeProx([pp.L1(g=frame) for frame in frames], [np.eye(20)] * 5).minimize()
    assert_allclose(result.x, np.median(frames, axis=0), atol=1e-8)


@pytest.mark.parametrize("gains", ["equal", "distinct"])
@pytest.mark.parametrize("wild", [1e12, 1e20, 9.97e36])
def test_a_majority_of_wild_values_with_unequal_weights(wild, gains, rng):
    weights = 1 + rng.random(50)
    y = np.r_[wild * (1 + rng.random(30) * (gains == "distinct")), B[30:]]
    costs = np.r_[np.zeros(5), 0.1 * weights, 0.9 * weights]
    bounds = [(None, None)] * 5 + [(0, None)] * 100
    equations = {"A_eq": np.c_[G, np.eye(50), -np.eye(50)], "b_eq": np.minimum(y, 1e3)}
    expected = linprog(costs, **equations, bounds=bounds).x[:5]
    assert_allclose(CompositeProx(Quantile(y, 0.1, weights), G).minimize().x, expected, atol=1e-7)


def test_a_fit_of_zero_is_no_reason_to_go_on_for_ever():
    result = SumCompositeProx(pp.Euclidean(1e3), pp.L1(g=B), G).minimize()
    assert_allclose(result.x, 0, atol=1e-12)
    assert result.niter < 200


def in_single_precision(forward, adjoint, *shape):
    products = (lambda x, f=f: f(x.astype("f4")).astype("f4") for f in (forward, adjoint))
    return pylops.FunctionOperator(*products, *shape, dtype="f4")


@pytest.mark.parametrize("unit", [1e-3, 1e-5, 1e-10])
@pytest.mark.parametrize("size", [5, 4000])
def test_a_weak_column_of_an_operator_in_single_precision(size, unit, rng):
    truth, units = rng.standard_normal(size), np.where(np.arange(size) == 1, unit, 1).astype("f4")
    A = in_single_precision(
        lambda x: dct(units * x, norm="ortho"), lambda v: units * idct(v, norm="ortho"), size
    )
    result = CompositeProx(pp.L2(b=dct(truth, norm="ortho")), A).minimize()
    assert norm(result.x - truth / units) < 1e-3 * norm(truth / units)


def test_a_gap_that_single_precision_cannot_resolve_is_reported(rng):
    gains = np.r_[np.geomspace(1, 0.05, 90), np.full(10, 1e-6)].astype("f4")
    A = in_single_precision(
        lambda x: gains * dct(x, norm="ortho"), lambda v: idct(gains * v, norm="ortho"), 100
    )
    mixed = in_single_precision(partial(dct, norm="ortho"), partial(idct, norm="ortho"), 100) @ A
    with pytest.warns(ConvergenceWarning):
        CompositeProx(pp.L2(b=(mixed @ rng.random(100)).astype(float)), mixed).minimize()


def test_ctrl_c_between_two_solves_leaves_the_last_iterate():
    seen = []
    A = np.c_[G, np.eye(50)[:, 3]]

    def forward(x):
        if seen:
            raise KeyboardInterrupt
        return A @ x

    misfit = pp.L1(g=np.where(np.arange(50) == 3, 1e8, B))
    P = CompositeProx(misfit, pylops.FunctionOperator(forward, A.T.dot, *A.shape))
    with pytest.raises(KeyboardInterrupt):
        P.minimize(callback=seen.append)
    assert (P.result.status, P.result.converged) == ("interrupted", False)
    assert_array_equal(P.result.x, seen[-1])


def test_most_of_the_data_may_be_a_fill_value():
    y = np.where(np.arange(60) % 3, 9.97e36, np.linspace(1, 2, 60))
    x = SumCompositeProx(TrendFilter(60, 100.0), Quantile(y, 0.05)).minimize().x
    assert_allclose(x, np.linspace(1, 2, 60), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"rtol": 0, "niter": 500}])
@pytest.mark.parametrize("peak", [50.0, 1e6])
def test_a_large_value_that_the_fit_follows_is_kept(peak, options):
    y = np.cos(np.arange(40.0))
    y[10:15] = peak
    y[30] = 1e30
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if options else "error", ConvergenceWarning)
        x = SumCompositeProx(TotalVariation(40, 0.8), pp.L1(g=y)).minimize(**options).x
    assert_allclose(x[10:15], peak, rtol=1e-6)
    assert abs(x[20:]).max() < 1.01


def test_a_cap_that_ends_the_solve_for_moved_values_is_reported():
    y = np.cos(np.arange(40.0))
    y[10:15] = 1e6
    P = SumCompositeProx(TotalVariation(40, 0.8), pp.L1(g=y), warm=False)
    for cap in range(1, P.minimize().niter):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = P.minimize(niter=cap)
        assert bool(caught) != result.converged
        assert not result.converged or abs(result.x[12] - 1e6) < 1


@pytest.mark.parametrize("wild", [1e3, 1e20])
def test_a_complex_wild_value_pulls_in_its_own_direction(wild):
    y = np.array([0, 1, 1j, 1 + 1j, 0.4 + 0.3j, wild * np.exp(0.7j)])
    x = CompositeProx(pp.L1(g=y), np.ones((6, 1), complex)).minimize().x
    assert abs(np.sign(x - y).sum()) < 1e-6


def test_a_wild_value_beside_a_ridge():
    data = B.copy()
    data[3] = 1e3
    expected = SumCompositeProx(pp.L2(), pp.L1(g=data), G).minimize()
    data[3] = 1e38
    result = SumCompositeProx(pp.L2(), pp.L1(g=data), G).minimize()
    assert norm(result.x - expected.x) <= result.error_bound + expected.error_bound < 1e-4
    assert_allclose(G.T @ result.dual + result.x, 0, atol=1e-6)

"""Sums and multiples, against the constructors and against CVXPY."""

import copy
import pickle
from decimal import Decimal
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import difference, needs_numba, photograph

from pyproximal_composite import (
    CompositeProx,
    ConvergenceWarning,
    LinearMonotone,
    Poisson,
    Quantile,
    SumCompositeProx,
    TotalVariation,
    TrendFilter,
)

STEP = np.array([0.0, 0, 3, 3])
WEIGHTS = [
    2,
    2.0,
    np.float32(2),
    np.int64(2),
    np.array(2),
    np.array([2.0]),
    Fraction(2),
    Decimal(2),
]


@pytest.mark.parametrize("weight", WEIGHTS, ids=repr)
def test_a_weight_may_be_any_number_on_either_side(weight):
    tv = TotalVariation(4)
    for multiple in (weight * tv, tv * weight, tv.postcomposition(weight), 4 * tv / 2):
        assert multiple(STEP) == 6
        assert_allclose(multiple.prox(STEP, 1.0), [1, 1, 2, 2])
        assert_allclose(multiple.proxdual(STEP, 1.0), [-1, -1, 1, 1])
        assert_allclose((multiple + pp.L2(b=STEP)).minimize().x, [1, 1, 2, 2], atol=1e-9)


def test_a_long_sum_agrees_with_cvxpy(rng):
    A, d, v = rng.standard_normal((20, 12)), rng.standard_normal(20), rng.standard_normal(12)
    counts = rng.poisson(3, 12)
    total = sum([0.3 * TotalVariation(12, upper=2), TrendFilter(12) * 0.2, 0.1 * Poisson(counts)])
    total = total + pp.L2(pylops.MatrixMult(A), d) + 0.5 * pp.L1() - v
    x = cp.Variable(12)
    priors = 0.3 * cp.tv(x) + 0.2 * cp.norm1(cp.diff(x, 2)) + 0.5 * cp.norm1(x) - v @ x
    misfits = 0.1 * cp.sum(cp.kl_div(counts, x)) + cp.sum_squares(A @ x - d) / 2
    least = cp.Problem(cp.Minimize(2 * (priors + misfits)), [x <= 2]).solve("SCS", eps=1e-10)
    result = (2 * total).minimize()
    assert_allclose(result.x, x.value, atol=1e-6)
    assert (2 * total)(result.x) == pytest.approx(least, rel=1e-6)


def test_a_sum_of_many_terms_stays_flat(rng):
    values = rng.standard_normal((151, 3))
    total = Quantile(values[0])
    for row in values[1:]:
        total += Quantile(row)
    assert_allclose(total.minimize().x, np.median(values, axis=0), atol=1e-7)


@needs_numba
def test_a_sum_takes_the_same_steps_as_the_constructor():
    y = photograph(64)
    blur = pylops.Smoothing2D((5, 5), y.shape)
    data = blur @ y.ravel()
    stated = SumCompositeProx(TotalVariation(y.shape, 0.002, lower=0), pp.L2(b=data), blur)
    summed = 0.002 * TotalVariation(y.shape, lower=0) + pp.L2(blur, data)
    assert_array_equal(summed.minimize().x, stated.minimize().x)
    denoised = (0.1 * TotalVariation(y.shape) + pp.L2(b=y)).minimize()
    assert denoised.error_bound < 1e-3 * np.linalg.norm(y - y.mean())


@needs_numba
def test_any_term_of_a_sum_may_be_g(rng):
    y, D = rng.standard_normal(5000), difference(5000)
    expected = SumCompositeProx(pp.L1(0.3), pp.L1(), D).solve(y, 1.0)
    result = (CompositeProx(pp.L1(), D) + pp.L1(0.3)).solve(y, 1.0)
    assert (result.method, result.error_bound) == (expected.method, expected.error_bound)
    assert_array_equal(result.x, expected.x)


def test_a_multiple_shares_its_functions_options_state_and_changes(rng):
    y = rng.standard_normal(40)
    P = CompositeProx(pp.L1(), difference(40), method="km", rtol=1e-6)
    multiple = 0.5 * P
    cold = multiple.solve(y, 1.0)
    assert cold is P.result is multiple.result
    assert cold.method == "km"
    assert P.solve(y, 0.5).niter < cold.niter / 5
    multiple.reset()
    multiple.niter = 3
    with pytest.warns(ConvergenceWarning) as caught:
        multiple.prox(y, 1.0)
    assert (P.result.niter, caught[0].filename) == (3, __file__)
    P.f, P.niter, multiple.sigma = pp.L1(1e-3), None, 2.0
    assert_allclose(multiple.prox(y, 1.0), TotalVariation(40, 2e-3).prox(y, 1.0), atol=1e-6)


def test_a_sum_has_default_options_and_sees_changes():
    tv = TotalVariation(4, niter=1, method="km")
    total = tv + pp.L2(b=STEP)
    assert_allclose(total.minimize().x, [0.5, 0.5, 2.5, 2.5])
    tv.sigma = 2.0
    assert_allclose(total.minimize().x, [1, 1, 2, 2])
    assert (total.niter, total.method, tv.result) == (None, "auto", None)


def test_an_array_is_a_linear_term():
    v = np.array([1.0, 0, 0, -1])
    P = CompositeProx(pp.L2(), np.eye(4), rtol=1e-9)
    for tilted in (P + v, v + P, P - (-v), P.affine_addition(v)):
        assert tilted(STEP) == 6
        assert_allclose(tilted.grad(STEP), STEP + v)
        assert_allclose(tilted.prox(STEP, 1.0), (STEP - v) / 2, atol=1e-8)
        assert_allclose(tilted.proxdual(STEP, 1.0), (STEP + v) / 2, atol=1e-8)
        assert_allclose(tilted.jacobian(STEP, 1.0) @ v, v / 2, atol=1e-6)
        assert_allclose(tilted.minimize().x, -v, atol=1e-8)
        assert_allclose(P.result.x, -v, atol=1e-8)
        # The term also pulls where y is missing.
        gappy = np.ma.masked_array(STEP, [1, 0, 0, 0])
        assert_allclose(tilted.prox(gappy, 1.0), [-1, 0, 1.5, 2], atol=1e-7)


def test_a_linear_term_broadcasts_against_the_input():
    tilted = CompositeProx(pp.L2(), np.eye(4)) + np.array([1.0, -1])
    y = STEP.reshape(2, 2)
    for tau in (1.0, np.ones((2, 2))):
        assert_allclose(tilted.prox(y, tau), (y - [1, -1]) / 2, atol=1e-6)


def test_a_constraint_stays_one():
    box = CompositeProx(pp.Box(0, 1), np.eye(4))
    assert ((2 * box)(STEP / 3), (2 * box)(STEP), (box + STEP)(STEP)) == (True, False, False)
    assert (box + STEP)(STEP / 3) == 6


def test_plain_functions_and_operators_have_all_the_methods():
    counts = np.array([1.0, 6])
    assert_allclose((3 * Poisson(counts)).minimize().x, counts, atol=1e-6)
    assert_allclose((2 * Poisson(counts)).solve(counts, 1.0).x, counts, atol=1e-6)
    assert_allclose((Poisson(counts) + np.ones(2)).minimize().x, counts / 2, atol=1e-6)
    rotation = LinearMonotone(np.array([[0.0, 1], [-1, 0]]))
    assert_allclose((2 * rotation + pp.L2(b=np.array([5.0, 0]))).minimize().x, [1, 2], atol=1e-6)


def test_derivatives_and_the_step_of_a_multiple(rng):
    y = np.repeat([0.0, 1], 50) + 0.1 * rng.standard_normal(100)
    tv = TotalVariation(100)
    assert (4 * tv).choose_tau(y) == tv.choose_tau(y) / 4
    assert_allclose((4 * tv).jacobian(y, 0.1) @ y, tv.jacobian(y, 0.4) @ y)
    assert (4 * tv).explain(y, 0.1) == tv.explain(y, 0.4)


def test_zero_times_a_penalty_is_no_penalty():
    assert_allclose((0 * TotalVariation(4) + pp.L2(b=STEP)).minimize().x, STEP, atol=1e-12)
    assert_allclose((0.0 * TotalVariation(4)).prox(STEP, 1.0), STEP, atol=1e-12)


def test_expressions_can_be_copied_and_shown():
    total = 2 * (TotalVariation(4) + STEP / 3) + pp.L2(b=STEP)
    expected = total.minimize().x
    for twin in (copy.deepcopy(total), pickle.loads(pickle.dumps(total))):
        assert_allclose(twin.minimize().x, expected)
    assert repr(total.g) == "2 * (TotalVariation(dims=4, sigma=1.0) + <ndarray of shape (4,)>)"


def test_a_product_of_functions_is_still_a_chain():
    tv = TotalVariation(4)
    assert_allclose((pp.L1() * tv).prox(STEP, 1.0), [0, 0, 1.5, 1.5])
    assert_allclose((tv * pp.L1()).prox(STEP, 1.0), [0.5, 0.5, 1.5, 1.5])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda P: -1 * P, ValueError, "weight of a multiple must be non-negative"),
        (lambda P: P * np.nan, ValueError, "weight of a multiple must be non-negative and finite"),
        (lambda P: 1j * P, TypeError, "must be a real number"),
        (lambda P: np.ones(4) * P, TypeError, r"real number, got ndarray of shape \(4,\)"),
        (lambda P: P - pp.L1(), ValueError, "not convex"),
        (lambda P: P + pp.L0(), ValueError, "not convex"),
        (lambda P: P + pp.L1() + pp.L0(), ValueError, "not convex"),
        (lambda P: P + 1.0, TypeError, "only a function, or an array"),
        (lambda P: P + difference(4), TypeError, "only a function, or an array"),
        (lambda P: P + pp.L1, TypeError, "the class L1 itself"),
        (lambda P: P + np.ones(5), ValueError, r"shape \(5,\), but the function takes \(4,\)"),
        (lambda P: P + TotalVariation(5), ValueError, "unlike sizes.* 4 entries.* other 5"),
        (lambda P: 2 * P + pp.L2(b=np.ones(3)), ValueError, "unlike sizes"),
        (lambda P: P + pp.L1() + pp.L2(difference(8), np.ones(8)), ValueError, "unlike sizes"),
    ],
)
def test_bad_expressions(build, error, message):
    with pytest.raises(error, match=message):
        build(TotalVariation(4))


def test_hasgrad_of_a_multiple_follows_its_function():
    P = CompositeProx(pp.L1(), np.eye(2))
    multiple = 2.0 * P
    assert not multiple.hasgrad
    P.f = pp.L2()
    assert multiple.hasgrad

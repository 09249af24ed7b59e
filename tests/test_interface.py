"""PyProximal's interface, the options, and the errors for bad input."""

import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import EXAMPLE_C, EXAMPLE_Y, cvx_prox, difference, gradient, norm, opaque, photograph

from pyproximal_composite import CompositeProx, ConvergenceWarning, SumCompositeProx

Y = np.array([0.0, 0, 3, 3])
X = np.array([0.5, 0.5, 2.5, 2.5])


def tv(**options):
    return CompositeProx(pp.L1(), difference(4), **options)


@pytest.mark.parametrize(
    "tau", [1, 1.0, np.float32(1), np.int64(1), np.array(1.0), np.ones(1), [1], np.ones(4)]
)
def test_every_form_of_tau(tau):
    assert_allclose(tv().prox(Y, tau=tau), X)


@pytest.mark.parametrize(
    "tau", [0, -1.0, np.nan, np.inf, 1j, np.ones(3), np.array([1, 1, 0, 1]), None, "1"]
)
def test_bad_tau(tau):
    with pytest.raises((TypeError, ValueError), match="tau"):
        tv().prox(Y, tau)


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.zeros(5), "shape"),
        (np.zeros((3, 2)), "shape"),
        (np.full(6, np.inf), "not finite"),
        (np.full(6, 1e200), "too large"),
        (np.array(list("abcdef")), "numbers"),
        (np.ma.zeros(6), "masked"),
        ({}, "NumPy, CuPy or JAX"),
    ],
)
def test_bad_y(y, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        CompositeProx(pp.L21(2), gradient((2, 3))).prox(y, 1.0)


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": -1},
        {"atol": np.nan},
        {"niter": 0},
        {"niter": 2.5},
        {"method": "fastest"},
        {"mu": 0.1},
        {"alpha": 1.5, "method": "km"},
        {"norm": -1.0},
        {"b": np.ones(3)},
        {"b": np.nan},
        {"warm": "yes"},
        {"callback": 3},
        {"tolerance": 1e-3},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        tv(**options)


@pytest.mark.parametrize(
    ("f", "C", "cause"),
    [
        (pp.L1, np.eye(2), "instance"),
        (np.eye(2), pp.L1(), "linear operator"),
        (pp.L1(), np.ones(3), "2-D"),
        ([pp.L1()], np.eye(2), "list"),
        (pp.L1(), [np.eye(2)], "list"),
        ([pp.L1()] * 2, [np.eye(2)], "lengths"),
        ([pp.L1()] * 2, [np.eye(2), np.eye(3)], "column"),
        ([], [], "empty"),
        (pp.L21(3), np.eye(4), "ndim"),
        (pp.L1(np.ones(3)), np.eye(4), "sigma"),
        (pp.L1(-1.0), np.eye(4), "not convex"),
        (pp.Box(1.0, 0.0), np.eye(4), "empty"),
    ],
)
def test_bad_terms(f, C, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        CompositeProx(f, C)


@pytest.mark.parametrize("method", ["direct", "fused", "closed_form", "newton"])
def test_a_forced_method_says_what_it_needs(method):
    with pytest.raises(ValueError, match=f"{method}.* needs"):
        CompositeProx(pp.Euclidean(), EXAMPLE_C, method=method).prox(EXAMPLE_Y, 1.0)


def test_bad_input_changes_nothing():
    f = pp.L1(lambda k: 1.0)
    P = CompositeProx(f, difference(4), method="accelerated")
    first = P.solve(Y, 1.0)
    with pytest.raises(ValueError, match="not finite"):
        P.prox(Y * np.nan, 1.0)
    assert P.result is first
    assert f.count == 1
    assert P.solve(Y, 1.0).niter < first.niter


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "g", "c8", "c16"])
def test_shape_and_dtype_are_kept(dtype, rng):
    y = np.asfortranarray(rng.standard_normal((5, 6))).astype(dtype)
    P = CompositeProx(pp.L21(2, 0.3), gradient((5, 6)))
    x = P.prox(y, np.float64(1))
    assert (x.shape, x.dtype) == (y.shape, y.dtype)
    assert P.proxdual(y, 1.0).dtype == P.grad(y).dtype == y.dtype
    assert_allclose(x.ravel(), P.prox(y.real.ravel().astype(float), 1.0), atol=2e-3)


def test_proxdual_is_the_prox_of_the_conjugate(rng):
    C, y = rng.standard_normal((3, 5)), 3 * rng.standard_normal(5)
    # The conjugate is the indicator of {C'v : |v| <= 1}.
    v = cp.Variable(3)
    expected = cvx_prox(lambda x: [x == C.T @ v, cp.abs(v) <= 1], y)
    P = CompositeProx(pp.L1(), C)
    assert_allclose(P.proxdual(y, 0.3), expected, atol=1e-7)
    assert_allclose(P.H.prox(y, 0.3), expected, atol=1e-7)


def test_proxdual_does_not_cancel_in_single_precision():
    P = CompositeProx(pp.L1(1e-3), np.eye(1))
    assert_allclose(P.proxdual(np.float32([10000.5]), 1.0), 1e-3, rtol=1e-6)


def test_grad(rng):
    assert not tv().hasgrad
    assert_allclose(tv().grad(Y), Y - X)
    C, b, x = rng.standard_normal((3, 4)), rng.standard_normal(3), rng.standard_normal(4)
    smooth = SumCompositeProx(pp.Huber(0.5), pp.L2(sigma=2.0), C, b=b)
    assert smooth.hasgrad
    assert_allclose(smooth.grad(x), np.clip(x / 0.5, -1, 1) + 2 * C.T @ (C @ x + b))


def test_algebra(rng):
    v = rng.standard_normal(4)
    assert isinstance(tv(), pp.ProxOperator)
    assert_allclose((tv() + v).prox(Y + v, 1.0), X)
    assert_allclose(tv().precomposition(-1.0, 2.0).prox(Y, 1.0), X)
    assert (2.0 * tv())(Y) == 6


def test_value_follows_the_rules_of_sum():
    D, box = difference(4), pp.Box(0, 3)
    assert SumCompositeProx(box, pp.L1(2.0), D, b=1.0)(Y) == 14
    assert SumCompositeProx(box, pp.L1(), D)(Y + 1) is False
    assert SumCompositeProx(box, box, D)(Y) is True
    assert SumCompositeProx(box, box, D)(Y[::-1]) is False
    assert CompositeProx(2.0 * box + np.ones(4), D)(Y) == 3
    assert CompositeProx(2.0 * box, D)(2 * Y) is False
    assert CompositeProx(pp.VStack([box, pp.L1()], nn=[2, 2]), pylops.Identity(4))(Y) == 6
    assert CompositeProx(pp.L1().H, D)(Y / 4) is True
    assert CompositeProx(pp.L1().H, D)(Y) is False
    assert CompositeProx(box.H, D)(Y) == pytest.approx(9)


@pytest.mark.parametrize("rtol", [None, 1e-1])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("f", [pp.Box(upper=0.0), pp.EuclideanBall(0.0, 1.0), pp.Simplex(6, 1.0)])
def test_value_accepts_its_own_output(f, dtype, rtol, rng):
    P = CompositeProx(f, rng.standard_normal((6, 9)), rtol=rtol)
    for _ in range(5):
        y = 5 * rng.standard_normal(9).astype(dtype)
        assert P(P.prox(y, 1.0)) is True
        assert P(100 + y) is False


def test_the_cap_warns_and_a_fixed_budget_does_not():
    y = photograph(32)
    arguments = pp.L21(2, 0.1), gradient(y.shape)
    capped = CompositeProx(*arguments, niter=3, warm=False)
    assert capped.solve(y, 1.0).status == "max_iterations"
    for _ in range(5):
        with pytest.warns(ConvergenceWarning, match="Raise niter"):
            capped.prox(y, 1.0)
    with pytest.warns(ConvergenceWarning):
        capped.proxdual(y, 1.0)
    fixed = CompositeProx(*arguments, rtol=0, niter=37)
    fixed.prox(y, 1.0)
    assert (fixed.result.status, fixed.result.niter, fixed.result.converged) == (
        "fixed_budget",
        37,
        False,
    )


def test_a_thousand_misses_print_one_warning(rng):
    y = rng.standard_normal(36)
    P = CompositeProx(pp.L21(2, 0.5), gradient((6, 6)), niter=1, warm=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        pp.optimization.primal.ProximalGradient(pp.L2(b=y), P, y, tau=0.5, niter=1000)
    assert [w.category for w in caught] == [ConvergenceWarning]


def test_km_takes_the_papers_parameters():
    asked = []
    P = CompositeProx(
        pp.L1(),
        EXAMPLE_C,
        method="km",
        mu=1e-3,
        alpha=lambda k: asked.append(k) or 0.5,
        rtol=0,
        niter=4,
    )
    v = np.zeros(5)
    for _ in range(4):
        image = np.clip(v + 1e-3 * EXAMPLE_C @ (EXAMPLE_Y - EXAMPLE_C.T @ v), -1, 1)
        v = (v + image) / 2
    assert_allclose(P.solve(EXAMPLE_Y, 1.0).dual, image)
    assert asked == [0, 1, 2, 3]


def test_divergence_is_reported():
    P = CompositeProx(pp.L2(sigma=1e6), EXAMPLE_C, method="km", mu=10.0)
    with pytest.warns(ConvergenceWarning, match="diverged"):
        P.prox(EXAMPLE_Y, 1.0)
    assert P.result.error_bound is None


@pytest.mark.parametrize("given", [1e-3, 0.7, 1.0, 50.0])
def test_a_wrong_norm_costs_time_only(given, rng):
    C, y = rng.standard_normal((30, 20)), rng.standard_normal(20)
    C /= norm(C, 2)
    P = CompositeProx(pp.L21(2), C, norm=given, rtol=1e-4)
    assert norm(P.prox(y, 1.0) - CompositeProx(pp.L21(2), C).prox(y, 1.0)) < 1e-3


def test_the_norm_is_found_once_and_c_is_never_made_dense():
    y = photograph(32)
    C = opaque(gradient(y.shape))
    P = CompositeProx(pp.L21(2, 0.1), C, rtol=0, niter=4)
    P.prox(y, 1.0)
    first = C.matvec_count
    P.prox(y, 2.0)
    assert first < 40
    assert C.matvec_count - first == 5


def test_callback_and_show(capsys):
    seen = []
    y = photograph(16)
    P = CompositeProx(pp.L21(2, 0.1), gradient(y.shape), rtol=0.05, callback=seen.append, show=True)
    x = P.prox(y, 1.0)
    assert len(seen) == P.result.niter
    assert_array_equal(seen[-1], x)
    assert norm(seen[0] - x) > norm(seen[-2] - x) > 0
    assert "converged after" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_warm_start_survives_a_change_of_tau_and_reset_forgets_it(method):
    y = photograph(64)
    P = CompositeProx(pp.L21(2, 0.1), gradient(y.shape), rtol=1e-2, method=method)
    cold = P.solve(y, 1.0)
    assert P.solve(y, 1.001).niter < cold.niter / 2
    P.reset()
    assert P.result is None
    assert_array_equal(P.prox(y, 1.0), cold.x)


def test_parameters_are_read_afresh(rng):
    f, A = pp.L1(), np.diff(np.eye(4), axis=0)
    for C in (difference(4), A):
        f.sigma = 1.0
        P = CompositeProx(f, C)
        P.prox(Y, 1.0)
        f.sigma = 2.0
        assert_allclose(P.prox(Y, 1.0), [1, 1, 2, 2])
    A /= 4
    assert_allclose(P.prox(Y, 1.0), [0.25, 0.25, 2.75, 2.75])


def test_global_random_state_is_untouched():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    CompositeProx(pp.Euclidean(), opaque(EXAMPLE_C)).prox(EXAMPLE_Y, 1.0)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_importing_loads_neither_kernels_nor_mpi():
    code = (
        "import sys, pyproximal_composite, pyproximal_composite.paper;"
        "ours = [m for m in sys.modules if m.startswith('pyproximal_') and 'kernel' in m];"
        "print(ours + [m for m in sys.modules if m.startswith('mpi4py')])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_replaced_matrix_is_not_mistaken_for_the_old_one(rng):
    A, y = rng.standard_normal((8, 5)), rng.standard_normal(5)
    P = CompositeProx(pp.L21(2, 0.1), A)
    expected = P.prox(y, 1.0)
    P.C = A.copy()
    A *= 3
    assert_allclose(P.prox(y, 1.0), expected, atol=1e-6)


def test_a_matrix_free_operator_changed_in_place_loses_its_old_proof(rng):
    diagonal, y = np.ones(500), np.append(5, rng.standard_normal(499))
    C = pylops.FunctionOperator(diagonal.__mul__, diagonal.__mul__, 500, 500)
    P = CompositeProx(pp.Box(upper=0.0), C, rtol=1e-3, warm=False, niter=50)
    assert P.solve(y, 1.0).error_bound < 1e-10
    diagonal[0] = 1e-3
    result = P.solve(y, 1.0)
    assert not result.converged
    assert result.error_bound is None or result.error_bound >= norm(result.x - np.minimum(y, 0))


def test_transposed_parameters_are_refused():
    y, C, wrong = np.ones((4, 3)), difference((4, 3)), np.arange(1.0, 13).reshape(3, 4)
    for action in (
        lambda: CompositeProx(pp.L1(), C).prox(y, wrong),
        lambda: CompositeProx(pp.L1(), C, b=wrong),
        lambda: CompositeProx(2.0 * pp.L1(wrong), C),
        lambda: SumCompositeProx(pp.Box(0, wrong), pp.L1(), C),
    ):
        with pytest.raises(ValueError, match="another order"):
            action()
    assert_allclose(CompositeProx(pp.L1(wrong.T), C).prox(y, wrong.T), y)


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_a_fixed_budget_keeps_its_warm_start_under_a_heavy_weight(method):
    y = photograph(32)
    P = CompositeProx(pp.L21(2, 200.0), gradient(y.shape), method=method, rtol=0, niter=40)
    for _ in range(20):
        x = P.prox(y, 1.0)
    assert norm(x - y.mean()) < 1e-2 * norm(y - y.mean())

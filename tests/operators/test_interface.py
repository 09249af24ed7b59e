"""PyProximal's interface, the options, and the errors for bad input."""

import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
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
        (np.ma.masked_all(6), "masked"),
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
        {"b": np.ones(5)},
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
def test_shape_and_dtype_are_kept(dtype, rng, compiled_or_not):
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


def test_a_method_that_is_no_name_is_refused():
    with pytest.raises(TypeError, match="method must be one of"):
        CompositeProx(pp.L1(), np.eye(2), method=["km"])

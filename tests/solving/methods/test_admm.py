"""Heavy weights: the hand-over to ADMM, and its kernel against products and against CVXPY."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, gradient, l21, needs_numba, norm, photograph, slow_but

from pyproximal_composite import CompositeProx, SumCompositeProx, TotalVariation
from pyproximal_composite._solving.methods.primal_dual import method, preconditioner

DIMS = (7, 6)
OPERATORS = {
    "forward": gradient(DIMS, sampling=(1, 0.5)),
    "centred": pylops.Gradient(DIMS),
    "periodic": pylops.VStack([pylops.Roll(DIMS, k, -1) - pylops.Identity(DIMS) for k in (0, 1)]),
    "second": pylops.VStack([pylops.SecondDerivative(DIMS, k) for k in (0, 1)]),
}


@pytest.mark.parametrize(
    "compiled", [pytest.param(True, marks=[needs_numba, pytest.mark.slow]), False]
)
@pytest.mark.parametrize(("name", "bounded"), [*((k, False) for k in OPERATORS), ("forward", True)])
def test_the_bound_holds_converged_and_cut_short(name, bounded, compiled, rng, monkeypatch):
    if not compiled:
        monkeypatch.setattr(method, "has_numba", lambda: False)
    C, y, f = OPERATORS[name], rng.standard_normal(42), pp.L21(2, 0.6)
    tau = rng.uniform(0.5, 1, 42) if bounded else 1.0
    expected = cvx_prox(lambda x: [0.6 * l21(dense(C) @ x, 2), *[x >= 0.1] * bounded], y, tau)
    for options in ({"rtol": 0, "niter": 3}, {"rtol": 0, "niter": 30}, {"rtol": 1e-3}):
        P = CompositeProx(f, C, method="admm", **options)
        P = SumCompositeProx(pp.Box(0.1), f, C, method="admm", **options) if bounded else P
        result = P.solve(y, tau)
        assert norm(result.x - expected) <= result.error_bound + 1e-7
    assert result.converged


@pytest.mark.parametrize("name", ["forward", "centred", "periodic"])
def test_the_preconditioner_is_exact_for_differences(name, rng, monkeypatch, uncompiled):
    seen, solve = [], preconditioner.FFTPreconditioner.solve
    monkeypatch.setattr(preconditioner.fft, "next_fast_len", lambda n, real: n)
    monkeypatch.setattr(
        preconditioner.FFTPreconditioner, "solve", lambda *a: seen.append(a[0]) or solve(*a)
    )
    C = pylops.Gradient((8, 6)) if name == "centred" else OPERATORS[name]
    CompositeProx(pp.L21(2), C, method="admm", niter=1).solve(rng.random(C.shape[1]), 1.0)
    right = rng.standard_normal(C.shape[1])
    x = solve(seen[0], right.copy(), np.ones(1), 50.0)
    pull = C.rmatvec(C.matvec(x))
    assert_allclose((right - x) / norm(right - x), pull / norm(pull), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    slow_but([{}, {"periodic": True}, {"lower": 0.3, "upper": 1.0}, {"channel_axis": -1}], 0),
)
def test_every_weight_converges_soon(options):
    y = photograph(128)[:, :101]
    y = np.stack([y, y[::-1], 1 - y], axis=-1) if "channel_axis" in options else y
    P = TotalVariation(y.shape, niter=2500, **options)
    for P.sigma in (1e-3, 5.0, 1e3, 0.1):
        result = P.solve(y, 1.0)
        assert result.converged
        assert result.error_bound <= 1e-2 * norm(y - result.x)
        if P.sigma == 1e3:
            assert result.method == "admm"
            assert norm(result.x - y.mean(axis=(0, 1))) <= result.error_bound
    assert result.method != "admm"


@needs_numba
def test_single_precision_and_a_second_call():
    y = photograph(128).astype("f4")
    P = CompositeProx(pp.L21(2, 5.0), gradient(y.shape))
    cold, warm = P.solve(y, 1.0), P.solve(y, 1.0)
    assert (cold.status, cold.method, cold.x.dtype) == ("converged", "admm", y.dtype)
    assert warm.converged
    assert warm.niter < cold.niter


def test_a_preconditioner_that_is_too_light_is_corrected(rng, monkeypatch):
    solve = preconditioner.FFTPreconditioner.solve
    monkeypatch.setattr(
        preconditioner.FFTPreconditioner, "solve", lambda s, p, m, r: solve(s, p, m, r / 4)
    )
    y = rng.standard_normal(DIMS)
    x = CompositeProx(pp.L21(2, 50.0), gradient(DIMS), method="admm", niter=2000).prox(y, 1.0)
    assert_allclose(x, y.mean(), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("f", [pp.L2(sigma=100.0), pp.Huber(0.01)])
def test_smooth_functions_converge_too(f):
    y = photograph(64)
    assert CompositeProx(f, gradient(y.shape), method="admm", niter=400).solve(y, 1.0).converged


@pytest.mark.slow
def test_a_sweep_to_light_weights_returns_to_plain_steps():
    y = photograph(64)
    P = CompositeProx(pp.Huber(0.01), gradient(y.shape), niter=1500)
    assert all(P.solve(y, tau).converged for tau in np.geomspace(100, 0.1, 12))
    assert P.result.method != "admm"

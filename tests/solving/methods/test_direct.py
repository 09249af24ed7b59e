"""Exact one-dimensional TV, against its optimality conditions and the general path."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from oracles import difference, needs_numba, norm

from pyproximal_composite import CompositeProx, SumCompositeProx

pytestmark = needs_numba

SIGNALS = {
    "noise": lambda rng, n: rng.standard_normal(n),
    "walk": lambda rng, n: np.cumsum(rng.standard_normal(n)),
    "ties": lambda rng, n: rng.integers(0, 3, n) * 1.0,
    "parabola": lambda rng, n: np.linspace(0, 3, n) ** 2,
    "wave": lambda rng, n: 1e3 + np.sin(np.linspace(0, 20, n)),
}


@pytest.mark.parametrize("weight", [0.01, 1.0, 300.0, 1e18, "varying"])
@pytest.mark.parametrize("n", [2, 3, 1000, 100_000])
@pytest.mark.parametrize("signal", SIGNALS)
def test_optimality_conditions(signal, n, weight, rng):
    y = SIGNALS[signal](rng, n)
    if weight == "varying":
        weight = rng.choice([0, 0.5, 20, 1e18], n, p=[1e-3, 0.1, 0.8, 0.099])
    result = CompositeProx(pp.L1(weight), difference(n)).solve(y, 1.0)
    assert (result.method, result.niter, result.converged) == ("direct", 1, True)
    v, jumps, weight = result.dual, np.diff(result.x), np.broadcast_to(weight, n)
    assert np.all(np.abs(v) <= weight)
    assert np.all((jumps == 0) | (v[:-1] == weight[:-1] * np.sign(jumps)))
    defect = norm(result.x - y + difference(n).rmatvec(v))
    assert defect <= result.error_bound <= 1e-9 * norm(y) + 1e-300


@pytest.mark.parametrize("g", [None, pp.Box(-0.3, 0.5), pp.L1(0.2), pp.Huber(0.3)])
@pytest.mark.parametrize("kind", ["forward", "backward"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_agrees_with_the_general_path(axis, kind, g, rng):
    y = rng.standard_normal((5, 6, 7))
    f, C = pp.L1(rng.random(y.size)), -2 * pylops.FirstDerivative(y.shape, axis, 3.0, kind)
    direct, general = (
        (CompositeProx(f, C, method=m) if g is None else SumCompositeProx(g, f, C, method=m)).solve(
            y, 0.7
        )
        for m in ("auto", "accelerated")
    )
    assert direct.method == "direct"
    assert norm(direct.x - general.x) <= direct.error_bound + general.error_bound < 1e-5
    free = y.ravel() - 0.7 * C.rmatvec(direct.dual)
    if not isinstance(g, pp.Huber):
        assert norm((free if g is None else g.prox(free, 0.7)) - direct.x.ravel()) < 1e-12


@pytest.mark.parametrize("g", [pp.Box(np.linspace(-1, 0, 30), 1.0), pp.L1(np.linspace(0, 1, 30))])
def test_a_g_that_varies_is_left_to_other_methods(g, rng):
    result = SumCompositeProx(g, pp.L1(), difference(30)).solve(rng.standard_normal(30), 1.0)
    assert result.converged
    assert result.method != "direct"


def test_a_wrong_guess_at_a_cut_is_caught(monkeypatch):
    from pyproximal_composite._backends import threads

    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    # The middle steps up, but the pull of the ends flattens it.
    y = np.repeat([50.0, 0, 1, -50], [30_000, 5000, 5000, 30_000])
    x = CompositeProx(pp.L1(1500.0), difference(y.size)).prox(y, 1.0)
    assert np.abs(x - np.repeat([49.95, 0.5, -49.95], [30_000, 10_000, 30_000])).max() < 1e-9


def test_the_scan_gives_way_before_it_turns_quadratic():
    from pyproximal_composite._solving.methods.direct import kernel

    y = np.linspace(0, 3, 200_000) ** 2
    y.flags.writeable = False
    done = kernel._scan(y, np.array([300.0]), 0.0, 0.0, np.empty_like(y), np.empty_like(y))
    assert done < y.size / 10

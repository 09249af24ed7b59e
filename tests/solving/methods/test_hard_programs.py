"""Programs at the limits of double precision, and long factorisations."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from oracles import norm, slow_but
from scipy.linalg import LinAlgError

from pyproximal_composite import CompositeProx, SumCompositeProx, TrendFilter
from pyproximal_composite._solving.methods.newton.quasidefinite import QuasiDefinite


def uneven(n, seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.random(n)) * 100
    return t, np.sin(t / 8) + 0.3 * rng.standard_normal(n)


@pytest.mark.parametrize(
    ("n", "order", "way"),
    slow_but(
        [
            (2000, 4, "alone"),
            (10_000, 3, "alone"),
            (10_000, 4, "with gaps"),
            (2000, 4, "under a box"),
        ],
        0,
    ),
)
def test_a_heavy_trend_is_the_least_squares_polynomial(n, order, way):
    t, y = uneven(n, 1)
    seen = np.arange(n) % 5 != 2 if way == "with gaps" else np.ones(n, bool)
    P = TrendFilter(t, 1e8, order=order)
    if way == "under a box":
        t, y = t[::-1], y[::-1]
        P = SumCompositeProx(pp.Box(-5, 5), TrendFilter(t, 1e8, order=order), pylops.Identity(n))
    expected = np.polynomial.Polynomial.fit(t[seen], y[seen], order - 1)(t)
    result = P.solve(y, np.where(seen, 1.0, np.inf))
    assert result.converged
    assert norm(result.x - expected) <= (result.error_bound or 1e-5)


@pytest.mark.slow
def test_a_long_trend_with_knots_meets_the_optimality_conditions():
    t, y = uneven(10_000, 2)
    weight = 1e4
    x = TrendFilter(t, weight, order=4).prox(y, 1.0)
    # Sums undo the differences stably, and give the dual from the residual.
    v = y - x
    for k in range(1, 5):
        sums = -np.cumsum(v)
        assert abs(sums[-1]) <= 1e-6 * abs(sums).max()
        v = sums[:-1] * ((t[k:] - t[:-k]) / k if k < 4 else 1)
    assert abs(v).max() == pytest.approx(weight, rel=1e-5)
    # The fourth differences are rounding, so the knots are seen from the pieces between them.
    knots = np.flatnonzero(abs(v) > weight * (1 - 1e-5))
    for piece in np.split(np.arange(t.size), knots + 2):
        if piece.size > 20:
            cubic = np.polynomial.Polynomial.fit(t[piece], x[piece], 3)
            assert norm(cubic(t[piece]) - x[piece]) < 1e-6


@pytest.mark.parametrize(("clash", "status"), [(1e-11, "converged"), (1e-6, "infeasible")])
def test_equations_that_clash_in_their_last_digits(clash, status, rng):
    A = rng.standard_normal((4, 9))
    point = rng.standard_normal(9)
    rows = np.vstack([A, A.sum(axis=0)])
    levels = rows @ point + np.eye(5)[-1] * clash
    y = rng.standard_normal(9)
    result = CompositeProx(pp.Box(levels, levels), rows).solve(y, 1.0)
    assert result.status in (status, "infeasible")
    if result.converged:
        assert norm(result.x - y - np.linalg.pinv(A) @ A @ (point - y)) < 1e-9


def test_a_factorisation_that_meets_a_zero_pivot_fails():
    pytest.importorskip("qdldl")
    system = QuasiDefinite(sp.csr_array(np.array([[1.0, 0.0], [0.0, 0.0]])))
    with pytest.raises(LinAlgError):
        system(np.array([1.0, -1e-11]))


LONG_SOLVE = """
import signal, numpy as np, pyproximal as pp, scipy.sparse as sp
from pyproximal_composite import CompositeProx
from pyproximal_composite._solving.methods.newton import method, piqp_call
# A job in the background inherits a handler that ignores Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
method._library_goes_first = lambda program: True
inside = piqp_call.solve_interruptibly
piqp_call.solve_interruptibly = lambda *given: print("in", flush=True) or inside(*given)
D = sp.eye_array(199, 200, k=1) - sp.eye_array(199, 200)
G = sp.vstack([sp.kron(D, sp.eye_array(200)), sp.kron(sp.eye_array(200), D)], format="csr")
y = np.random.default_rng(0).standard_normal(200**2)
CompositeProx(pp.Box(-0.01, 0.01), G, method="newton").solve(y, 1.0)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_is_seen_inside_the_library():
    pytest.importorskip("piqp")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LONG_SOLVE], **pipes) as child:
        assert child.stdout.readline() == "in\n"
        time.sleep(0.2)
        child.send_signal(signal.SIGINT)
        # The traceback shows that the wait for PIQP was cut short, and not what came after it.
        trace = child.stderr.read()
    assert "KeyboardInterrupt" in trace
    assert "communicate" in trace


@pytest.mark.parametrize("shift", slow_but(["constant", "wave"], 0))
def test_a_shift_passes_through_the_factors(shift):
    t, y = uneven(2000, 1)
    b = 300 + (shift == "wave") * np.cos(t)
    P = CompositeProx(TrendFilter(t, 1e7, order=4), pylops.Identity(t.size), b=b, rtol=1e-6)
    expected = TrendFilter(t, 1e7, order=4).prox(y + b, 1.0) - b
    assert norm(P.prox(y, 1.0) - expected) <= 1e-6 * norm(y - expected)

"""PyProximal's solvers, unmodified, on ``|Ax - d|^2 / 2 + h(x)`` with either class as h."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import dense, gradient, l21, minimise, needs_numba, norm, photograph
from pyproximal.optimization import bregman, cls_primal, cls_primaldual, palm, primal, primaldual
from pyproximal.utils.bilinear import LowRankFactorizedMatrix

from pyproximal_composite import CompositeProx, SumCompositeProx

N, G = 12, gradient((3, 4))
_rng = np.random.default_rng(5)
A = np.linalg.qr(_rng.standard_normal((N, N)))[0] * np.linspace(0.6, 1, N)
DATA = A @ (np.repeat([0.0, 1.2], 6) + 0.3 * _rng.standard_normal(N))
Op, IDENTITY, X0 = pylops.MatrixMult(A), pylops.Identity(N), np.full(N, -1.0)


def misfit():
    return pp.L2(Op, DATA)


@pytest.fixture(params=["plain", "bounded"], scope="module")
def case(request):
    bounded = request.param == "bounded"

    def make():
        f = pp.L21(2, 0.1)
        return SumCompositeProx(pp.Box(0, 1), f, G) if bounded else CompositeProx(f, G)

    def objective(x):
        return cp.sum_squares(A @ x - DATA) / 2 + 0.1 * l21(dense(G) @ x, 2), [
            x >= 0,
            x <= 1,
        ] * bounded

    return make, minimise(objective, N)


def gradient_step(h, **options):
    return dict(proxf=misfit(), proxg=h, x0=X0, **options)


def both(h, **options):
    return dict(proxf=misfit(), proxg=h, x0=X0, tau=1.0, **options)


# name -> arguments, given the composite prox
SOLVERS = {
    "ProximalPoint": [lambda h: dict(prox=SumCompositeProx(h, misfit(), IDENTITY), x0=X0, tau=2.0)],
    "ProximalGradient": [
        lambda h: gradient_step(h, tau=1.0),
        lambda h: gradient_step(h, tau=1.0, acceleration="fista"),
        lambda h: gradient_step(h, tau=None, backtracking=True),
        lambda h: gradient_step(h, tau=None, eta=0.9),
        lambda h: gradient_step(h, tau=np.linspace(0.5, 1, N)),
        lambda h: gradient_step(h, tau=1.0, tol=1e-15, show=True),
    ],
    "AcceleratedProximalGradient": [lambda h: gradient_step(h, tau=1.0)],
    "AndersonProximalGradient": [lambda h: gradient_step(h, tau=1.0, epsr=1e-8, safeguard=True)],
    "GeneralizedProximalGradient": [
        lambda h: dict(proxfs=[misfit()], proxgs=[0.5 * h, 0.5 * h], x0=X0, tau=1.0)
    ],
    "ADMM": [both, lambda h: both(h, gfirst=True, show=True)],
    "DouglasRachfordSplitting": [both],
    "ADMML2": [
        lambda h: dict(proxg=h, Op=Op, b=DATA, A=IDENTITY, x0=X0, tau=1.0, atol=1e-14, btol=1e-14)
    ],
    "LinearizedADMM": [lambda h: both(h, A=IDENTITY, mu=0.9)],
    "TwIST": [lambda h: dict(proxg=h, A=Op, b=DATA, x0=X0, eigs=(1.0, 0.36))],
    "PPXA": [lambda h: dict(proxfs=[h, misfit(), h, misfit()], x0=X0, tau=0.5)],
    "ConsensusADMM": [lambda h: dict(proxfs=[h, misfit()], x0=X0, tau=1.0)],
    "PrimalDual": [lambda h: both(h, A=IDENTITY, mu=0.9)],
    "AdaptivePrimalDual": [lambda h: both(h, A=IDENTITY, mu=0.9)],
}
#: These solve another problem, and have tests of their own.
OTHERS = {"HQS"}
#: These have kernels of their own to compile.
SLOW = {("ProximalPoint", 0), ("ProximalGradient", 4)}
RUNS = [
    pytest.param(name, make, id=f"{name}{k}", marks=[pytest.mark.slow] * ((name, k) in SLOW))
    for name in SOLVERS
    for k, make in enumerate(SOLVERS[name])
]


def find(name, modules):
    return next((getattr(module, name) for module in modules if hasattr(module, name)), None)


def steps(name):
    # PyProximal's Anderson step divides 0 by 0 once the iterates agree exactly.
    return 22 if name == "AndersonProximalGradient" else 150


def first(output):
    return output[0] if isinstance(output, tuple) else output


def test_every_solver_is_covered():
    names = {name for module in (primal, primaldual) for name in module.__all__}
    assert names == set(SOLVERS) | OTHERS


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("name", "arguments"), RUNS)
def test_function_form(name, arguments, case):
    make, expected = case
    x = first(find(name, (primal, primaldual))(**arguments(make()), niter=steps(name)))
    assert_allclose(x, expected, atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * ((name, 0) in SLOW))
        for name in SOLVERS
        if find(name, (cls_primal, cls_primaldual))
    ],
)
def test_class_form(name, case):
    make, expected = case
    solver = find(name, (cls_primal, cls_primaldual))()
    x = first(solver.solve(**SOLVERS[name][0](make()), niter=steps(name)))
    # The class form of consensus gives one copy for each term.
    assert np.abs(x - expected).max() < 1e-5


@pytest.mark.parametrize("solve", [primal.HQS, cls_primal.HQS().solve])
def test_half_quadratic_splitting(solve, case):
    make, _ = case
    x, z = solve(**both(make()), niter=150)[:2]
    # It minimises misfit(x) + h(z) + |x - z|^2 / 2, whose conditions are two proxes.
    assert_allclose(x, np.linalg.solve(np.eye(N) + A.T @ A, z + A.T @ DATA), atol=1e-6)
    bounded = isinstance(make(), SumCompositeProx)
    expected = minimise(
        lambda w: (
            cp.sum_squares(w - x) / 2 + 0.1 * l21(dense(G) @ w, 2),
            [w >= 0, w <= 1] * bounded,
        ),
        N,
    )
    assert_allclose(z, expected, atol=1e-5)


def test_bregman_starts_with_the_regularised_solution(case):
    make, expected = case
    options = dict(solver=primal.ADMM, alpha=1.0, tau=1.0, niter=150)
    seen = []
    x = bregman.Bregman(misfit(), make(), X0, niterouter=3, bregcallback=seen.append, **options)
    assert_allclose(seen[0], expected, atol=1e-5)
    assert misfit()(x) < misfit()(expected)


@pytest.mark.parametrize("solve", [palm.PALM, palm.iPALM])
def test_palm(solve, case):
    make, _ = case
    # With the second factor held at 1, the first is the prox of the data.
    H = LowRankFactorizedMatrix(np.ones((N, 1)), np.ones((1, 1)), DATA)
    x, _ = solve(H, make(), pp.Box(1, 1), np.ones(N), np.ones(1), 2.0, 2.0, niter=100)
    assert_allclose(x, make().prox(DATA, 1.0), atol=1e-5)


@pytest.mark.slow
@needs_numba
@pytest.mark.parametrize("weight", [0.001, 0.007, 0.05])
def test_fista_deblurring_needs_no_tuning(weight):
    clean = photograph(64, noise=0)
    window = np.exp(-(np.arange(-3, 4) ** 2) / 3)
    kernel = np.outer(window, window) / window.sum() ** 2
    blur = pylops.signalprocessing.Convolve2D(clean.shape, kernel, offset=(3, 3))
    data = blur.matvec(clean.ravel()) + 0.01 * np.random.default_rng(0).standard_normal(clean.size)
    fit, cap = pp.L2(blur, data), 400
    tv = pp.TV(clean.shape, weight)

    def history(**options):
        P, costs = CompositeProx(pp.L21(2, weight), gradient(clean.shape), **options), []
        primal.ProximalGradient(
            fit,
            P,
            data,
            tau=1.0,
            acceleration="fista",
            niter=cap,
            callback=lambda x: costs.append(fit(x) + tv(x)),
        )
        return np.array(costs)

    exact, default = history(rtol=0, niter=int(50 + 6000 * weight)), history()
    optimum = min(exact.min(), default.min())
    needed, taken = (np.argmax(costs <= optimum * (1 + 1e-5)) for costs in (exact, default))
    assert 0 < taken <= 1.5 * needed < cap
    assert default[int(1.5 * needed) :].max() <= optimum * (1 + 1e-5)
    assert norm(exact[-50:] / optimum - 1, np.inf) < 2e-6

"""Every kind of operator in every solver of PyProximal, stopped by ``tol`` or ``rtol``.

The problem is ``|x - DATA|^2 / 2 + h(x)``, and the start is outside the domain of ``h``.
"""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import minimise
from pyproximal.optimization import cls_primal, primal, primaldual

from pyproximal_composite import (
    CompositeProx,
    ConvergenceWarning,
    LinearMonotone,
    MonotoneOperator,
    Poisson,
    Quantile,
    SumCompositeProx,
    TotalGeneralizedVariation,
    TotalVariation,
    TrendFilter,
)

pytestmark = pytest.mark.usefixtures("without_kernels")

DATA, COUNTS = np.array([-1.0, 4.0, 0.5, -2.0]), np.array([3.0, 8.0, 1.0, 0.0])
START, SLOPE = np.array([-5.0, -6.0, -4.0, -7.0]), np.array([0.1, 0.2, 0.0, 0.1])
EYE, D = pylops.Identity(4), np.diff(np.eye(4), axis=0)
BLUR = 0.8 * np.eye(4) + 0.05
SKEW = 0.2 * np.eye(4) + np.eye(4, k=1) - np.eye(4, k=-1)


def poisson(z):
    return cp.sum(z) - COUNTS[:3] @ cp.log(z[:3]), [z >= 0]


def tv(x):
    return 0.3 * cp.norm1(D @ x)


def tgv(x):
    w = cp.Variable(3)
    return 0.3 * cp.norm1(D @ x - w) + 0.2 * cp.norm1(cp.diff(w)), [x >= 0]


def plus(term, more):
    return term[0] + more, term[1]


# name -> the operator, and its CVXPY form or the answer
OPERATORS = {
    "Poisson": (lambda: Poisson(COUNTS), poisson),
    "tilted multiple": (
        lambda: 2 * Poisson(COUNTS, 0.5) + SLOPE,
        lambda x: plus(poisson(x), SLOPE @ x),
    ),
    "wrapped": (lambda: Poisson(COUNTS).precomposition(1.0, 0.5), lambda x: poisson(x + 0.5)),
    "blurred": (lambda: CompositeProx(Poisson(COUNTS), BLUR), lambda x: poisson(BLUR @ x)),
    "sum": (lambda: Poisson(COUNTS) + TotalVariation(4, 0.3), lambda x: plus(poisson(x), tv(x))),
    "Quantile": (
        lambda: Quantile(COUNTS, 0.25),
        lambda x: (cp.sum(cp.maximum(0.25 * (COUNTS - x), 0.75 * (x - COUNTS))), []),
    ),
    "constraint": (lambda: CompositeProx(pp.Box(0.1), D), lambda x: (0, [D @ x >= 0.1])),
    "bounded": (
        lambda: SumCompositeProx(pp.Box(0, 3), pp.L1(0.3), D),
        lambda x: (tv(x), [x >= 0, x <= 3]),
    ),
    "TV": (lambda: TotalVariation(4, 0.3, lower=0), lambda x: (tv(x), [x >= 0])),
    "TGV": (lambda: TotalGeneralizedVariation(4, 0.3, 0.2, lower=0, rtol=1e-8), tgv),
    "TrendFilter": (
        lambda: TrendFilter([0, 1, 1, 2], 0.3, order=1),
        lambda x: (tv(x), [x[1] == x[2]]),
    ),
    "LinearMonotone": (lambda: LinearMonotone(SKEW), None),
    "MonotoneOperator": (
        lambda: MonotoneOperator(lambda x, t: np.linalg.solve(np.eye(4) + t * SKEW, x)),
        None,
    ),
    "monotone composite": (lambda: CompositeProx(LinearMonotone(SKEW), np.eye(4)), None),
}


@cache
def answer(name):
    if (form := OPERATORS[name][1]) is None:
        return np.linalg.solve(np.eye(4) + SKEW, DATA)
    return minimise(lambda x: plus(form(x), cp.sum_squares(x - DATA) / 2), 4)


def of_two(solver, **options):
    """Return the solver with the operator in either place."""
    return {
        f"{solver.__name__} g": lambda h, f, **stop: solver(f, h, **options, **stop),
        f"{solver.__name__} f": lambda h, f, **stop: solver(h, f, **options, **stop),
    }


def of_gradient(solver, **options):
    return lambda h, f, **stop: solver(f, h, **options, **stop)


SOLVERS = {
    "ProximalPoint": lambda h, f, **o: primal.ProximalPoint(SumCompositeProx(f, h), tau=3.0, **o),
    "ProximalGradient": of_gradient(primal.ProximalGradient, tau=0.7),
    "backtracking": of_gradient(primal.ProximalGradient),
    "Accelerated": of_gradient(primal.AcceleratedProximalGradient, tau=0.9),
    "Anderson": of_gradient(primal.AndersonProximalGradient, tau=0.7, nhistory=2),
    "Generalized": lambda h, f, **o: primal.GeneralizedProximalGradient([f], [h], tau=0.7, **o),
    "ADMML2": lambda h, f, **o: primal.ADMML2(h, EYE, DATA, EYE, tau=1.0, **o),
    "TwIST": lambda h, f, **o: primal.TwIST(h, EYE, DATA, alpha=1.0, beta=0.7, **o),
    "PPXA": lambda h, f, **o: primal.PPXA([h, f], tau=0.5, **o),
    "ConsensusADMM": lambda h, f, **o: primal.ConsensusADMM([h, f], tau=1.0, **o),
    **of_two(primal.ADMM, tau=1.0),
    **of_two(primal.DouglasRachfordSplitting, tau=1.0),
    **of_two(primal.LinearizedADMM, A=EYE, tau=1.0, mu=0.9),
    **of_two(primaldual.PrimalDual, A=pylops.MatrixMult(np.eye(4)), tau=1.0, mu=0.9),
    **of_two(primaldual.AdaptivePrimalDual, A=pylops.MatrixMult(np.eye(4)), tau=1.0, mu=0.9),
}
QUICK = {"DouglasRachfordSplitting g"}


def point(output):
    return output[0] if isinstance(output, tuple) else output


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize(
    "solver", [pytest.param(s, marks=[pytest.mark.slow] * (s not in QUICK)) for s in SOLVERS]
)
def test_the_solver_reaches_the_answer(solver, name):
    for stop in [{"tol": 1e-9, "niter": 300}, {"rtol": 1e-6, "niter": 30}]:
        if solver == "Anderson":
            # Its step divides 0 by 0 once the iterates agree exactly, so it always needs tol.
            stop["tol"] = 1e-10
        x = point(SOLVERS[solver](OPERATORS[name][0](), pp.L2(b=DATA), x0=START, **stop))
        assert_allclose(x, answer(name), atol=2e-3, err_msg=str(stop))


@pytest.mark.parametrize("stop", [{"tol": 1e-12}, {"rtol": 1e-6}])
@pytest.mark.parametrize("name", ["Poisson", "TV", "LinearMonotone"])
def test_half_quadratic_splitting_ends_where_it_does_without_a_tolerance(name, stop):
    make = OPERATORS[name][0]
    x, _ = primal.HQS(pp.L2(b=DATA), make(), START, 1.0, niter=60, **stop)
    assert_allclose(x, primal.HQS(pp.L2(b=DATA), make(), START, 1.0, niter=60)[0], atol=1e-5)


def test_poisson_in_admm_has_its_closed_form():
    x, _ = primal.ADMM(pp.L2(b=DATA[:2]), Poisson([3, 8]), np.zeros(2), 1.0, niter=300, tol=1e-12)
    assert_allclose(x, [1, (3 + np.sqrt(41)) / 2], atol=1e-5)


@pytest.mark.parametrize("name", ["Poisson", "TV", "constraint", "LinearMonotone"])
def test_tol_still_stops_the_solver(name):
    solver = cls_primal.ADMM()
    solver.solve(pp.L2(b=DATA), OPERATORS[name][0](), START, 1.0, niter=300, tol=1e-5)
    assert solver.iiter < 30
    assert solver.cost[-1] < 100


def test_a_constant_cost_does_not_stop_a_forward_backward_step():
    M = LinearMonotone(np.eye(4) + SKEW, -DATA)
    x = primal.ProximalGradient(M, pp.Box(-9, 9), START, tau=0.2, niter=300, tol=1e-9)
    assert_allclose(x, answer("LinearMonotone"), atol=1e-6)


def test_an_rtol_that_is_reached_stops_it_as_with_pyproximals_own_class():
    ours, own = (
        primal.ProximalGradient(pp.L2(b=DATA), h, START, tau=0.3, niter=99, rtol=0.2)
        for h in (Quantile(np.zeros(4), sigma=2.0), pp.L1())
    )
    assert_allclose(ours, own)
    assert np.abs(own - pp.L1().prox(DATA, 1.0)).max() > 0.1


def test_a_callback_gets_the_value_of_a_direct_call():
    h, bounded, seen = Poisson(COUNTS), OPERATORS["TV"][0](), []

    class Recorder:
        def __call__(self, x):
            seen.append((h(START), bounded(START)))

    primal.ADMM(pp.L2(b=DATA), h, START, 1.0, niter=2, tol=1e-9, callback=Recorder())
    assert seen == [(np.inf, False)] * 2


@pytest.mark.parametrize(
    ("make", "gradient"),
    [
        (lambda: Poisson(COUNTS, SLOPE), lambda x: SLOPE * (1 - COUNTS / x)),
        (lambda: 3 * Poisson(COUNTS) + SLOPE, lambda x: 3 * (1 - COUNTS / x) + SLOPE),
        (lambda: Poisson(COUNTS) + pp.L2(b=DATA), lambda x: 1 - COUNTS / x + x - DATA),
        (lambda: sum(Poisson(k * COUNTS) for k in range(9)), lambda x: 9 - 36 * COUNTS / x),
        (
            lambda: CompositeProx(Poisson(COUNTS), BLUR, b=0.5),
            lambda x: BLUR.T @ (1 - COUNTS / (BLUR @ x + 0.5)),
        ),
        (
            lambda: CompositeProx(pp.VStack([Poisson([3, 8]), pp.L2()], nn=[2, 2]), np.eye(4)),
            lambda x: np.append(1 - COUNTS[:2] / x[:2], x[2:]),
        ),
    ],
)
def test_poisson_has_its_true_gradient(make, gradient):
    h, x = make(), np.array([0.5, 2.0, 3.0, 1.0])
    assert h.hasgrad
    assert_allclose(h.grad(x), gradient(x))
    for outside in (-x, 0 * x - 0.5):
        with pytest.warns(ConvergenceWarning, match="outside the domain"):
            assert np.isfinite(h.grad(outside)).all()


@pytest.mark.parametrize("tau", [0.1, None])
@pytest.mark.parametrize("h", [Poisson([2.0, 0.5]), CompositeProx(Poisson([2.0, 0.5]), np.eye(2))])
def test_poisson_as_the_smooth_term(h, tau):
    x = primal.ProximalGradient(h, pp.L1(0.5), np.ones(2), tau=tau, niter=300, tol=1e-12)
    assert_allclose(x, np.array([2, 0.5]) / 1.5, atol=1e-4)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("tau", [0.1, None])
@pytest.mark.parametrize("x0", [START, np.ones(4)], ids=["outside", "inside"])
def test_the_smooth_term_is_right_or_warns(name, tau, x0):
    h = OPERATORS[name][0]()
    # The first warning ends the run.
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            x = primal.ProximalGradient(h, pp.L2(b=DATA), x0, tau=tau, niter=300, tol=1e-12)
        except ConvergenceWarning:
            return
    assert_allclose(x, answer(name), atol=1e-4)


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (Poisson(COUNTS), "edge of the domain"),
        (CompositeProx(Poisson(COUNTS), np.eye(4)), "edge of the domain"),
        (LinearMonotone(SKEW), "monotone operator has none"),
        (2 * Quantile(COUNTS), "needs a gradient"),
    ],
)
def test_the_warning_names_what_misleads_backtracking(h, message):
    with pytest.raises(ConvergenceWarning, match=message):
        primal.ProximalGradient(h, pp.L2(b=DATA), np.ones(4), niter=30)


def test_a_direct_call_gets_the_envelopes_gradient_without_a_warning():
    assert_allclose(Quantile([0.0, 0.0]).grad(np.array([0.2, -3.0])), [0.2, -0.5])

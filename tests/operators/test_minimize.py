"""Whole problems, against CVXPY, closed forms and problems with a known answer."""

import warnings

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from known_minima import faults, minimum, picture_minimum
from numpy.testing import assert_allclose
from oracles import dense, difference, minimise, needs_numba, norm, opaque, photograph, slow_but
from pylops.signalprocessing import FFT2D, Convolve2D
from scipy.optimize import linprog
from written_out import tgv, tv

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

SHAPE = (8, 8)
N = 64


def blur(shape):
    kernel = np.outer([1, 4, 2], [1, 3, 1]) / 35
    return Convolve2D(shape, kernel, offset=(1, 1))


A = blur(SHAPE)
DATA = A @ photograph(8, 0).ravel() + 0.02 * np.random.default_rng(0).standard_normal(N)
COUNTS = np.random.default_rng(0).poisson(10 * abs(DATA))
MISFITS = {
    "L2": (pp.L2(b=DATA, sigma=10.0), lambda z: [5 * cp.sum_squares(z - DATA)]),
    "ball": (pp.EuclideanBall(DATA, 0.2), lambda z: [cp.norm(z - DATA) <= 0.2]),
    "Poisson": (Poisson(COUNTS), lambda z: [cp.sum(z) - COUNTS @ cp.log(z)]),
    "L1": (pp.L1(g=DATA), lambda z: [cp.norm1(z - DATA)]),
}


def least(build, size=N, is_complex=False):
    def split(x):
        parts = build(x)
        constraints = [part for part in parts if isinstance(part, cp.Constraint)]
        return sum(part for part in parts if not isinstance(part, cp.Constraint)), constraints

    return minimise(split, size, is_complex)


def assert_near(result, expected, rtol=1e-3):
    assert result.converged
    error = norm(result.x.ravel() - expected)
    assert error <= rtol * (norm(expected - np.mean(expected)) or norm(expected))
    # The references are good to about nine digits.
    assert result.error_bound is None or error <= result.error_bound + 1e-9 * norm(expected)


@pytest.mark.parametrize("name", MISFITS)
@pytest.mark.parametrize("path", slow_but(["general", "kernel", "exact"], 0, 2))
def test_deblurring(name, path, request):
    if path == "general":
        request.getfixturevalue("without_kernels")
    f, terms = MISFITS[name]
    method = "auto" if path == "exact" else "primal_dual"
    P = SumCompositeProx(TotalVariation(SHAPE, 0.1, lower=0), f, A, b=0.01, method=method)
    result = P.minimize()
    assert result is P.result
    assert result.x.shape == SHAPE
    assert_near(result, least(lambda x: [tv(x, SHAPE, 0.1), x >= 0, *terms(dense(A) @ x + 0.01)]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "primal_dual"])
def test_generalized_variation_as_the_prior(method):
    f, terms = MISFITS["L2"]
    prior = TotalGeneralizedVariation(SHAPE, 0.1, 0.2)
    result = SumCompositeProx(prior, f, A, method=method).minimize()
    assert_near(result, least(lambda x: [tgv(x, SHAPE, 0.1, 0.2), *terms(dense(A) @ x)]))


def picture_problem(gain=1.0, size=1.0, weight=1.0, level=0.0, dtype=float, **options):
    """The same deblurring in other units. Its minimiser is `size` times the first, plus `level`."""
    B = gain * blur((32, 32))
    data = B @ (size * photograph(32, 0.02).ravel() + level)
    prior = TotalVariation((32, 32), 2e-3 * weight * size * gain**2)
    return SumCompositeProx(prior, pp.L2(b=data.astype(dtype), sigma=weight), B, **options)


@pytest.fixture(scope="module")
def picture():
    return picture_problem(rtol=1e-6).minimize().x.ravel()


@needs_numba
@pytest.mark.parametrize(
    "units",
    [{name: value} for name in ("gain", "size", "weight") for value in (1e-6, 1e6)]
    + [{"level": 1e4}],
)
def test_units_change_neither_the_verdict_nor_the_effort(units, picture):
    # The default takes so small a problem on to its rounding, which a level makes coarser.
    plain = picture_problem(rtol=1e-3).minimize()
    result = picture_problem(**units, rtol=1e-3).minimize()
    x = (result.x.ravel() - units.get("level", 0)) / units.get("size", 1)
    assert result.converged
    assert norm(x - picture) <= 1e-3 * norm(picture - picture.mean())
    assert plain.niter / 1.3 <= result.niter <= 1.3 * plain.niter


@needs_numba
def test_a_second_call_is_cheaper_and_as_good(picture):
    P = picture_problem()
    P.g.sigma *= 1.2
    first = P.minimize().niter
    P.g.sigma /= 1.2
    assert_near(P.minimize(), picture)
    assert P.result.niter < first


@needs_numba
def test_shape_and_dtype(picture):
    assert picture_problem(dtype="f4").minimize().x.dtype == "f4"
    start = np.ones(1024, "f4")
    result = picture_problem().minimize(start)
    assert (result.x.shape, result.x.dtype, start.min()) == ((1024,), "f4", 1)
    assert_near(result, picture)


@needs_numba
def test_options_are_obeyed(capsys):
    seen = []
    P = picture_problem(niter=7, callback=seen.append, show=True, method="fused")
    assert "The method is primal_dual" in P.explain()
    with pytest.warns(ConvergenceWarning, match="minimize reached its cap"):
        result = P.minimize()
    assert (result.status, result.niter, len(seen)) == ("max_iterations", 7, 7)
    assert_allclose(seen[-1], result.x)
    assert "max_iterations after 7" in capsys.readouterr().out


def test_options_for_one_call(capsys, rng):
    P = SumCompositeProx(pp.Box(0.0), pp.L2(b=DATA), A, method="primal_dual", warm=False, niter=900)
    plain, seen = P.minimize(), []
    assert P.minimize(rtol=1e-8, niter=5000).niter > plain.niter > P.minimize(atol=1.0).niter
    assert P.minimize(rtol=0, niter=9, callback=seen.append, show=True).status == "fixed_budget"
    assert (len(seen), "after 9 iterations" in capsys.readouterr().out) == (9, True)
    for bad in ({"rtol": -1}, {"niter": 0.5}, {"callback": 3}, {"show": "yes"}):
        with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
            P.minimize(**bad)
    assert (P.result.niter, P.niter, P.rtol, P.callback) == (9, 900, None, None)
    assert P.minimize().niter == plain.niter
    assert not capsys.readouterr().out
    assert_allclose(Poisson([1, 2]).minimize(rtol=1e-9).x, [1, 2])


@pytest.mark.parametrize(
    ("size", "method", "ending"),
    [(20, "newton", "exact finish"), (3000, "primal_dual", "estimate")],
)
def test_explain_and_show_name_the_same_method_and_evidence(size, method, ending, capsys, rng):
    P = SumCompositeProx(
        pp.Box(0.0),
        pp.L2(b=rng.random(size)),
        opaque(difference(size) + 2.01 * pylops.Identity(size)),
    )
    first, *_, last = P.explain().splitlines()
    assert P.minimize(show=True).method == method
    assert first == f"The method is {method}."
    assert f"end in an {ending}" in last
    assert f"the criterion: {ending}" in capsys.readouterr().out


def test_an_estimate_by_newton_steps_is_called_an_estimate(capsys, rng):
    y = np.linspace(0, 1, 1000) ** 2 + 0.1 * rng.standard_normal(1000)
    P = SumCompositeProx(TrendFilter(1000, 50.0), pp.Huber(0.1).precomposition(1.0, -y))
    assert "estimate by Newton steps" in P.explain()
    assert "iterations" not in SumCompositeProx(P.g, P.f, niter=99).explain()
    P.minimize(show=True)
    assert "the criterion: estimate" in capsys.readouterr().out


def test_complex_data(without_kernels):
    F = pylops.Restriction(N, np.arange(0, N, 2), dtype=complex) @ FFT2D(SHAPE)
    data = F @ (DATA * np.exp(1j * np.linspace(0, 2, N)))
    result = SumCompositeProx(pp.L2(sigma=0.1), pp.L2(b=data), F).minimize()
    assert_near(result, F.rmatvec(data) / 1.1)
    real = SumCompositeProx(pp.Box(0.0), pp.L2(b=data), F).minimize()
    assert real.x.dtype == float


@pytest.mark.parametrize("loss", ["L1", "Huber", "Quantile", "Poisson"])
@pytest.mark.parametrize("prior", ["trend", "rising", "tube"])
def test_a_series_takes_newton_steps(loss, prior, rng):
    n = 60
    line = np.linspace(1, 5, n)
    y = rng.poisson(line * (1 + np.sin(line * 3) / 2)).astype(float)
    x = cp.Variable(n)
    f, value = {
        "L1": (pp.L1(g=y), cp.norm1(x - y)),
        "Huber": (pp.Huber(0.5).precomposition(1.0, -y), cp.sum(cp.huber(x - y, 0.5))),
        "Quantile": (Quantile(y, 0.25), cp.sum(cp.maximum(0.25 * (y - x), 0.75 * (x - y)))),
        "Poisson": (Poisson(y), cp.sum(x) - y[y > 0] @ cp.log(x[y > 0])),
    }[loss]
    g = TrendFilter(n, 3.0)
    constraints = [x >= 0] * (loss == "Poisson")
    if prior == "rising":
        g = CompositeProx(pp.Box(0.0), difference(n))
        constraints.append(cp.diff(x) >= 0)
    else:
        value += 3 * cp.norm1(cp.diff(x, 2))
    if prior == "tube":
        g = SumCompositeProx(pp.Box(line - 0.5, line + 0.5), g)
        constraints.append(cp.abs(x - line) <= 0.5)
    best = cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
    result = SumCompositeProx(g, f).minimize()
    x.value = result.x
    assert (result.converged, result.method) == (True, "newton")
    assert value.value == pytest.approx(best, rel=1e-6)
    assert all(constraint.violation().max() < 1e-7 for constraint in constraints)


def test_repeated_positions_and_gaps():
    y = np.ma.masked_invalid([5.0, 1.0, np.nan, 3.0, 3.0, 40.0, 7.0])
    result = SumCompositeProx(TrendFilter([4, 0, 1, 2, 2, 5, 6], 100.0), Quantile(y)).minimize()
    assert_allclose(result.x, [5, 1, 2, 3, 3, 6, 7], atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "primal_dual"])
@pytest.mark.parametrize(
    ("make", "status"),
    [
        (lambda: SumCompositeProx(TrendFilter(9, 1.0), pp.L1(0.1) + np.full(9, 0.2)), "diverged"),
        (
            lambda: SumCompositeProx(pp.Box(0.0) + -1e-3 * np.ones(9), pp.L1(), difference(9)),
            "diverged",
        ),
        (lambda: SumCompositeProx(pp.Box(0, 1), pp.Box(0.5), difference(9)), "infeasible"),
        (lambda: SumCompositeProx(pp.Box(0, 1), pp.EuclideanBall(DATA + 5, 0.1), A), "infeasible"),
    ],
)
def test_problems_without_a_minimiser(make, status, method, without_kernels):
    P = make()
    P.method = method
    P.niter = 5000
    with pytest.warns(ConvergenceWarning, match="no minimiser|infeasible"):
        assert P.minimize().status == status


def test_a_zero_of_monotone_operators(rng):
    K = np.eye(6) * 0.1 + np.diag(np.ones(5), 1) - np.diag(np.ones(5), -1)
    q = rng.standard_normal(6)
    result = SumCompositeProx(pp.Box(0.0), LinearMonotone(K, q)).minimize()
    assert result.converged
    assert abs(np.minimum(result.x, K @ result.x + q)).max() < 1e-6
    turn = MonotoneOperator(lambda a, t: np.linalg.solve(np.eye(6) + t * K, a - t * q))
    assert_near(CompositeProx(turn, opaque(np.eye(6))).minimize(), -np.linalg.solve(K, q))


@pytest.mark.parametrize("make", [TotalVariation, TotalGeneralizedVariation, TrendFilter])
def test_a_prior_alone_has_the_least_value_zero(make, rng, without_kernels):
    P = make(6, 0.5)
    assert P(P.minimize().x) == 0
    assert P(P.minimize(rng.standard_normal(6)).x) < 1e-4


def test_a_constant_that_a_bound_allows(without_kernels):
    x = TotalVariation((16, 16), 0.1, lower=0.3).minimize().x
    assert np.ptp(x) < 1e-9
    assert x.min() >= 0.3


def test_without_an_operator_the_input_gives_the_shape():
    P = SumCompositeProx(pp.Box(0.0), [pp.L1(0.5), pp.L2(sigma=1.0)])
    assert_allclose(P.prox([2.5, -1.0], 1.0), [1, 0], atol=1e-9)
    assert_allclose(P.prox(np.full((2, 3), 4.5), 1.0), np.full((2, 3), 2.0))
    with pytest.raises(ValueError, match="pass x0 or C"):
        P.minimize()
    with pytest.raises(ValueError, match="x0 is not finite"):
        P.minimize([np.nan, 1.0])
    assert P.result.x.shape == (2, 3)


def test_the_prepared_convolution_agrees_with_pylops(rng):
    from pyproximal_composite._reading.operators import read_operator

    for kernel, offset in [(rng.random((5, 8)), (0, 7)), (rng.random((1, 3)), (0, 1))]:
        op = Convolve2D((40, 33), kernel, offset=offset)
        node = read_operator(op, "C")
        fast = node.prepared()
        x = rng.standard_normal(op.shape[1])
        assert fast is not node
        assert_allclose(fast.forward(x), op @ x, atol=1e-12)
        assert_allclose(fast.adjoint(x + 1j), op.H @ x + 1j * (op.H @ np.ones(x.size)), atol=1e-12)


@pytest.mark.parametrize("given_as", ["drawn", "matrices", "products"])
@pytest.mark.parametrize("first", slow_but(range(0, 300, 15), 0))
def test_known_answers(first, given_as, without_kernels):
    for seed in range(first, first + 15):
        assert not faults(minimum(seed), given_as)[1], f"seed {seed}"


@pytest.mark.parametrize("first", slow_but(range(0, 100, 10), 0))
def test_known_answers_by_primal_dual_steps(first, without_kernels):
    for seed in range(first, first + 10):
        assert not faults(minimum(seed), "products", "primal_dual")[1], f"seed {seed}"


@needs_numba
@pytest.mark.parametrize("given_as", ["matrices", "products"])
@pytest.mark.parametrize("seed", slow_but(range(12), 0))
def test_known_pictures_with_kernels(seed, given_as):
    problem = picture_minimum(seed)
    result, found = faults(problem, given_as, niter=20_000)
    assert (result.status, result.method, found) == ("converged", "primal_dual", [])


@pytest.mark.parametrize(("cost", "limit", "gain"), [(1e-6, 1, 1), (1, 1e6, 1), (1e-6, 1e4, 1e-6)])
def test_a_linear_programme_in_any_units(cost, limit, gain):
    rng = np.random.default_rng(0)
    B, c, h = rng.standard_normal((60, 20)), rng.standard_normal(20), 1 + rng.random(60)
    expected = linprog(c, B, h, bounds=(None, None)).x * limit / gain
    P = SumCompositeProx(pp.Quadratic(b=cost * c), pp.Box(upper=limit * h), gain * B)
    assert_near(P.minimize(), expected, 1e-6)


def test_a_far_minimiser_is_no_divergence(rng):
    slope = pp.Quadratic(b=(c := 1e-6 * (1 + rng.random(5))))
    assert_near(SumCompositeProx(pp.Box(-1e4, 1e4), slope).minimize(), np.full(5, -1e4))
    assert_near(SumCompositeProx(pp.L2(sigma=1e-16), slope).minimize(), -1e16 * c)


@pytest.mark.parametrize("gain", slow_but([3e-3, 1e-3, 1e-4], 0))
@pytest.mark.parametrize("g", [pp.Box(0.0), pp.L1(1e-9)])
def test_a_slow_drift_beneath_fast_convergence_is_seen(g, gain, rng):
    b = rng.standard_normal(3000)
    gains = np.where(np.arange(b.size) < 30, gain, 1.0)
    weak = pylops.FunctionOperator(gains.__mul__, gains.__mul__, b.size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = SumCompositeProx(g, pp.L2(b=gains * b), weak, niter=10_000).minimize()
    # The weak columns are scaled, unless a finite g weighs all entries alike.
    if caught and isinstance(g, pp.L1) and gain < 3e-3:
        assert result.status == "max_iterations"
    else:
        assert_near(result, g.prox(b, 1 / gains**2))


def test_counts_on_a_row_of_zeros_are_infeasible():
    rows = np.array([[1.0, 0], [0, 1], [0, 0]])
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        SumCompositeProx(pp.Box(0.0), Poisson([1, 2, 3]), rows).minimize()
    assert_near(SumCompositeProx(pp.Box(0.0), Poisson([1, 2, 0]), rows).minimize(), [1, 2])


@pytest.mark.slow
def test_a_complex_soft_threshold(rng):
    data = rng.standard_normal(8) + 1j * rng.standard_normal(8)
    expected = data * np.maximum(1 - 0.3 / abs(data), 0)
    assert_near(SumCompositeProx(pp.L1(0.3), pp.L2(b=data), niter=1000).minimize(), expected)


def test_a_soft_threshold_of_positive_data(rng):
    data = rng.random(50)
    assert_near(
        SumCompositeProx(pp.L1(0.3), pp.L2(b=data)).minimize(), np.maximum(data - 0.3, 0), 1e-6
    )


@needs_numba
@pytest.mark.slow
def test_long_inner_steps_are_dropped_if_they_circle():
    side = 128
    across = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    views = []
    for angle in np.linspace(0, np.pi, 30, endpoint=False):
        share, left = np.modf([np.sin(angle), np.cos(angle)] @ across + 91.5)
        places = np.append(left, left + 1).astype(int), np.tile(np.arange(side**2), 2)
        views.append(sp.csr_array((np.append(1 - share, share), places), (184, side**2)))
    A = sp.vstack(views, format="csr") / side
    radius = np.hypot(*across)
    phantom = (radius < 50) - 0.8 * (radius < 46)
    d = A @ phantom + 0.002 * np.random.default_rng(0).standard_normal(A.shape[0])
    tv = TotalVariation((side, side), 5e-4, lower=0)
    x = SumCompositeProx(tv, pp.L2(b=d), A, niter=600).minimize().x.ravel()
    # A minimiser is a fixed point of the forward-backward step.
    tv.rtol = 1e-3
    assert norm(tv.prox(x - 4 * A.T @ (A @ x - d), 4.0) - x) < 1e-4 * norm(x)


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_an_inner_error_does_not_keep_the_iteration_going(seed):
    clean = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((12, 12)))
    sampled = np.union1d(np.flatnonzero(np.random.default_rng(seed).random(48**2) < 0.3), 0)
    A = pylops.Restriction(48**2, sampled, dtype=complex) @ FFT2D(clean.shape)
    misfit = pp.L2(b=A @ clean.ravel())
    tv = TotalVariation(clean.shape, 3e-3, rtol=1e-3)
    # This keeps the spectral step away, which has no inner iterations.
    P = SumCompositeProx(tv, misfit, A, niter=1500, check_adjoint=False)
    x = P.minimize(rtol=1e-5).x.ravel()
    assert norm(tv.prox(x - A.rmatvec(A.matvec(x) - misfit.b), 1.0) - x) < 1e-5 * norm(x)


BESIDE_A_MISFIT = {
    "a bound": lambda n: [pp.Box(0.0)],
    "two bounds": lambda n: [pp.Box(0.0), pp.Box(upper=0.1)],
    "a norm": lambda n: [pp.L1(2.0)],
    "a norm and a bound": lambda n: [pp.L1(1.0), pp.Box(-0.05, 0.2)],
    "a tilted bound": lambda n: [pp.Box(0.0).affine_addition(np.linspace(-1, 1, n))],
    "a ball": lambda n: [pp.EuclideanBall(np.zeros(n), 0.2)],
}


@pytest.mark.parametrize("method", ["auto", "primal_dual"])
@pytest.mark.parametrize("name", BESIDE_A_MISFIT)
def test_the_duals_of_a_minimum_meet_the_optimality_conditions(name, method, rng):
    A = rng.standard_normal((30, 10))
    terms = [pp.L2(b=rng.standard_normal(30)), *BESIDE_A_MISFIT[name](10)]
    matrices = [A] + [np.eye(10)] * (len(terms) - 1)
    result = CompositeProx(terms, matrices, rtol=1e-6, method=method).minimize()
    duals = np.split(result.dual, np.cumsum([len(C) for C in matrices])[:-1])
    assert_allclose(sum(C.T @ v for C, v in zip(matrices, duals, strict=True)), 0, atol=1e-4)
    for f, C, v in zip(terms, matrices, duals, strict=True):
        # A subgradient is what the prox takes off again.
        assert_allclose(f.prox(C @ result.x + v, 1.0), C @ result.x, atol=1e-4)


@pytest.mark.parametrize("method", ["accelerated", "fused", "km"])
def test_a_method_for_a_prox_changes_nothing_in_a_minimum(method, rng):
    t = 40 * np.sort(rng.random(40))
    terms = TrendFilter(t, 0.5), pp.L1(g=np.sin(t / 5) + 0.2 * rng.standard_normal(40))
    expected = SumCompositeProx(*terms).minimize()
    result = SumCompositeProx(*terms, method=method).minimize()
    assert (result.method, result.niter) == (expected.method, expected.niter)
    assert_allclose(result.x, expected.x)

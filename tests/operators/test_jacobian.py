"""The Jacobian, against closed forms and against difference quotients of tight solves."""

import warnings

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, difference, gradient, needs_numba, norm, opaque, photograph, slow_but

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

N = 36
_rng = np.random.default_rng(5)
Y = np.cumsum(_rng.standard_normal(N)) / 2
A = _rng.standard_normal((20, N))
SKEW = _rng.standard_normal((20, 20))
SKEW = SKEW - SKEW.T + 0.1 * np.eye(20)
DATES = _rng.integers(0, 50, N).astype(float)
STEPS = {
    "one": 0.7,
    "each": _rng.uniform(0.3, 2, N),
    "gaps": np.where(np.arange(N) % 7 == 3, np.inf, 0.7),
}


EXACT = {
    "1-D TV": lambda: TotalVariation(N, 0.5, lower=-1.0),
    "trend": lambda: TrendFilter(DATES, 2.0),
    "polyhedron": lambda: CompositeProx(pp.Box(-0.5, 1.0), np.vstack([A, A[:3]])),
    "linear monotone": lambda: CompositeProx(LinearMonotone(SKEW), A / 4),
    "isotonic": lambda: CompositeProx(pp.Box(upper=0.0), difference(N)),
    "cubic trend": lambda: TrendFilter(N, 5.0, order=4),
    "few rows": lambda: CompositeProx(pp.Box(upper=-1.0), A[:3]),
    "anisotropic": lambda: TotalVariation((6, 6), 0.3, isotropic=False, mask=np.arange(N) != 8),
    "Huber and counts": lambda: SumCompositeProx(
        Poisson(np.arange(N) % 4), pp.Huber(0.3), difference(N)
    ),
    "quantile": lambda: SumCompositeProx(TrendFilter(N, 1.0), Quantile(np.cos(Y), 0.3)),
    "linear term": lambda: CompositeProx(pp.L1(0.3) + np.linspace(-0.1, 0.1, 20), A),
}
QUOTIENTS = {
    "isotropic": lambda: TotalVariation((6, 6), 0.3),
    "monotone and a norm": lambda: CompositeProx(
        [LinearMonotone(SKEW), pp.L21(2, 0.2)], [A / 4, gradient((6, 6))]
    ),
    "ball": lambda: CompositeProx(pp.EuclideanBall(0, 3.0), opaque(A)),
    "colour": lambda: TotalVariation((4, 3, 3), 0.3, channel_axis=-1, upper=0.5),
    "TGV": lambda: TotalGeneralizedVariation((6, 6), 0.2, 0.3),
    "DCT": lambda: CompositeProx(pp.L1(0.3), pylops.signalprocessing.DCT(N)),
    "nuclear": lambda: CompositeProx(pp.Nuclear((4, 5), 0.5), A / 4),
    "own resolvent": lambda: SumCompositeProx(
        pp.Box(-2.0, 0.5),
        MonotoneOperator(lambda a, t: np.linalg.solve(np.eye(20) + t * SKEW, a)),
        A / 4,
    ),
}
#: Some filling of a gap is then as good as any other, so only the known entries have a derivative.
FREE_GAPS = {"1-D TV", "isotonic", "anisotropic", "polyhedron", "few rows", "quantile", "trend"}
FREE_GAPS |= {"ball", "isotropic"}


def compare(build, step, nudge, tolerance, known):
    P = build()
    J = P.jacobian(Y, step)
    w, u = np.random.default_rng(0).standard_normal((2, N))
    u = u * known
    ahead, behind = (build().solve(Y + sign * nudge * w, step).x for sign in (1, -1))
    expected = (ahead - behind) / (2 * nudge)
    assert norm(known * (J @ w - expected)) <= tolerance * norm(expected)
    assert abs((J.H @ u) @ w - u @ expected) <= tolerance * norm(u) * norm(expected)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("name", slow_but(EXACT, 0, 1, 2, 3))
@pytest.mark.usefixtures("uncompiled")
def test_it_is_exact_on_a_face(name, step):
    known = np.isfinite(STEPS[step]) | (name not in FREE_GAPS)
    compare(EXACT[name], STEPS[step], 1e-4, 1e-6, known)


@pytest.mark.parametrize("step", slow_but(STEPS, 1))
@pytest.mark.parametrize("name", slow_but(QUOTIENTS, 0, 1))
def test_a_quotient_matches_tight_solves(name, step):
    compare(
        QUOTIENTS[name], STEPS[step], 1e-5, 5e-3, np.isfinite(STEPS[step]) | (name not in FREE_GAPS)
    )


def test_closed_forms():
    tau = STEPS["each"]
    expected = np.linalg.inv(np.eye(N) + tau[:, None] * (A.T @ SKEW @ A))
    J = CompositeProx(LinearMonotone(SKEW), sp.csr_array(A)).jacobian(Y, tau)
    assert_allclose(dense(J), expected, atol=1e-9)
    assert_allclose(dense(J.H), expected.T, atol=1e-9)
    J = LinearMonotone(SKEW).jacobian(Y[:20], 0.5)
    assert_allclose(dense(J), np.linalg.inv(np.eye(20) + 0.5 * SKEW), atol=1e-9)
    J = Quantile(np.zeros(3), 0.5).jacobian([-2.0, 0.1, 2.0], 1.0)
    assert_allclose(dense(J), np.diag([1, 0, 1]), atol=1e-12)


def test_complex_data_have_a_real_linear_jacobian(rng):
    y, w = rng.standard_normal((2, N, 2)).view(complex)[..., 0]
    J = CompositeProx(pp.L1(0.8), pylops.Identity(N)).jacobian(y, 1.0)
    along = y / abs(y) * (w * y.conj()).real / abs(y)
    expected = (abs(y) > 0.8) * (along + (1 - 0.8 / abs(y)) * (w - along))
    assert_allclose(J @ w, expected, atol=1e-5)
    assert_allclose(J.H @ w, expected, atol=1e-5)


TIGHT = {"rtol": 0, "niter": 30_000, "method": "primal_dual", "warm": False}


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("weight", "isotropic"), [(0.1, True), (1.0, True), (0.1, False)])
def test_two_percent_on_a_picture(weight, isotropic, gaps, rng):
    y = photograph(128)[:80, 30:110]
    known = rng.random(y.shape) > 0.2 * gaps
    tau = np.where(known, 1.0, np.inf)
    J = TotalVariation(y.shape, weight, isotropic=isotropic, rtol=1e-3).jacobian(y, tau)
    tight = TotalVariation(y.shape, weight, isotropic=isotropic, **TIGHT)
    impulse = 500.0 * (np.arange(y.size) == np.flatnonzero(known)[3000]).reshape(y.shape)
    u = known * rng.standard_normal(y.shape)
    for w in (rng.standard_normal(y.shape), impulse):
        expected = (tight.solve(y + 2e-5 * w, tau).x - tight.solve(y - 2e-5 * w, tau).x) / 4e-5
        assert norm(known * (J @ w - expected)) <= 0.02 * norm(known * expected)
        assert abs(np.vdot(J.H @ u, w) - np.vdot(u, expected)) <= 0.06 * norm(expected)


@pytest.mark.parametrize("build", [QUOTIENTS["isotropic"], EXACT["trend"]])
def test_it_holds_its_point_and_leaves_no_trace(build):
    P, twin = build(), build()
    for own in (P, twin):
        own.prox(2 * Y, 1.0)
    result, y = P.result, Y.copy()
    J = P.jacobian(y, 0.7)
    before = J @ Y[::-1]
    assert P.result is result
    assert_array_equal(P.prox(2.1 * Y, 1.0), twin.prox(2.1 * Y, 1.0))
    y[:] = 0
    P.sigma = 3.0
    P.prox(-Y, 2.0)
    assert_array_equal(J @ Y[::-1], before)


def test_an_empty_set_has_no_jacobian():
    with pytest.raises(ValueError, match="infeasible"):
        CompositeProx(pp.Box(1.0), np.array([[1.0], [-1.0]])).jacobian([0.0], 1.0)


@pytest.mark.parametrize("group", [1, 2])
def test_it_holds_its_parameters(group):
    b, weights = np.zeros(20), np.full(20, 0.3)
    P = CompositeProx(pp.L21(group, weights), A, b=b)
    expected = P.jacobian(Y, 0.7) @ Y[::-1]
    J = P.jacobian(Y, 0.7)
    b += 5
    weights *= 9
    assert_allclose(J @ Y[::-1], expected, atol=1e-9)


def test_an_offset_or_a_tiny_scale_changes_nothing():
    P, w = QUOTIENTS["isotropic"](), Y[::-1]
    assert_allclose(P.jacobian(Y + 1e4, 1.0) @ w, P.jacobian(Y, 1.0) @ w, atol=1e-3)
    assert_allclose(P.jacobian(0 * Y, 1e-10) @ w, w.mean(), atol=1e-4)


def test_high_differences_give_the_projection_onto_their_splines_or_warn():
    n = 5000
    u = np.linspace(0, 1, n)
    y, along = np.sin(9 * u) + 0.1 * np.random.default_rng(0).standard_normal(n), np.sin(60 * u)
    P = TrendFilter(n, 1e9, order=4)
    knots = np.flatnonzero(abs(P.solve(y, 1.0).dual) > 1e9 * (1 - 1e-9))
    # These are the discrete splines whose fourth differences vanish but at one knot.
    after = np.maximum(np.arange(n)[:, None] - knots - 3.0, 0)
    splines = np.column_stack([np.vander(u, 4), after * (after + 1) * (after + 2) / n**3])
    expected = splines @ np.linalg.lstsq(splines, along)[0]
    with warnings.catch_warnings():
        # The solve itself ends at the rounding floor.
        warnings.simplefilter("ignore", ConvergenceWarning)
        exact, hopeless = P.jacobian(y, 1.0), TrendFilter(n, 1e13, order=5).jacobian(y, 1.0)
    assert np.linalg.norm(exact @ along - expected) < 1e-3 * np.linalg.norm(expected)
    with pytest.warns(ConvergenceWarning, match="too ill-conditioned"):
        hopeless @ along

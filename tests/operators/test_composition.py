"""Any operator inside any other, against the same problem written out for CVXPY."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import cvx_prox, difference, gradient, needs_numba, norm, photograph, slow_but
from written_out import tgv, trend, tv

from pyproximal_composite import CompositeProx, SumCompositeProx, TotalVariation, TrendFilter
from pyproximal_composite import TotalGeneralizedVariation as TGV

SHAPE = (3, 4)
N = 12


def identity(n=N):
    return pylops.Identity(n)


def leaf(rng):
    """Return an operator on `N` entries, and what gives its terms and constraints."""
    kind = rng.integers(7)
    kept = rng.random(SHAPE) < 0.85 if rng.random() < 0.3 else None
    inside = np.arange(N) if kept is None else np.flatnonzero(kept)
    lower = -0.4 if rng.random() < 0.3 else None

    def bounds(x):
        return [] if lower is None else [x[inside] >= lower]

    if kind < 2:
        P = TotalVariation(SHAPE, 0.2, isotropic=kind == 0, mask=kept, lower=lower)
        return P, lambda x: [tv(x, SHAPE, 0.2, kept, kind == 0), *bounds(x)]
    if kind < 4:
        P = TGV(SHAPE, 0.2, 0.15, mask=kept, lower=lower)
        return P, lambda x: [tgv(x, SHAPE, 0.2, 0.15, kept), *bounds(x)]
    if kind == 4:
        t = rng.permutation(np.append(np.cumsum(0.5 + rng.random(N - 1)), 0))
        t[0] = t[rng.integers(2)]
        order = int(rng.integers(1, 4))
        return TrendFilter(t, 0.3, order=order), lambda x: trend(x, t, 0.3, order)
    if kind == 5:
        return pp.Box(-1.0, 0.8), lambda x: [x >= -1, x <= 0.8]
    return pp.L1(0.1), lambda x: [0.1 * cp.norm1(x)]


def times(factor, terms):
    return [t if isinstance(t, cp.Constraint) else factor * t for t in terms]


def nested(rng, depth, **options):
    """Return a random tree. Its constraints all hold at 0."""
    if not depth:
        return leaf(rng)
    f, of_f = nested(rng, depth - 1)
    g, of_g = nested(rng, rng.integers(depth))
    v = 0.1 * rng.uniform(-1, 1) * np.ones(N)
    slope = 0.2 * rng.standard_normal(N)
    f, terms = [
        (f, of_f),
        (1.5 * f, lambda x: times(1.5, of_f(x))),
        (f + slope, lambda x: [*of_f(x), slope @ x]),
        (f.precomposition(-2.0, v), lambda x: of_f(v - 2 * x)),
    ][rng.integers(4)]
    A = np.eye(N) + 0.2 * rng.standard_normal((N, N))
    place = rng.integers(6)
    if place == 0:
        return CompositeProx(f, identity(), **options), terms
    if place == 1:
        return CompositeProx(f, A, b=v, **options), lambda x: terms(A @ x + v)
    if place == 2:
        P = SumCompositeProx(g, f, identity(), **options)
    elif place == 3:
        P = SumCompositeProx(f, g, identity(), **options)
    elif place == 4:
        P = CompositeProx([f, g], [identity(), identity()], **options)
    else:
        stack = pp.VStack([f, g], nn=[N, N])
        P = CompositeProx(stack, pylops.VStack([identity(), identity()]), **options)
    return P, lambda x: terms(x) + of_g(x)


@pytest.mark.parametrize("seed", slow_but(range(15), 2, 4, 7, 8))
def test_random_trees_agree_with_cvxpy(seed, without_kernels):
    rng = np.random.default_rng(seed)
    P, terms = nested(rng, 1 + seed % 2, rtol=1e-3)
    y = rng.standard_normal(N)
    result = P.solve(y, 1.0)
    error = norm(result.x - cvx_prox(terms, y))
    assert result.converged
    assert error <= 1e-3 * norm(y - result.x) + 1e-7
    assert result.error_bound is None or error <= result.error_bound + 1e-7


def stacked(f, g, n):
    return CompositeProx(pp.VStack([f, g], nn=[n, n]), pylops.VStack([identity(n), identity(n)]))


PLACES = {
    "f": lambda P, n: CompositeProx(P, identity(n)),
    "under a box": lambda P, n: SumCompositeProx(pp.Box(0.1, 0.8), P, identity(n)),
    "g": lambda P, n: SumCompositeProx(P, pp.Box(0.1, 0.8), identity(n)),
    "in a list": lambda P, n: CompositeProx([pp.Box(0.1), P], [identity(n), identity(n)]),
    "in a stack": lambda P, n: stacked(P, pp.Box(0.1), n),
    "scaled": lambda P, n: CompositeProx(2.0 * P.precomposition(0.5, 0.1), identity(n)),
    "behind a matrix": lambda P, n: CompositeProx(P, np.eye(n)),
    "tilted": lambda P, n: CompositeProx(P + np.linspace(0, 0.1, n), identity(n)),
}
INNER = {
    "TGV": lambda: TGV((24, 24), 0.1, 0.2),
    "bounded TV": lambda: TotalVariation((24, 24), 0.1, upper=0.7),
    "steps": lambda: TotalVariation(576, 0.1),
    "trend": lambda: TrendFilter(np.sqrt(np.arange(576.0))[::-1], 0.1),
}


@needs_numba
@pytest.mark.parametrize("place", slow_but(PLACES, 0, 6))
@pytest.mark.parametrize("inner", slow_but(INNER, 0, 2, 3))
def test_the_method_and_the_bound_are_kept(inner, place):
    y = photograph(24)[:24, :24].ravel()
    alone = INNER[inner]()
    P = PLACES[place](INNER[inner](), y.size)
    alone.rtol = P.rtol = 1e-2
    expected = alone.solve(y, 1.0)
    result = P.solve(y, 1.0)
    assert result.converged
    assert result.method == expected.method
    assert result.error_bound <= 1e-2 * norm(y - result.x)
    assert result.niter <= 3 * expected.niter + 20


def test_the_duals_of_terms_that_joined_g_are_subgradients(rng):
    y = 2 * rng.standard_normal(N)
    slope = 0.3 * rng.standard_normal(N)
    terms = [pp.Box(lower=-0.5), pp.L1(0.2) + slope, pp.Box(upper=0.5)]
    D = difference(N)
    result = CompositeProx(terms, [identity(), D, identity()]).solve(y, 1.0)
    below, middle, above = result.dual.reshape(3, N)
    assert_allclose(y - result.x, below + D.H @ middle + above, atol=1e-9)
    assert min(-below.min(), above.max()) > 0.1
    assert_allclose(below * (result.x + 0.5), 0, atol=1e-9)
    assert_allclose(above * (result.x - 0.5), 0, atol=1e-9)
    assert abs(middle - slope).max() <= 0.2 + 1e-9


@pytest.mark.parametrize("make", slow_but([TotalVariation, TGV], 0))
@pytest.mark.parametrize("place", ["f", "under a box", "scaled"])
def test_nan_outside_a_nested_mask_comes_back(make, place, rng, without_kernels):
    kept = np.ones(SHAPE, bool)
    kept[0, :2] = False
    y = rng.random(N)
    P = PLACES[place](make(SHAPE, 0.1, mask=kept), N)
    P.rtol = 1e-2
    expected = P.prox(y, 1.0)
    x = P.prox(np.where(kept.ravel(), y, np.nan), 1.0)
    assert np.isnan(x[:2]).all()
    assert norm(x[2:] - expected[2:]) <= 2e-2 * norm(y - expected)
    assert 0 < P(x) < np.inf


def test_nan_that_another_term_would_spread_is_refused():
    masked = TotalVariation(4, mask=[0, 1, 1, 1])
    with pytest.raises(ValueError, match="not finite"):
        SumCompositeProx(masked, pp.L1(), difference(4)).prox([np.nan, 1, 2, 3], 1.0)


@pytest.mark.slow
def test_tgv_with_axes_channels_a_mask_and_bounds(rng, compiled_or_not):
    shape = (2, 3, 4)
    kept = rng.random(shape) < 0.9
    y = rng.standard_normal((*shape, 2))
    P = TGV(y.shape, 0.3, 0.2, axes=(1, 2), channel_axis=-1, mask=kept, lower=-0.5, upper=0.6)
    P.rtol = 1e-2
    inside = np.flatnonzero(np.repeat(kept, 2))

    def terms(x):
        return [tgv(x, shape, 0.3, 0.2, kept, (1, 2), 2), x[inside] >= -0.5, x[inside] <= 0.6]

    result = P.solve(y, 1.0)
    assert result.converged
    assert norm(result.x.ravel() - cvx_prox(terms, y.ravel())) <= result.error_bound


@pytest.mark.parametrize("weight", slow_but([0.0, 1e-12], 0))
def test_tgv_with_a_patch_of_no_weight(weight):
    y = photograph(8)
    sigma = np.full(y.shape, 0.1)
    sigma[2:5, 2:5] = weight
    result = TGV(y.shape, sigma, 0.2, rtol=1e-2).solve(y, 1.0)
    expected = cvx_prox(lambda x: [tgv(x, y.shape, sigma, 0.2)], y.ravel())
    assert result.converged
    assert result.niter < 20_000
    assert norm(result.x.ravel() - expected) <= 1e-2 * norm(y - result.x)


def test_the_conjugate_of_a_trend_goes_through_its_prox(rng):
    y = rng.standard_normal(N)
    P = TrendFilter(N, 0.3)
    assert_allclose(CompositeProx(P.H, identity()).prox(y, 1.0), y - P.prox(y, 1.0), atol=1e-7)


class TruncatedTV(pp.ProxOperator):
    """A user's own iteration, which stops after a fixed count."""

    def __init__(self, shape, niter):
        super().__init__()
        self.G = gradient(shape)
        self.niter = niter

    def prox(self, y, tau):
        p = np.zeros((2, y.size))
        for _ in range(self.niter):
            p += self.G.matvec(y - self.G.rmatvec(p.ravel())).reshape(2, -1) / 8
            p /= np.maximum(norm(p, axis=0) / (0.1 * tau), 1)
        return y - self.G.rmatvec(p.ravel())


@pytest.mark.parametrize("place", ["f", "g"])
@pytest.mark.parametrize(("niter", "rtol"), slow_but([(5, 1e-2), (30, 1e-5), (100, 0.3)], 0))
def test_an_inexact_prox_never_passes_for_an_exact_one(niter, rtol, place, capsys):
    y = photograph(8).ravel()
    P = PLACES[place](TruncatedTV((8, 8), niter), y.size)
    P.rtol = rtol
    P.show = True
    result = P.solve(y, 1.0)
    expected = PLACES[place](TotalVariation((8, 8), 0.1), y.size).prox(y, 1.0)
    assert result.converged == (norm(result.x - expected) <= rtol * norm(y - result.x))
    assert result.converged == (rtol > 0.1)
    assert "exact finish" not in capsys.readouterr().out
    if not result.converged:
        with pytest.warns(UserWarning, match="not accurate enough"):
            P.prox(y, 1.0)


def test_tgv_in_a_ball_keeps_its_bound(rng):
    y = rng.standard_normal(N)
    P = SumCompositeProx(pp.EuclideanBall(0.0, 1.0), TGV(SHAPE, 0.2, 0.15), identity(), rtol=1e-2)
    result = P.solve(y, 1.0)
    expected = cvx_prox(lambda x: [tgv(x, SHAPE, 0.2, 0.15), cp.norm(x) <= 1], y)
    assert result.converged
    assert norm(result.x - expected) <= result.error_bound


def test_tgv_without_one_weight_is_zero(rng, without_kernels):
    y = rng.standard_normal(SHAPE)
    assert_allclose(TGV(SHAPE, 0.1, 0.0, niter=1000).prox(y, 1.0), y)


@pytest.mark.parametrize("inner", [TrendFilter(N, 0.3), TGV(N, 0.3, 0.2)])
def test_the_papers_step_calls_the_prox_of_what_it_cannot_take_apart(inner, rng):
    y = rng.standard_normal(N)
    result = CompositeProx(inner, identity(), method="km", mu=1.0, rtol=1e-2).solve(y, 1.0)
    assert result.converged
    assert_allclose(result.x, inner.prox(y, 1.0), atol=1e-6)

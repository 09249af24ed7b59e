"""The balancer on made-up errors, and the problems on which the steps are hard to balance."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import conditioned, dense, l21, minimise, needs_numba, norm, opaque, photograph
from pylops.signalprocessing import Convolve2D
from written_out import tv

from pyproximal_composite import CompositeProx, SumCompositeProx, TotalVariation
from pyproximal_composite._solving.iterate import Balance
from pyproximal_composite._solving.methods.primal_dual.balancer import Balancer
from pyproximal_composite._solving.methods.primal_dual.measuring import Check
from pyproximal_composite._solving.methods.primal_dual.metrics import Metric


def paces(errors, count=40, has_quadratic=True):
    """Return the paces that follow from ``errors(pace)``: the dual's, the primal's, the blocks'."""
    spec = SimpleNamespace(has_quadratic=has_quadratic)
    problem = SimpleNamespace(form=SimpleNamespace(spec=spec))
    balancer = Balancer(problem, Metric(problem), Balance(Metric.scheme, 1.0))
    found = [balancer.pace()]
    for _ in range(count):
        balancer.rebalance(Check(None, [], [], *errors(found[-1])), None)
        found.append(balancer.pace())
    return found


@pytest.mark.parametrize("has_quadratic", [True, False])
@pytest.mark.parametrize("best", [1e-6, 0.3, 1e6])
def test_the_step_approaches_the_balance_from_one_side(best, has_quadratic):
    found = paces(lambda pace: ((best / pace.dual_step_scale) ** 2, 1.0), 40, has_quadratic)
    distances = np.log10([pace.dual_step_scale / best for pace in found]) * np.sign(1 - best)
    assert np.all((np.diff(distances) <= 0) & (np.diff(distances) >= -1 - 1e-12))
    assert 0 <= distances[-1] < 1e-6


@pytest.mark.parametrize("has_quadratic", [True, False])
@pytest.mark.parametrize("errors", [(0.0, 1.0), (1.0, 0.0), (np.inf, 1.0)])
def test_the_step_stays_finite_if_one_error_vanishes(errors, has_quadratic):
    assert 1e-101 < paces(lambda _: errors, 400, has_quadratic)[-1].dual_step_scale < 1e101


def test_the_shares_follow_the_errors_and_leave_no_block_without_a_step():
    assert_allclose(paces(lambda _: (1.0, 1.0, (3.0, 1.0)))[-1].shares, [0.75, 0.25])
    shares = paces(lambda _: (1.0, 1.0, (1.0, 0.0, 0.0)))[-1].shares
    assert sum(shares) == pytest.approx(1)
    assert min(shares) > 0.02


def test_a_norm_that_is_too_low_is_raised(rng):
    A, b = conditioned(rng, 30, 10, 5), rng.standard_normal(30)
    P = CompositeProx(pp.L2(b=b), opaque(A), norm=norm(A, 2) / 3, method="primal_dual")
    result, expected = P.minimize(), np.linalg.lstsq(A, b, rcond=None)[0]
    assert result.converged
    assert norm(result.x - expected) <= 1e-3 * norm(expected - expected.mean())


def blur(side, width):
    window = np.exp(-(np.arange(-5, 6) ** 2) / (2 * width**2))
    return Convolve2D((side, side), np.outer(window, window) / window.sum() ** 2, offset=(5, 5))


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 4])
def test_a_noise_ball_gives_the_right_picture(copies, rng, without_kernels):
    A = np.vstack([dense(blur(12, 1.0))] * copies)
    noise = 0.02 * rng.standard_normal(len(A))
    data = A @ photograph(16, 0)[:12, :12].ravel() + noise
    ball = pp.EuclideanBall(data, norm(noise))
    P = SumCompositeProx(TotalVariation((12, 12)), ball, opaque(A), method="primal_dual")
    result = P.minimize()
    expected = minimise(
        lambda x: (tv(x, (12, 12), 1.0), [cp.norm(A @ x - data) <= norm(noise)]), 144
    )
    assert result.converged
    assert norm(result.x.ravel() - expected) <= 1e-3 * norm(expected - expected.mean())


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize(("width", "noise"), [(1.0, 0.02), (2.0, 0.01), (3.0, 0.03)])
def test_a_noise_ball_costs_little_more_than_least_squares(width, noise, rng):
    A, prior = blur(128, width), TotalVariation((128, 128))
    data = A @ photograph(128, 0).ravel() + noise * rng.standard_normal(128**2)
    result = SumCompositeProx(prior, pp.EuclideanBall(data, 128 * noise), A).minimize()
    # With the ball's multiplier as its weight, least squares has the same minimiser.
    weight = norm(result.dual[-data.size :]) / (128 * noise)
    expected = SumCompositeProx(prior, pp.L2(b=data, sigma=weight), A, rtol=1e-4).minimize().x
    assert norm(A @ expected.ravel() - data) == pytest.approx(128 * noise, rel=1e-4)
    assert norm(result.x - expected) <= 1e-3 * norm(expected - expected.mean())
    assert result.converged
    assert result.niter < 300


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize(("seed", "share", "tau"), [(2, 0.4, 5.0), (0, 0.4, 50.0)])
def test_every_proximal_point_step_converges_with_fixed_pixels(seed, share, tau):
    rng = np.random.default_rng(seed)
    y = np.kron(rng.random((4, 4)), np.ones((12, 12))).ravel() + 0.1 * rng.standard_normal(48**2)
    fixed = rng.random(y.size) < share
    box = pp.Box(np.where(fixed, y, -np.inf), np.where(fixed, y, np.inf))
    C = pylops.Gradient((48, 48), kind="forward")
    P = SumCompositeProx(box, pp.L21(2), C)
    x = np.where(fixed, y, 0)
    for _ in range(45):
        result = P.solve(x, tau)
        x = result.x
        assert result.converged
        assert result.niter < 25_000
    assert_array_equal(x[fixed], y[fixed])
    z = cp.Variable(y.size)
    least = cp.Problem(cp.Minimize(l21(C.tosparse() @ z, 2)), [z[fixed] == y[fixed]])
    assert pp.L21(2)(C @ x) == pytest.approx(least.solve(cp.CLARABEL), rel=1e-6)

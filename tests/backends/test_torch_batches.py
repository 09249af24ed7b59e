"""Each picture of a batch gets the gradient that it would get alone, whatever the others hold."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.linalg import norm

from pyproximal_composite import CompositeProx, TotalGeneralizedVariation, TotalVariation

torch = pytest.importorskip("torch")

_rng = np.random.default_rng(0)
Y = np.kron(_rng.random((2, 6, 6)) / 2, np.ones((8, 8))) + 0.1 * _rng.standard_normal((2, 48, 48))
W = _rng.standard_normal(Y.shape)


def tv(y, sigma, **options):
    return TotalVariation(y.shape, sigma, axes=(1, 2), **options).prox(y, 1.0)


def by_step(y, sigma, **options):
    return TotalVariation(y.shape, axes=(1, 2), **options).prox(y, sigma)


def batch_last(y, sigma, **options):
    y, sigma = y.permute(1, 2, 0), sigma.permute(1, 2, 0)
    return TotalVariation(y.shape, sigma, axes=(0, 1), **options).prox(y, 1.0).permute(2, 0, 1)


def tgv(y, sigma, **options):
    return TotalGeneralizedVariation(y.shape, sigma.numpy(), axes=(1, 2), **options).prox(y, 1.0)


def deblurred(y, sigma, **options):
    misfit = CompositeProx(pp.L2(), pylops.Smoothing1D(3, tuple(y.shape), axis=1), b=-y)
    return (TotalVariation(y.shape, sigma, axes=(1, 2)) + misfit).minimize(**options).x


def first_gradient(solve, data, weights, forces, **options):
    """Return the gradient of the first picture. The lists give a factor for each picture."""
    data, weights, forces = (np.reshape(a, (-1, 1, 1)) for a in (data, weights, forces))
    y = torch.tensor(data * Y[: data.size], requires_grad=True)
    x = solve(y, torch.tensor(0.1 * weights), **options)
    x.backward(torch.tensor(forces * W[: data.size]))
    return y.grad[0].numpy()


@pytest.mark.parametrize(
    "solve", [tv, *(pytest.param(f, marks=pytest.mark.slow) for f in (by_step, batch_last, tgv))]
)
def test_a_prox(solve):
    exact = first_gradient(solve, 1.0, 1.0, 1.0, rtol=1e-4)
    alone = norm(first_gradient(solve, 1.0, 1.0, 1.0) - exact)
    for data, weight, force in [(255, 255, 1), (255, 10, 1), (1, 1, 255), (1, 1, 0), (0, 1, 1)]:
        found = first_gradient(solve, [1.0, data], [1.0, weight], [1.0, force])
        # The errors scatter about the 7% that the manual gives for one picture.
        assert norm(found - exact) < max(2 * alone, 0.07 * norm(exact)), (data, weight, force)


@pytest.mark.slow
def test_a_minimisation():
    exact = first_gradient(deblurred, 1.0, 1.0, 1.0, rtol=1e-4)
    for scale, force in [(255, 1), (1, 255)]:
        found = first_gradient(deblurred, [1.0, scale], [1.0, scale], [1.0, force])
        assert norm(found - exact) < 0.02 * norm(exact)


@pytest.mark.parametrize("coupling", [{"channel_axis": 0}, {"sampling": (10, 1, 1)}])
def test_pictures_that_act_on_each_other_are_not_split(coupling):
    P = TotalVariation(Y.shape, 0.03, rtol=1e-7, **coupling)
    w = W * np.reshape([0, 1], (2, 1, 1))
    expected = (P.prox(Y + 1e-5 * w, 1.0) - P.prox(Y - 1e-5 * w, 1.0))[0] / 2e-5
    assert norm((P.jacobian(Y, 1.0) @ w)[0] - expected) < 0.1 * norm(expected)

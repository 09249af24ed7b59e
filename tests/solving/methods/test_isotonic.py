"""Monotone fits against CVXPY."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from oracles import cvx_prox, dense, difference, norm
from scipy.optimize import isotonic_regression

from pyproximal_composite import CompositeProx, SumCompositeProx


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("C", "lower", "upper", "box"),
    [
        (difference(24), 0.0, np.inf, None),
        (difference(24), -np.inf, 0.0, (-0.2, 0.1)),
        (-2 * pylops.FirstDerivative(24, kind="backward"), 0.1, np.inf, None),
        (pylops.FirstDerivative((6, 4), 0, 0.5, "backward"), np.linspace(-1, 1, 24), np.inf, None),
        (sp.csr_array(-2 * np.diff(np.eye(24), axis=0)), np.linspace(-1, 1, 23), np.inf, None),
        (difference((3, 8)), 0.0, np.inf, (0.0, np.inf)),
    ],
)
def test_agrees_with_cvxpy(C, lower, upper, box, weighted, rng):
    y, tau, D = (
        rng.standard_normal(24),
        rng.uniform(0.1, 3, 24) if weighted else 0.5,
        C @ np.eye(24) if sp.issparse(C) else dense(C),
    )
    real, f = D.any(axis=1), pp.Box(lower, upper)
    limits = np.clip([lower + 0 * real, upper + 0 * real], -1e3, 1e3)[:, real]
    inside = np.clip(box or (-1e3, 1e3), -1e3, 1e3)
    expected = cvx_prox(
        lambda x: [
            D[real] @ x >= limits[0],
            D[real] @ x <= limits[1],
            x >= inside[0],
            x <= inside[1],
        ],
        y,
        tau,
    )
    result = (SumCompositeProx(pp.Box(*box), f, C) if box else CompositeProx(f, C)).solve(y, tau)
    assert (result.status, result.method) == ("converged", "isotonic")
    assert norm(result.x - expected) < 1e-7
    assert result.error_bound < 1e-11
    assert norm(np.clip(y - tau * (D.T @ result.dual), *inside) - result.x) < 1e-11


def test_two_sided_limits_go_elsewhere(rng):
    assert CompositeProx(pp.Box(0, 1), difference(9)).solve(rng.random(9), 1.0).method == "newton"


def test_weights_of_very_different_sizes(rng):
    y, tau = rng.standard_normal(2000), np.where(np.arange(2000) % 50, 1, 1e12)
    x = CompositeProx(pp.Box(lower=0.0), difference(2000)).prox(y, tau)
    assert norm(x - isotonic_regression(y, weights=1 / tau).x) < 1e-12

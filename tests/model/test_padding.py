"""The rows of zeros that pad a derivative carry no constraint."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, difference, gradient

from pyproximal_composite import CompositeProx, SumCompositeProx

Y, RISING = np.array([0.0, 2, 1, 3]), [0, 1.45, 1.55, 3]
D, N = difference(4), 12
LONG = difference(N)


@pytest.mark.parametrize("method", ["auto", "newton", "accelerated", "anderson", "km"])
def test_a_least_slope(method):
    P = CompositeProx(pp.Box(lower=0.1), D, method=method, rtol=1e-7)
    assert_allclose(P.prox(Y, 1.0), RISING, atol=1e-6)
    assert P(np.array(RISING)) is True
    assert P(np.zeros(4)) is False


@pytest.mark.parametrize(
    "build",
    [
        lambda: CompositeProx(pp.Box(lower=0.0), D, b=-0.1),
        lambda: CompositeProx(3.0 * pp.Box(upper=0.0).precomposition(-2.0, 0.2), D),
        lambda: CompositeProx(pp.VStack([pp.Box(0.1), pp.Box(np.full(2, 0.1))], [2, 2]), D),
        lambda: CompositeProx(pp.Sum([pp.Box(0.1), pp.Box(upper=9.0)]), D),
        lambda: CompositeProx(pp.L1(5.0).H, D, b=-5.1),
        lambda: CompositeProx(CompositeProx(pp.Box(0.1), D), np.eye(4)),
        lambda: SumCompositeProx(CompositeProx(pp.Box(0.1), D), pp.L1(0.0), D),
    ],
)
def test_other_ways_to_state_it(build):
    P = build()
    P.rtol = 1e-7
    assert_allclose(P.prox(Y, 1.0), RISING, atol=1e-6)


OPERATORS = {
    "backward": pylops.FirstDerivative(N, kind="backward"),
    "centred": pylops.FirstDerivative(N),
    "five points": pylops.FirstDerivative(N, order=5),
    "second": pylops.SecondDerivative(N),
    "Gradient": gradient((3, 4)),
    "Laplacian": pylops.Laplacian((3, 4)),
    "stack": pylops.VStack([2 * LONG, pylops.Identity(N)]),
    "side by side": pylops.HStack([difference(6), difference(6)]),
    "blocks": pylops.BlockDiag([difference(6), difference(6)]),
    "many blocks": pylops.BlockDiag([difference(2)] * 6),
    "sum": LONG + pylops.SecondDerivative(N),
    "weighted": pylops.Diagonal(np.arange(1.0, 13)) @ LONG @ pylops.Diagonal(np.arange(1.0, 13)),
    "reordered": pylops.MatrixMult(np.eye(N)[::-1]) @ LONG,
    "restricted": pylops.Restriction(N, [0, 5, 11]) @ LONG,
    "subclass": type("Mine", (pylops.FirstDerivative,), {})(N, kind="forward"),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.usefixtures("uncompiled")
def test_padding_is_followed_through_the_algebra(name, rng):
    y, matrix = rng.standard_normal(N), dense(OPERATORS[name])
    rows = matrix[matrix.any(axis=1)]
    assert len(rows) < len(matrix)
    P = CompositeProx(pp.Box(lower=0.1), OPERATORS[name], rtol=1e-7)
    assert_allclose(P.prox(y, 1.0), cvx_prox(lambda x: rows @ x >= 0.1, y), atol=1e-5)
    assert P(P.result.x) is True


def test_prescribed_complex_slopes():
    P = CompositeProx(pp.AffineSet(D, np.full(4, 1j), 9), np.eye(4), rtol=1e-7)
    assert_allclose(P.prox(Y + 0j, 1.0), 1.5 + 1j * (np.arange(4) - 1.5), atol=1e-5)


@pytest.mark.parametrize("C", [dense(D), pylops.Diagonal(np.array([1.0, 0, 1, 1])) @ D])
def test_a_zero_row_of_the_users_own_still_counts(C):
    P = CompositeProx(pp.Box(lower=0.1), C)
    assert P.solve(Y, 1.0).status == "infeasible"
    assert P(np.arange(4.0)) is False


def test_finite_functions_keep_their_value_there():
    x = np.arange(4.0)
    assert CompositeProx(pp.L1(g=np.full(4, 3.0)), D)(x) == 3 * 2 + 3
    assert CompositeProx(pp.Box(0.5) + np.ones(4), D)(x) == 3
    assert CompositeProx(pp.VStack([pp.Box(0.5), pp.L1()], [2, 2]), D, b=2.0)(x) == 3 + 2


def test_a_row_that_stops_being_padding_is_constrained():
    order = np.arange(4)
    pick = pylops.FunctionOperator(lambda v: v[order], lambda v: np.bincount(order, v, 4), 4, 4)
    lower = np.array([0.1, 0.1, 0.1, 3.0])
    P = CompositeProx(pp.Box(lower), pick @ D, rtol=1e-7)
    assert_allclose(P.prox(Y, 1.0), RISING, atol=1e-6)
    order[3] = 0
    expected = cvx_prox(lambda x: cp.diff(x) >= [3, 0.1, 0.1], Y)
    assert_allclose(P.prox(Y, 1.0), expected, atol=1e-5)

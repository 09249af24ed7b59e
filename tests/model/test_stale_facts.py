"""What was found out about a matrix-free operator is checked before it is used again."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import dense, difference, norm

from pyproximal_composite import CompositeProx

N = 40
D, Y = dense(difference(N)), np.cos(np.arange(N))


def scaled(s):
    """``s * (D @ x)``, for an array `s` that the test changes in place."""
    return pylops.FunctionOperator(
        lambda x: s * (D @ x), lambda v: D.T @ (s.conj() * v), N, N, dtype=s.dtype
    )


def test_a_range_that_turns_complex_and_back():
    s = np.ones(N, complex)
    P, expected = CompositeProx(pp.L1(0.3), scaled(s)), CompositeProx(pp.L1(0.3), D).prox(Y, 1.0)
    for phase in (1, np.exp(1.2j), 1):
        s[:] = phase
        result = P.solve(Y, 1.0)
        assert result.converged
        assert norm(result.x - expected) <= result.error_bound + 1e-9
    assert result.dual.dtype == float


def test_an_operator_that_shrinks_takes_as_long_as_a_new_one():
    s = np.ones(N)
    P = CompositeProx(pp.L21(2, 0.3), scaled(s), method="accelerated")
    P.prox(Y, 1.0)
    s *= 0.01
    P.reset()
    new = CompositeProx(pp.L21(2, 0.3), scaled(s), method="accelerated").solve(Y, 100.0)
    assert P.solve(Y, 100.0).niter == new.niter


def test_the_gradient_and_the_value_see_the_change():
    s = np.ones(N, complex)
    smooth, box = CompositeProx(pp.L2(), scaled(s)), CompositeProx(pp.Box(-9, 9), scaled(s))
    smooth.grad(Y), box(Y)
    s *= 1j
    assert_allclose(smooth.grad(Y), D.T @ D @ Y)
    with pytest.raises(ValueError, match="real values only"):
        box(Y)


def test_an_offset_inside_a_function_sees_the_change():
    s = np.ones(N)
    f = pp.L2(scaled(s), Y)
    cases = [CompositeProx(f, np.eye(N), b=Y), CompositeProx(f.precomposition(1.0, Y), np.eye(N))]
    for factor in (1, 3):
        s[:] = factor
        for P in cases:
            assert P(Y) == pytest.approx(norm(factor * D @ (2 * Y) - Y) ** 2 / 2)


def test_a_change_to_one_product_alone_is_refused():
    for changed in (0, 1):
        pair = [D.copy(), D.T.copy()]
        P = CompositeProx(pp.L21(2, 0.3), pylops.FunctionOperator(pair[0].dot, pair[1].dot, N, N))
        P.prox(Y, 1.0)
        pair[changed] *= 0.5
        with pytest.raises(ValueError, match="adjoint"):
            P.prox(Y, 1.0)


def test_a_quadratic_that_loses_its_symmetry_is_refused():
    A = D.T @ D
    P = CompositeProx(pp.Quadratic(pylops.FunctionOperator(A.dot, A.dot, N, N)), np.eye(N))
    P.prox(Y, 1.0)
    A += D - D.T
    with pytest.raises(ValueError, match="symmetric"):
        P.prox(Y, 1.0)

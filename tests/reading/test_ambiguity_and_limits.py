"""Input that can be read in two ways gets a warning, and input past a limit gets a refusal."""

import warnings
from functools import reduce

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import dense, difference, gradient
from scipy.sparse.linalg import aslinearoperator

from pyproximal_composite import CompositeProx, TotalVariation, TrendFilter

TALL = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
PAIR = np.array([1.0, 2.0])


@pytest.mark.parametrize(
    "make",
    [
        lambda v: CompositeProx(pp.Box(upper=v), TALL),
        lambda v: CompositeProx(pp.L1(v), TALL),
        lambda v: CompositeProx(pp.L1(), TALL, b=v),
    ],
)
def test_tiling_over_the_rows_of_a_matrix_is_named(make):
    with pytest.warns(UserWarning, match="has 2 entries, but the operator has 4 rows"):
        x = make(PAIR).prox([5.0, 7.0], 1.0)
    assert_allclose(x, make(np.tile(PAIR, 2)).prox([5.0, 7.0], 1.0))


@pytest.mark.parametrize("rows", [3, 5])
def test_groups_across_the_components_are_named(rows):
    C = pylops.MatrixMult(np.diff(np.eye(rows), axis=0), otherdims=(2,))
    with pytest.warns(UserWarning, match=rf"Transpose\(\({rows - 1}, 2\), \(1, 0\)\) @ C"):
        CompositeProx(pp.L21(2), C)
    y = np.tile([3.0, 4.0], (rows, 1))
    y[0] = 0
    with warnings.catch_warnings(action="error"):
        x = CompositeProx(pp.L21(2), pylops.Transpose(C.dimsd, (1, 0)) @ C).prox(y, 1.0)
    assert_allclose(x[0], [0.6, 0.8], atol=1e-6)


def test_a_column_on_a_square_colour_picture(rng, uncompiled):
    y = rng.random((4, 4, 3))
    column = np.array([[0.1], [0.2], [0.5], [1.0]])

    def prox(sigma, tau):
        return TotalVariation(y.shape, sigma, channel_axis=-1, rtol=0, niter=4).solve(y, tau).x

    with pytest.warns(UserWarning, match=r"tau can be read in two ways.*\(1, 4, 1\).*\(4, 1, 1\)"):
        by_tau = prox(0.1, column)
    with pytest.warns(UserWarning, match=r"sigma can be read in two.*\(4, 1, 1\).*\(1, 4, 1\)"):
        by_sigma = prox(column, 0.1)
    with warnings.catch_warnings(action="error"):
        assert_allclose(by_tau, prox(0.1, column[None]))
        assert_allclose(by_sigma, prox(column[..., None], 0.1))


def test_a_weight_for_each_pixel_of_a_stack_needs_no_warning():
    with warnings.catch_warnings(action="error"):
        CompositeProx(pp.L1(np.ones((3, 4))), gradient((3, 4)))
        CompositeProx(pp.L1(np.ones(4)), pylops.VStack([difference(4), difference(4)]))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_point_that_is_not_finite_is_in_no_set(bad):
    assert CompositeProx(pp.Box(0, 1), np.eye(2))([bad, 0.5]) is False
    assert TotalVariation(2, lower=0)([bad, 0.5]) is False


def repeated(wrap, start, times):
    return reduce(lambda inner, _: wrap(inner), range(times), start)


def test_deep_statements_within_the_limits_are_solved(rng):
    y = rng.standard_normal(6)
    one = pylops.Identity(6)
    shrunk = pp.L1(0.3).prox(y, 1.0)
    nested = repeated(lambda P: CompositeProx(P, one), pp.L1(0.3), 90)
    assert_allclose(nested.prox(y, 1.0), shrunk)
    summed = repeated(lambda C: C + one, one, 299)
    assert_allclose(CompositeProx(pp.L1(0.001), summed).prox(y, 1.0), shrunk, atol=1e-9)
    stacked = repeated(lambda C: pylops.VStack([C]), one, 195)
    assert_allclose(CompositeProx(pp.L1(0.3), stacked).prox(y, 1.0), shrunk, atol=1e-9)
    power = pylops.Roll(6) ** 999
    assert_allclose(CompositeProx(pp.L1(0.3), power).prox(y, 1.0), shrunk, atol=1e-9)
    cube = difference(6) ** 3
    expected = CompositeProx(pp.L1(0.3), dense(cube)).prox(y, 1.0)
    assert_allclose(CompositeProx(pp.L1(0.3), cube).prox(y, 1.0), expected, atol=1e-7)


SCIPY = aslinearoperator(np.eye(3))
ONE = pylops.Identity(3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: TrendFilter(100_000, order=500), "order is 500, but the limit is"),
        (lambda: CompositeProx(pp.L1(), pylops.Roll(100) ** 10**8), "power of an operator"),
        (lambda: CompositeProx(pp.L1(), ((ONE**999) ** 999) ** 9), "number of terms in C"),
        (lambda: CompositeProx(repeated(lambda f: 1.0 * f, pp.L1(), 1000), ONE), "levels deep"),
        (lambda: CompositeProx(pp.L1(), repeated(lambda C: C + ONE, ONE, 2000)), "levels deep"),
        (lambda: CompositeProx(pp.L1(), repeated(lambda C: -C, ONE, 390)), "levels deep"),
        (lambda: CompositeProx(pp.L1(), repeated(lambda C: C + SCIPY, SCIPY, 600)), "levels deep"),
        (lambda: CompositeProx(pp.L1(), repeated(lambda C: C + C, ONE, 60)), "number of terms"),
        (lambda: CompositeProx(repeated(lambda f: pp.Sum([f, f]), pp.L1(), 60), ONE), "of terms"),
        (lambda: CompositeProx([pp.L1()] * 2 * 10**6, [ONE] * 2 * 10**6), "number of terms in f"),
    ],
)
def test_a_statement_past_a_limit_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_an_operator_inside_itself_is_refused():
    P = CompositeProx(pp.L1(), ONE)
    P.f = P
    with pytest.raises(ValueError, match="levels deep"):
        P.prox(np.ones(3), 1.0)

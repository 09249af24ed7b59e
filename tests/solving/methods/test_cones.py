"""Small problems end exactly, whatever their functions, with Clarabel and without."""

import importlib.util

import cvxpy as cp
import numpy as np
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import l21, minimise, norm, opaque
from scipy.optimize import linprog

from pyproximal_composite import (
    CompositeProx,
    ConvergenceWarning,
    MonotoneOperator,
    Poisson,
    SumCompositeProx,
)
from pyproximal_composite._solving.methods.cones import method, run

HAS_CLARABEL = importlib.util.find_spec("clarabel") is not None
V = np.cos(np.arange(6.0))
Q = np.outer(V, V) + np.diag(np.arange(6.0))


def matrix(x):
    return cp.reshape(x, (2, 3), order="C")


#: Each function of six entries, and its value or its constraints for CVXPY.
FOR_COMPLEX_TOO = {
    "l1": (pp.L1(2.0, V), lambda c: [2 * cp.norm1(c - V)]),
    "groups": (pp.L21(2, 5.0), lambda c: [5 * l21(c, 2)]),
    "norm": (pp.Euclidean(3.0), lambda c: [3 * cp.norm(c)]),
    "huber": (pp.HuberCircular(0.5), lambda c: [cp.huber(cp.norm(c), 0.5)]),
    "sparse groups": (pp.L21_plus_L1(4.0, 0.5), lambda c: [2 * cp.norm1(c) + 2 * cp.norm(c)]),
    "ball": (pp.EuclideanBall(V, 0.5), lambda c: [cp.norm(c - V) <= 0.5]),
    "l1 ball": (pp.L1Ball(6, 1.5), lambda c: [cp.norm1(c) <= 1.5]),
    "largest modulus": (4.0 * pp.L1Ball(6, 2.0).H, lambda c: [8 * cp.norm_inf(c)]),
    "bounded moduli": (pp.L1(0.4).H, lambda c: [cp.abs(c) <= 0.4]),
    "nuclear": (pp.Nuclear((2, 3), 6.0), lambda c: [6 * cp.normNuc(matrix(c))]),
    "nuclear ball": (pp.NuclearBall((2, 3), 1.0), lambda c: [cp.normNuc(matrix(c)) <= 1]),
    "spectral ball": (pp.Nuclear((2, 3), 0.5).H, lambda c: [cp.sigma_max(matrix(c)) <= 0.5]),
    "a stack": (
        pp.VStack([pp.Euclidean(2.0), pp.L1Ball(4, 0.5).precomposition(-2.0, 0.1)], nn=[2, 4]),
        lambda c: [2 * cp.norm(c[:2]), cp.norm1(0.1 - 2 * c[2:]) <= 0.5],
    ),
}
FOR_REAL = {
    "simplex": (pp.Simplex(6, 2.0), lambda c: [c >= 0, cp.sum(c) == 2]),
    "simplices": (
        pp.Simplex(6, 1.0, (2, 3), 0),
        lambda c: [c >= 0, cp.sum(matrix(c), axis=0) == 1],
    ),
    "maximum": (pp.Simplex(6, 3.0).H, lambda c: [3 * cp.max(c)]),
    "half space": (pp.HalfSpace(V, -3.0), lambda c: [V @ c <= -3]),
    "hinge": (pp.Box(0.0, 2.0).H + V, lambda c: [2 * cp.sum(cp.pos(c)) + V @ c]),
    "conjugate of squares": (pp.L2(b=V, sigma=0.5).H, lambda c: [cp.sum_squares(c) + V @ c]),
    "conjugate of huber": (pp.Huber(2.0).H, lambda c: [cp.sum_squares(c), cp.abs(c) <= 1]),
    "quadratic": (pp.Quadratic(opaque(Q), V), lambda c: [cp.quad_form(c, Q) / 2 + V @ c]),
    "counts": (
        Poisson(np.arange(6)),
        lambda c: [cp.sum(c) - np.arange(1, 6) @ cp.log(c[1:]), c >= 0],
    ),
}
CASES = [(name, float) for name in FOR_COMPLEX_TOO | FOR_REAL]
CASES += [(name, complex) for name in FOR_COMPLEX_TOO]


@pytest.fixture(params=[True, False][not HAS_CLARABEL :], ids=lambda used: f"clarabel={used}")
def guesses(request, monkeypatch):
    """Choose whether Clarabel is used, and collect the points that it gives."""
    found = []
    call = run.guess_by_clarabel
    monkeypatch.setattr(method, "has_clarabel", lambda: request.param)
    monkeypatch.setattr(run, "guess_by_clarabel", lambda *a: found.append(call(*a)) or found[-1])
    return found


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_each_function_against_cvxpy(name, dtype, guesses, capsys):
    f, parts = (FOR_COMPLEX_TOO | FOR_REAL)[name]
    rng = np.random.default_rng(3)
    A, C, data = (
        rng.standard_normal((*shape, 1 + (dtype is complex))).view(dtype)[..., 0]
        for shape in [(12, 6), (6, 6), (12,)]
    )

    def whole(x):
        own = parts(C @ x + 0.1)
        constraints = [part for part in own if isinstance(part, cp.Constraint)]
        values = [part for part in own if not isinstance(part, cp.Constraint)]
        return 9 * cp.norm(A @ x - 3 * data) + sum(values), constraints

    expected = minimise(whole, 6, dtype is complex)
    P = CompositeProx([f, pp.Euclidean(9.0)], [C, opaque(A)], b=[0.1, -3 * data])
    result = P.minimize(show=True)
    assert "the criterion: exact finish" in capsys.readouterr().out
    assert result.method == "newton"
    assert norm(result.x.ravel() - expected) < 1e-7 * norm(expected)
    forces = np.vstack([C, A]).T.conj() @ result.dual
    assert norm(forces) < 1e-11 * norm(result.dual)
    # Newton steps would mend a wrong statement of the cones, but slowly.
    for guess in guesses:
        assert norm(guess.x.view(dtype) - expected) < 1e-3 * norm(expected)


def test_a_minimax_fit(guesses, rng):
    A, data = rng.standard_normal((50, 5)), rng.standard_normal(50)
    sides = np.block([[A, -np.ones((50, 1))], [-A, -np.ones((50, 1))]])
    expected = linprog(np.eye(6)[5], sides, np.r_[data, -data], bounds=(None, None)).x[:5]
    result = CompositeProx(pp.L1Ball(50, 1.0).H, A, b=-data).minimize(rtol=1e-10)
    assert_allclose(result.x, expected, atol=1e-10)
    assert result.niter < 100


def test_a_long_series_in_a_ball(guesses, rng):
    y = np.sin(np.linspace(0, 9, 300)) + 0.1 * rng.standard_normal(300)
    D = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(299, 300))
    expected = minimise(lambda x: (cp.norm1(D @ x), [cp.norm(x - y) <= 1.8]), 300)
    result = SumCompositeProx(pp.EuclideanBall(y, 1.8), pp.L1(), D).minimize()
    assert_allclose(result.x, expected, atol=1e-7)


def test_dependent_columns_give_any_minimiser(guesses, rng):
    A, data = rng.standard_normal((20, 3)), rng.standard_normal(20)
    A = np.c_[A, A[:, 0] + A[:, 1]]
    x = CompositeProx(pp.Euclidean(), A, b=-data).minimize().x
    assert_allclose(A @ x, A @ np.linalg.lstsq(A, data)[0], atol=1e-10)


def test_no_minimiser(guesses, rng):
    A, data = rng.standard_normal((20, 3)), rng.standard_normal(20)
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        SumCompositeProx(pp.L1(), pp.EuclideanBall(data, 0.5), A).minimize()
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        SumCompositeProx(pp.Quadratic(b=np.full(3, 99.0)), pp.Euclidean(), A, b=data).minimize()


def test_a_second_call_starts_from_the_first_answer(guesses, rng):
    A, data = rng.standard_normal((20, 6)), rng.standard_normal(20)
    P = SumCompositeProx(pp.L21(2, 2.0), pp.L2(b=data), A)
    P.minimize()
    P.g.sigma = 2.02
    assert_allclose(P.minimize().x, SumCompositeProx(P.g, P.f, A).minimize().x, atol=1e-12)
    assert len(guesses) in (0, 2)


def test_it_can_be_asked_for_and_a_prox_does_not_take_it(rng):
    P = CompositeProx(pp.Euclidean(), rng.standard_normal((9, 4)), b=1.0, method="newton")
    assert P.minimize().method == "newton"
    with pytest.raises(ValueError, match="method='newton' does not apply"):
        P.prox(np.ones(4), 1.0)


def test_many_functions_beside_an_own_operator_are_left_to_cheap_steps(rng):
    trips = pp.VStack([pp.Simplex(3 + k % 3, 1.0 + k) for k in range(300)], nn=[3, 4, 5] * 100)
    C = sp.random_array((40, 1200), density=0.1, format="csr", random_state=rng)
    P = SumCompositeProx(trips, MonotoneOperator(lambda a, tau: a / (1 + tau)), C)
    assert P.explain().startswith("The method is primal_dual.")

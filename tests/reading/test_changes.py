"""The arguments are read once, and again whenever they change."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import difference, norm

from pyproximal_composite import CompositeProx, SumCompositeProx
from pyproximal_composite._reading import source

Y = np.array([0.0, 0, 3, 3])


def test_parameters_are_read_afresh(rng):
    f, A = pp.L1(), np.diff(np.eye(4), axis=0)
    for C in (difference(4), A):
        f.sigma = 1.0
        P = CompositeProx(f, C)
        P.prox(Y, 1.0)
        f.sigma = 2.0
        assert_allclose(P.prox(Y, 1.0), [1, 1, 2, 2])
    A /= 4
    assert_allclose(P.prox(Y, 1.0), [0.25, 0.25, 2.75, 2.75])


def test_a_replaced_matrix_is_not_mistaken_for_the_old_one(rng):
    A, y = rng.standard_normal((8, 5)), rng.standard_normal(5)
    P = CompositeProx(pp.L21(2, 0.1), A)
    expected = P.prox(y, 1.0)
    P.C = A.copy()
    A *= 3
    assert_allclose(P.prox(y, 1.0), expected, atol=1e-6)


def test_a_matrix_free_operator_changed_in_place_loses_its_old_proof(rng):
    diagonal, y = np.ones(500), np.append(5, rng.standard_normal(499))
    C = pylops.FunctionOperator(diagonal.__mul__, diagonal.__mul__, 500, 500)
    P = CompositeProx(pp.Box(upper=0.0), C, rtol=1e-3, warm=False, niter=50)
    assert P.solve(y, 1.0).error_bound < 1e-10
    diagonal[0] = 1e-3
    result = P.solve(y, 1.0)
    assert not result.converged
    assert result.error_bound is None or result.error_bound >= norm(result.x - np.minimum(y, 0))


def arguments(kind, n):
    """Return ``(g, f, C, b)``, with an array in every place that can hold one."""
    D = sp.csr_array(sp.eye_array(n, k=1) - sp.eye_array(n))
    operators = {
        "derivative": lambda: difference(n),
        "dense": D.toarray,
        "csr": lambda: D,
        "csc": D.tocsc,
        "lil": D.tolil,
        "product": lambda: pylops.Diagonal(np.ones(n)) @ pylops.MatrixMult(D),
    }
    return pp.Box(np.full(n, -1.0), 2.0), pp.L1(np.full(n, 0.5)), operators[kind](), np.zeros(n)


def change_operator(P):
    if isinstance(P.C, pylops.FirstDerivative):
        P.C.sampling = 4.0
    elif isinstance(P.C, pylops.LinearOperator):
        P.C.args[0].diag[1] = 0.01
    else:
        P.C[1, 1] = -0.01


CHANGES = {
    "one weight": lambda P: P.f.sigma.put(1, 0.01),
    "a new weight": lambda P: setattr(P.f, "sigma", 0.1),
    "one bound": lambda P: P.g.lower.put(1, 1.5),
    "a new bound": lambda P: setattr(P.g, "upper", 0.2),
    "one offset": lambda P: P.b.put(1, -3.0),
    "the operator": change_operator,
    "a replaced prox": lambda P: setattr(P.f, "prox", pp.L1(0.01).prox),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", ["derivative", "dense", "csr", "csc", "lil", "product"])
def test_a_change_gives_the_answer_of_a_new_object(kind, change):
    g, f, C, b = arguments(kind, 6)
    P, y = SumCompositeProx(g, f, C, b=b), np.array([0.0, -0.5, 1.8, 1, 0, 0.4])
    before = P.prox(y, 1.0)
    CHANGES[change](P)
    expected = SumCompositeProx(g, f, C, b=b).prox(y, 1.0)
    assert norm(expected - before) > 0.01
    assert_allclose(P.prox(y, 1.0), expected, atol=1e-7)


def test_a_change_to_an_array_too_large_to_copy_is_seen():
    y = np.tile([0.0, 0, 3, 3], 40_000)
    f = pp.L1(np.zeros(y.size))
    P = CompositeProx(f, difference(y.size))
    P.prox(y, 1.0)
    f.sigma[1] = 1
    assert_allclose(P.prox(y, 1.0)[:4], [0, 1, 2, 3], atol=1e-3)


def test_changes_inside_lists_and_nested_operators_are_seen():
    inner = CompositeProx(pp.L1(0.5), difference(4))
    functions, operators = [inner], [np.eye(4)]
    P = CompositeProx(functions, operators)
    assert_allclose(P.prox(Y, 1.0), [0.25, 0.25, 2.75, 2.75])
    inner.f = pp.L1(1.0)
    assert_allclose(P.prox(Y, 1.0), [0.5, 0.5, 2.5, 2.5])
    functions.append(pp.L1(1.0))
    operators.append(difference(4))
    assert_allclose(P.prox(Y, 1.0), [1, 1, 2, 2])


@pytest.mark.parametrize("kind", ["derivative", "dense", "csr", "product"])
def test_unchanged_arguments_are_not_read_again(kind, monkeypatch, rng):
    g, f, C, b = arguments(kind, 6)
    P = SumCompositeProx(g, f, C, b=b)
    monkeypatch.setattr(source, "read_model", None)
    for tau in (1.0, 2.0, rng.uniform(1, 2, 6)):
        # PyLops and PyProximal count these calls in attributes, which is no change.
        x = f.prox(C @ rng.standard_normal(6), 1.0)
        assert P.solve(x, tau).converged
        P(x)


def test_an_offset_under_a_matrix_free_operator_follows_its_changes():
    A = np.eye(4)
    f = pp.L2(Op=pylops.FunctionOperator(A.dot, A.T.dot, 4, 4), b=np.zeros(4))
    P = CompositeProx(f, np.eye(4), b=np.ones(4))
    P.prox(Y, 1.0)
    A *= 0.5
    assert_allclose(P.prox(Y, 1.0), [-0.2, -0.2, 2.2, 2.2], atol=1e-7)

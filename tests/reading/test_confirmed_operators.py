"""What is read from an operator must be what its own product does."""

import copy
import warnings

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import dense, difference, gradient, norm

from pyproximal_composite import CompositeProx
from pyproximal_composite._reading.functions import reader
from pyproximal_composite._reading.operators import read_operator

DIMS, Y = (3, 4), np.cos(np.arange(12) * 2.0)


def check(C):
    matrix = dense(C)
    y = Y[: C.shape[1]]
    expected = CompositeProx(pp.L1(0.3), matrix).prox(y, 1.0)
    for method in ("auto", "accelerated"):
        result = CompositeProx(pp.L1(0.3), C, method=method).solve(y, 1.0)
        assert result.converged
        assert norm(result.x - expected) <= result.error_bound + 1e-9


def assigned(C, **attributes):
    for name, value in attributes.items():
        setattr(C, name, value)
    return C


def copy_with_another_sampling():
    # The copy's products are methods of the original, so the new sampling has no effect.
    return assigned(copy.copy(difference(12)), sampling=3.0)


def gradient_with_a_changed_part():
    C = gradient(DIMS)
    C.Op.ops[0].axis = -1
    return C


@pytest.mark.parametrize(
    "build",
    [
        lambda: assigned(difference(DIMS, axis=0), axis=-1),
        lambda: assigned(difference(DIMS), axis=-2),
        lambda: assigned(pylops.FirstDerivative(DIMS, axis=0), axis=-1),
        lambda: assigned(pylops.SecondDerivative(DIMS, axis=0), axis=-1, kind="forward"),
        lambda: assigned(difference(12), kind="backward"),
        lambda: assigned(gradient(DIMS), sampling=(2.0, 3.0), kind="backward"),
        lambda: assigned(difference(12).H, A=2 * difference(12)),
        lambda: pylops.MatrixMult(np.eye(4)).apply_columns([0, 2]),
        copy_with_another_sampling,
        gradient_with_a_changed_part,
    ],
)
def test_attributes_that_mislead(build):
    check(build())


@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_a_derivative_whose_own_adjoint_is_wrong(method, without_kernels):
    C = pylops.FirstDerivative((4, 3), edge=True, order=5)
    y = np.arange(12.0) ** 2
    x = CompositeProx(pp.L2(), C, method=method, rtol=1e-9).prox(y, 1.0)
    assert_allclose(x, np.linalg.solve(np.eye(12) + dense(C).T @ dense(C), y), atol=1e-6)


def test_a_renamed_product_is_still_recognised(monkeypatch):
    for name in ("_matvec_forward", "_rmatvec_forward"):
        monkeypatch.setattr(getattr(pylops.FirstDerivative, name), "__name__", "renamed")
    check(difference(12))
    assert read_operator(difference(12), "C").stencil().differences[0].forward


@pytest.mark.parametrize(
    "build",
    [
        lambda: difference(12),
        lambda: pylops.SecondDerivative(12),
        lambda: gradient(DIMS),
        lambda: 2.0 * difference(12),
        lambda: difference(12) + pylops.Identity(12),
        lambda: difference(12) @ pylops.Identity(12),
        lambda: pylops.VStack([difference(12)] * 2),
        lambda: pylops.Diagonal(Y),
        lambda: pylops.Identity(12),
        lambda: pylops.MatrixMult(np.diag(Y)),
    ],
)
def test_a_class_that_changes_its_meaning(build, monkeypatch):
    kind = type(build())
    read_operator(build(), "C")
    for name in ("_matvec", "_rmatvec"):
        product = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda self, x, product=product: 0.5 * product(self, x))
    check(build())


def test_a_renamed_attribute_means_the_general_path(monkeypatch):
    C = 2.0 * difference(12)
    C.operands = vars(C).pop("args")
    monkeypatch.setattr(type(C), "_matvec", lambda op, x: 2.0 * op.operands[0].matvec(x))
    monkeypatch.setattr(type(C), "_rmatvec", lambda op, x: 2.0 * op.operands[0].rmatvec(x))
    check(C)


def test_a_complex_laplacian_gives_no_warning(compiled_or_not):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        x = CompositeProx(pp.L1(0.1), pylops.Laplacian(DIMS, dtype="complex128")).prox(Y, 1.0)
    assert_allclose(x, CompositeProx(pp.L1(0.1), pylops.Laplacian(DIMS)).prox(Y, 1.0), atol=1e-5)


def test_an_untouched_operator_is_confirmed_without_a_product_of_its_size():
    # One vector of this size would take 8 TB.
    dims = (10**4,) * 3
    parts = [difference(dims, axis=0, dtype="f4"), 0.5 * gradient(dims, sampling=2.0)]
    C = assigned(pylops.VStack(parts), dimsd=(4, *dims), name="mine")
    coefficients = [d.coefficient for d in read_operator(C, "C").stencil().differences]
    assert coefficients == [1, 0.25, 0.25, 0.25]


def test_an_operator_is_not_read_again_when_only_the_function_changes(monkeypatch):
    P = CompositeProx(pp.L1(0.1), gradient(DIMS))
    monkeypatch.setattr(reader, "read_operator", None)
    P.f.sigma = 9.0
    assert_allclose(P.prox(Y, 1.0), Y.mean(), atol=1e-5)

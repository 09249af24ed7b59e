"""Operators of every kind, over real and complex data in both precisions."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, difference, gradient, norm, opaque, photograph, slow_but
from pylops import signalprocessing as signal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyproximal_composite import CompositeProx

N, DIMS = 12, (3, 4)
_rng = np.random.default_rng(3)
A = _rng.standard_normal((7, N))
Z = A + 1j * _rng.standard_normal((7, N))
D = difference(N)


def overwriting(product):
    def apply(x):
        output = product(x)
        x[:] = 7
        return output

    return apply


REAL = {
    **{
        f"{kind} {order} {edge}": pylops.FirstDerivative(
            DIMS[::-1] if order == 3 else N, 0, 0.5, kind, edge, order
        )
        for kind, order in [("forward", 3), ("backward", 3), ("centered", 3), ("centered", 5)]
        for edge in (False, True)
    },
    **{
        f"second {kind} {edge}": pylops.SecondDerivative((2, 6), kind=kind, edge=edge)
        for kind in ("forward", "backward", "centered")
        for edge in (False, True)
    },
    "centred gradient": pylops.Gradient(DIMS, edge=True),
    "Laplacian": pylops.Laplacian(DIMS, weights=(1, 2)),
    "Convolve1D": signal.Convolve1D(N, np.array([1.0, -2, 0.5]), offset=1),
    "Convolve2D": signal.Convolve2D(DIMS, _rng.standard_normal((3, 3)), offset=(1, 1)),
    "padded wavelet": signal.DWT(N, wavelet="db2", level=2),
    "biorthogonal wavelet": signal.DWT2D(DIMS, wavelet="bior2.2", level=1),
    "DCT": signal.DCT(N),
    "Restriction": pylops.Restriction(N, [1, 4, 5, 9]),
    "repeated Restriction": pylops.Restriction(N, [1, 4, 4, 9]),
    "Radon2D": signal.Radon2D(np.arange(4.0), np.arange(3.0), np.linspace(-0.5, 0.5, 3)),
    "Diagonal": pylops.Diagonal(np.arange(1.0, 5), DIMS),
    "tall Identity": pylops.Identity(14, N),
    "VStack": pylops.VStack([D, pylops.Identity(N), pylops.MatrixMult(A)]),
    "HStack": pylops.HStack([difference(6), 2 * pylops.Identity(6)]),
    "BlockDiag": pylops.BlockDiag([difference(5), pylops.MatrixMult(A[:, :7])]),
    "product": pylops.MatrixMult(A) @ D,
    "sum": D - 0.5 * pylops.Flip(N),
    "power": D**2,
    "adjoint": D.H,
    "transpose": pylops.MatrixMult(A.T).T,
    "otherdims": pylops.MatrixMult(A[:2, :3], otherdims=4),
    "FunctionOperator": opaque(A),
    "overwriting": pylops.FunctionOperator(overwriting(A.dot), overwriting(A.T.dot), 7, N),
    "memoised": pylops.MemoizeOperator(2.0 * pylops.Identity(N)),
    "SciPy": aslinearoperator(A),
    "complex dtype": difference(N, dtype="complex128"),
}
COMPLEX = {
    "FFT": signal.FFT(N),
    "FFT2D": signal.FFT2D(DIMS),
    "complex Diagonal, real dtype": pylops.Diagonal(Z[0]),
    "complex multiple": (1 + 2j) * D,
    "FFT of a derivative": signal.FFT(N) @ D,
    "stack of both": pylops.VStack([D, signal.FFT(N)]),
}
REAL_LINEAR = {
    "real FFT": signal.FFT(N, real=True),
    "real FFT2D": signal.FFT2D(DIMS, real=True),
    "real FFT and Identity": pylops.VStack([signal.FFT(N, real=True), pylops.Identity(N)]),
    "toreal": signal.FFT(N).toreal(),
    "undeclared": pylops.FunctionOperator(Z.dot, lambda v: (Z.conj().T @ v).real, 7, N),
}
MATRICES = {
    "array": (A, A),
    "complex array": (Z, Z),
    "integers": (np.round(A).astype(int), np.round(A)),
    "single": (A.astype("f4"), A.astype("f4").astype(float)),
    "nested lists": (A.tolist(), A),
    "np.matrix": (A.view(np.matrix), A),
    "csr_matrix": (sp.csr_matrix(A), A),
    "coo_array": (sp.coo_array(A), A),
    "complex lil": (sp.lil_matrix(Z), Z),
    "complex dok": (sp.dok_array(Z), Z),
}


def check(C, matrix, dtype):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(N) + (1j * rng.standard_normal(N) if np.dtype(dtype).kind == "c" else 0)
    y = y.astype(dtype)
    expected = cvx_prox(lambda x: 0.2 * cp.norm1(matrix @ x), y.astype(np.result_type(y, float)))
    for method in ("auto", "accelerated"):
        result = CompositeProx(pp.L1(0.2), C, method=method).solve(y, 1.0)
        assert result.converged
        assert result.x.dtype == dtype
        assert_allclose(result.x, expected, atol=1e-5)
        assert result.error_bound + 1e-7 >= norm(result.x - expected)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("dtype", slow_but(["f4", "f8", "c8", "c16"], 1, 2))
@pytest.mark.parametrize("name", [*REAL, *COMPLEX])
def test_operators(name, dtype, uncompiled):
    C = {**REAL, **COMPLEX}[name]
    matrix = np.column_stack([C.matvec(column.copy()).copy() for column in np.eye(N)])
    check(C, matrix, dtype)


@pytest.mark.filterwarnings("ignore:Using real=True")
@pytest.mark.parametrize("name", REAL_LINEAR)
def test_real_linear_operators(name):
    check(REAL_LINEAR[name], dense(REAL_LINEAR[name]), "f8")


@pytest.mark.parametrize("dtype", ["f8", "c8"])
@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name, dtype):
    check(*MATRICES[name], dtype)


def test_assigning_kind_changes_nothing_as_in_pylops():
    C = pylops.FirstDerivative(N)
    matrix, C.kind = dense(C), "forward"
    check(C, matrix, "f8")


@pytest.mark.parametrize("wrap", [lambda C: C, opaque])
@pytest.mark.parametrize("kind", ["forward", "centered"])
def test_a_single_precision_operator_gives_no_false_certificate(wrap, kind, rng):
    y = 1000 + rng.standard_normal(40)
    exact = CompositeProx(pp.L1(0.3), pylops.FirstDerivative(40, kind=kind)).solve(y, 1.0)
    C = wrap(pylops.FirstDerivative(40, sampling=0.3, kind=kind, dtype="float32"))
    for method in ("auto", "accelerated"):
        result = CompositeProx(pp.L1(0.09), C, rtol=0, niter=500, method=method).solve(y, 1.0)
        assert result.error_bound + exact.error_bound >= norm(result.x - exact.x)


@pytest.mark.parametrize("seed", slow_but(range(10), 0))
@pytest.mark.usefixtures("uncompiled")
def test_no_false_alarm_in_single_precision(seed):
    rng = np.random.default_rng(seed)
    dims = tuple(rng.integers(2, 300, 2))
    blur = signal.Convolve2D(dims, rng.random((3, 3)).astype("f4"), offset=(1, 1), dtype="f4")
    C = opaque(pylops.Gradient(dims, kind="forward", dtype="f4") @ blur)
    y = rng.standard_normal(dims).astype("f4").ravel()
    assert CompositeProx(pp.L1(), C, rtol=0, niter=1).solve(y, 1.0).error_bound > 0


def test_an_adjoint_that_is_wrong_at_the_edge_only():
    y = photograph(128).ravel()
    G = gradient((128, 128))
    C = pylops.FunctionOperator(G.matvec, lambda v: np.append(G.rmatvec(v)[:-3], [0] * 3), *G.shape)
    with pytest.raises(ValueError, match="adjoint"):
        CompositeProx(pp.L1(), C).prox(y, 1.0)


@pytest.mark.parametrize(
    "C", [LinearOperator(A.shape, A.dot), pylops.FunctionOperator(A.dot, 7, N)]
)
def test_a_missing_adjoint(C):
    with pytest.raises(ValueError, match="no adjoint"):
        CompositeProx(pp.L1(), C).prox(np.ones(N), 1.0)


def test_an_operator_that_is_not_linear():
    with pytest.raises(ValueError, match="not linear"):
        CompositeProx(pp.L1(), pylops.FunctionOperator(np.abs, np.abs, N, N)).prox(np.ones(N), 1.0)


def test_an_unmatched_pair_on_request(rng):
    back, y = A.T + 0.01 * rng.standard_normal(A.T.shape), rng.standard_normal(N)
    P = CompositeProx(pp.L2(), pylops.FunctionOperator(A.dot, back.dot, 7, N), check_adjoint=False)
    assert_allclose(P.prox(y, 1.0), np.linalg.solve(np.eye(N) + back @ A, y), atol=1e-8)
    assert P.result.error_bound is None


@pytest.mark.parametrize(
    ("C", "dtype"),
    [
        (signal.DWT2D((16, 16), wavelet="db2", level=2), "f8"),
        (signal.DWT2D((16, 16), wavelet="sym4", level=1), "f4"),
        (3.0 * signal.FFT2D((16, 16)), "c16"),
        (pylops.Restriction(256, np.arange(0, 256, 3)), "f8"),
        (pylops.Identity(256), "f8"),
        (np.linalg.qr(_rng.standard_normal((256, 30)))[0].T, "f8"),
    ],
)
def test_tight_frames_take_one_or_two_iterations(C, dtype, rng):
    y = rng.standard_normal(256).astype(dtype)
    result = CompositeProx(pp.L1(0.3), C).solve(y, 0.7)
    assert (result.method, result.converged) == ("closed_form", True)
    assert result.niter <= 2
    C = pylops.MatrixMult(C) if isinstance(C, np.ndarray) else C
    alpha = norm(C.rmatvec(np.ones(C.shape[0]))) ** 2 / C.shape[0]
    expected = pp.Orthogonal(pp.L1(0.3), C, partial=True, alpha=alpha).prox(y, 0.7)
    assert_allclose(result.x, expected, atol=1e-10 if dtype != "f4" else 1e-5)

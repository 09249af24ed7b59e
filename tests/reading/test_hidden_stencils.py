"""Local operators known only by their products or their matrix, against the general path."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import needs_numba, norm, photograph, slow_but
from scipy.signal import fftconvolve
from scipy.sparse.linalg import aslinearoperator

from pyproximal_composite import CompositeProx, Poisson, SumCompositeProx

GRIDS = [(300,), (19, 23), (24, 16), (7, 9, 8), (12, 14, 3), (5, 6, 5, 7)]
SHAPE = (40, 36)
N = 40 * 36
Y = photograph(64)[:40, :36].ravel()


class Counting(pylops.LinearOperator):
    def __init__(self, matrix, adjoint=None):
        super().__init__(dtype=matrix.dtype, shape=matrix.shape)
        self.matrix, self.back, self.count = matrix, adjoint, 0

    def _matvec(self, x):
        self.count += 1
        return self.matrix @ x

    def _rmatvec(self, v):
        self.count += 1
        return (self.matrix.T.conj() if self.back is None else self.back) @ v


def with_dims(matrix, dims):
    op = Counting(matrix)
    op.dims = dims
    return op


def as_functions(matrix):
    adjoint = matrix.T.conj()
    return pylops.FunctionOperator(matrix.dot, adjoint.dot, *matrix.shape, dtype=matrix.dtype)


FORMS = {
    "functions": lambda matrix, dims: as_functions(matrix),
    "subclass": with_dims,
    "SciPy": lambda matrix, dims: aslinearoperator(matrix),
    "sparse": lambda matrix, dims: sp.coo_array(matrix),
    "transposed": lambda matrix, dims: as_functions(matrix.T).T,
    "MatrixMult": lambda matrix, dims: 0.5 * pylops.MatrixMult(2 * matrix, dtype=matrix.dtype),
}


def random_block(rng, dims, border, varying):
    """Return the rows of one random stencil. Also mark those that no border cuts."""
    margin = 1 * (border == "full")
    points = np.indices([n + 2 * margin for n in dims]).reshape(len(dims), -1).T - margin
    # Each block reads along one axis at least, so that a flat operator shows its grid.
    offsets = [np.zeros(len(dims), int), *np.eye(len(dims), dtype=int)[: rng.integers(1, 5)]]
    offsets.append(rng.integers(-1, 2, len(dims)))
    matrix = sp.csr_array((len(points), np.prod(dims)))
    whole = np.ones(len(points), bool)
    for offset in offsets:
        there = points + offset
        inside = ((there >= 0) & (there < dims)).all(axis=1)
        mode = {"periodic": "wrap"}.get(border, "clip")
        columns = np.ravel_multi_index(tuple(there.T), dims, mode)
        values = rng.normal() * rng.uniform(1 - 0.5 * varying, 1, len(points))
        values = values * (inside | (border in ("periodic", "nearest")))
        matrix += sp.csr_array((values, (np.arange(len(points)), columns)), matrix.shape)
        whole &= inside
    return matrix, whole


def random_problem(seed):
    rng = np.random.default_rng(seed)
    dims = GRIDS[seed % len(GRIDS)]
    border = rng.choice(["zero", "periodic", "nearest", "short", "full", "sampled"])
    group = rng.integers(1, 3)
    varying = rng.random() < 0.5
    blocks, whole = zip(*(random_block(rng, dims, border, varying) for _ in range(2)), strict=True)
    kept = {"short": whole, "sampled": rng.random((2, len(whole[0]))) < 0.6}.get(border)
    if kept is not None:
        kept = [kept[0] & kept[1]] * 2 if group == 2 else kept
        blocks = [block[np.flatnonzero(own)] for block, own in zip(blocks, kept, strict=True)]
    matrix = sp.vstack(blocks, format="csr")
    rows = matrix.shape[0]
    y = rng.standard_normal(matrix.shape[1])
    functions = [pp.L1(rng.uniform(0.1, 0.5, rows)), pp.Huber(0.3), pp.Box(-0.6, 1.0)]
    f = pp.L21(2, 0.3) if group == 2 else functions[rng.integers(3)]
    if group == 1 and rng.random() < 0.3:
        matrix = matrix[rng.permutation(rows)]
    if not isinstance(f, pp.Box | pp.Huber) and rng.random() < 0.25:
        matrix, y = matrix * (1 + 0.5j), y + 1j * y[::-1]
    b = rng.uniform(-0.2, 0.2, rows) if rng.random() < 0.4 else None
    g = pp.L1(0.1, g=0.2) if rng.random() < 0.3 else None
    form = list(FORMS)[seed // len(GRIDS) % len(FORMS)]
    return g, f, FORMS[form](matrix, dims), matrix, b, y


def build(g, f, C, **options):
    return CompositeProx(f, C, **options) if g is None else SumCompositeProx(g, f, C, **options)


def check_random(seed):
    g, f, C, matrix, b, y = random_problem(seed)
    expected = build(g, f, matrix, b=b, method="accelerated", rtol=1e-6).solve(y, 0.7)
    P = build(g, f, C, b=b, method="fused", rtol=1e-5)
    for _ in range(2):
        result = P.solve(y, 0.7)
        assert result.converged
        assert norm(result.x - expected.x) <= 1.2e-5 * norm(y - expected.x)
    if g is None:
        assert norm(y - 0.7 * matrix.T.conj() @ result.dual - result.x) <= 1e-4 * norm(y)


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7, 120, 14))
def test_random_stencils_match_the_general_path(seed):
    check_random(seed)


@needs_numba
def test_a_random_stencil_matches_uncompiled(uncompiled):
    check_random(7)


def gradient_matrix(padded=True):
    lines = [sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n) for n in SHAPE]
    lines = [sp.vstack([D, sp.csr_array((1, D.shape[1]))]) if padded else D for D in lines]
    blocks = sp.kron(lines[0], sp.eye_array(36)), sp.kron(sp.eye_array(40), lines[1])
    return sp.vstack(blocks, format="csr")


def derivative(dims, axis=0):
    return pylops.FirstDerivative(dims, axis=axis, kind="forward")


def by_fft():
    h = np.array([[0.0, 0.5, 0.0], [0.5, -1.0, 0.0], [0.0, 0.0, 0.0]])
    products = (
        lambda x, h=own: fftconvolve(x.reshape(SHAPE), h, "same").ravel()
        for own in (h, h[::-1, ::-1])
    )
    return pylops.FunctionOperator(*products, N, N)


def in_single_precision():
    G = 0.7 * gradient_matrix().astype("f")
    return pylops.FunctionOperator(
        lambda x: (G @ x.astype("f")).astype(float), lambda v: G.T @ v.astype("f"), *G.shape
    )


def varying_filter():
    filters = np.outer([1.0, 0.5], [0.0, -1.0, 1.0])
    along = pylops.signalprocessing.NonStationaryConvolve1D(SHAPE, filters, np.array([0, 35]))
    return pylops.VStack([derivative(SHAPE), along])


WRITTEN = {
    "functions": lambda: as_functions(gradient_matrix()),
    "no padding": lambda: gradient_matrix(padded=False),
    "Kronecker": lambda: pylops.VStack(
        [
            pylops.Kronecker(derivative(40), pylops.Identity(36)),
            pylops.Kronecker(pylops.Identity(40), derivative(36)),
        ]
    ),
    "transposes": lambda: 0.3 * (derivative(SHAPE).T @ derivative(SHAPE) + derivative(SHAPE, 1)),
    "Pad": lambda: pylops.Gradient((42, 38), kind="forward") @ pylops.Pad(SHAPE, [(1, 1)] * 2),
    "Restriction": lambda: (
        pylops.Restriction((2, *SHAPE), np.arange(0, 40, 2), 1)
        @ pylops.Gradient(SHAPE, kind="forward")
    ),
    "varying filter": varying_filter,
    "FFT": by_fft,
    "single precision": in_single_precision,
    "masked where it is surveyed": lambda: as_functions(
        sp.diags_array(1.0 * np.tile(np.arange(N) > 0.6 * N, 2)) @ gradient_matrix()
    ),
}


@needs_numba
@pytest.mark.parametrize("name", slow_but(WRITTEN, 0, 1, 2))
def test_the_default_call_takes_the_kernel(name):
    result = CompositeProx(pp.L1(0.05), WRITTEN[name]()).solve(Y, 1.0)
    general = CompositeProx(pp.L1(0.05), WRITTEN[name](), method="accelerated", rtol=2e-3)
    expected = general.solve(Y, 1.0)
    assert result.method == "fused"
    assert norm(result.x - expected.x) <= result.error_bound + expected.error_bound


@needs_numba
def test_a_filter_by_fft_takes_the_kernel_uncompiled(uncompiled):
    test_the_default_call_takes_the_kernel("FFT")


@pytest.mark.parametrize("padded", [True, False])
@pytest.mark.parametrize("f", [pp.L1(0.1), pp.Box(0.0)], ids=["direct", "isotonic"])
def test_differences_along_one_axis_are_solved_exactly(f, padded):
    down = gradient_matrix(padded)[: N if padded else N - 36]
    down = down[np.random.default_rng(0).permutation(down.shape[0])]
    expected = CompositeProx(f, derivative(SHAPE), rtol=1e-8).solve(Y, 1.0)
    result = CompositeProx(f, as_functions(down), rtol=1e-8).solve(Y, 1.0)
    assert result.method == expected.method
    assert_allclose(result.x, expected.x, atol=1e-9)
    assert_allclose(Y - down.T @ result.dual, result.x, atol=1e-9)


def test_a_row_of_zeros_still_counts_in_a_matrix():
    down = gradient_matrix()[:N]
    assert CompositeProx(pp.Box(0.1), down).solve(Y, 1.0).status == "infeasible"


@pytest.mark.parametrize("size", [1.0, 1e-7])
@pytest.mark.parametrize("column", slow_but(range(1000, 1006), 0, 1, 2))
def test_one_far_entry_is_never_lost(column, size):
    G = gradient_matrix() + sp.csr_array(([size], ([77], [column])), (2 * N, N))
    x = CompositeProx(pp.L2(), as_functions(G), rtol=1e-6).solve(Y, 1.0)
    assert_allclose(x.x + G.T @ x.dual, Y, atol=1e-12)
    assert norm(x.x + G.T @ (G @ x.x) - Y) < 1e-4


def test_a_wrong_adjoint_is_still_named():
    G = gradient_matrix()
    back = G.T + sp.csr_array(([1.0], ([900], [77])), (N, 2 * N))
    with pytest.raises(ValueError, match="adjoint of C does not match"):
        CompositeProx(pp.L1(0.1), Counting(G, back)).prox(Y, 1.0)


@pytest.mark.parametrize("order", [1, 2])
def test_a_change_between_calls_is_seen(order):
    series = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(N - 2, N), format="csr")
    C = Counting(gradient_matrix() if order == 1 else series)
    P = CompositeProx(pp.L1(0.05), C, rtol=1e-4)
    P.prox(Y, 1.0)
    C.count = 0
    P.prox(Y + 0.01, 1.0)
    assert C.count == 1
    C.matrix.data[200:210] *= 5
    expected = CompositeProx(pp.L1(0.05), C.matrix, rtol=1e-5).prox(Y, 1.0)
    assert norm(P.prox(Y, 1.0) - expected) <= 1.1e-4 * norm(Y - expected)


def products(matrix, **options):
    C = Counting(matrix)
    CompositeProx(pp.L1(0.05), C, **options).solve(Y[: matrix.shape[1]], 1.0)
    return C.count


def test_probing_takes_few_products_where_it_cannot_pay():
    dense = np.random.default_rng(0).standard_normal((1100, 1000)) / 30
    assert products(dense) == products(dense, method="accelerated") + 1
    shuffle = sp.eye_array(N, format="csr")[::-1]
    assert products(shuffle) <= products(shuffle, method="closed_form") + 3
    short = {"niter": 2, "rtol": 0, "norm": 3.0}
    G = gradient_matrix()
    assert products(G, **short) == products(G, method="accelerated", **short)


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("name", ["no padding", "Pad", "Restriction"])
def test_heavy_weights_gaps_and_minimisers(name):
    C = WRITTEN[name]()
    matrix = C if sp.issparse(C) else sp.csr_array(C.todense())
    tau = np.where(np.random.default_rng(0).random(N) < 0.3, np.inf, 1.0)
    exact = CompositeProx(pp.L1(1.0), matrix, method="newton")
    for step, method in ((1.0, "admm"), (tau, "primal_dual")):
        expected = exact.prox(Y, step)
        known = np.isfinite(step)
        x = CompositeProx(pp.L1(1.0), C, method=method).prox(Y, step)
        assert norm(known * (x - expected)) <= 1e-2 * norm(known * (Y - expected))
    problem = Poisson(np.round(20 * abs(Y))), pp.L1(0.2)
    expected = SumCompositeProx(*problem, matrix, method="newton").minimize()
    P = SumCompositeProx(*problem, C, method="primal_dual")
    assert P(P.minimize().x) == pytest.approx(P(expected.x), rel=1e-4)


def wide_filter(size):
    h = np.random.default_rng(size).standard_normal((size, size)) / size
    return pylops.signalprocessing.Convolve2D(SHAPE, h, (size // 2, size // 2))


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("size", [7, 9])
def test_a_wide_filter_is_not_compiled_unasked(size, hidden):
    C = wide_filter(size)
    C = pylops.FunctionOperator(C.matvec, C.rmatvec, N, N) if hidden else C
    text = CompositeProx(pp.L1(0.1), C).explain(Y, 1.0)
    assert text.startswith("The method is accelerated")
    assert "admm," not in text


@needs_numba
@pytest.mark.parametrize(
    ("size", "method", "gaps"),
    slow_but([(5, "fused", False), (7, "fused", False), (5, "admm", False), (5, "auto", True)]),
)
def test_looped_taps_match_the_general_path(size, method, gaps):
    C = pylops.VStack([wide_filter(size), 2 * wide_filter(size).H])
    tau = np.where(gaps & (np.arange(N) % 7 == 0), np.inf, 1.0)
    statement = pp.Box(0.2, 0.8), pp.L21(2, 0.01), C
    result = SumCompositeProx(*statement, method=method, rtol=1e-4).solve(Y, tau)
    # A subclass rules out the kernel.
    general = pp.Box(0.2, 0.8), type("Own", (pp.L21,), {})(2, 0.01), C
    expected = SumCompositeProx(*general, rtol=1e-5).prox(Y, tau)
    assert result.converged
    assert norm((result.x - expected)[tau == 1]) <= 2e-4 * norm(Y - expected)


@needs_numba
@pytest.mark.parametrize("strides", [(120,), (12, 144), (5, 40)])
def test_a_matrix_that_is_not_local_lends_no_axes_to_a_series(strides, rng):
    n = 14_400
    # These rows suggest a grid, but a few far entries keep them from being a stencil on it.
    A = sum(sp.eye_array(n, k=k) for k in (0, *strides)).tolil()
    A[rng.integers(0, n, 12), rng.integers(0, n, 12)] = 1.0
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    P = CompositeProx([pp.L1(0.1), pp.Box(upper=1.0)], [D.tocsr(), A.tocsr()])
    assert P.explain(np.ones(n), 1.0).startswith("The method is newton")


@needs_numba
@pytest.mark.parametrize("g", [pp.L2(sigma=0.0), pp.Box(0.05, 0.6)])
@pytest.mark.parametrize("width", slow_but([1, 3]))
def test_a_border_of_zeros_does_not_slow_admm(width, g):
    y = photograph(128).ravel()
    side = 128 + 2 * width
    C = pylops.Gradient((side, side), kind="forward") @ pylops.Pad((128, 128), [(width, width)] * 2)
    terms = g, pp.L21(2, 3.0), C
    result = SumCompositeProx(*terms, method="admm").solve(y, 1.0)
    expected = SumCompositeProx(*terms, method="fused").solve(y, 1.0)
    assert result.converged
    assert result.niter <= 600
    assert norm(result.x - expected.x) <= result.error_bound + expected.error_bound

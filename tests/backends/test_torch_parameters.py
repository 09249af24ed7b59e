"""Gradients in weights and offsets, against quotients of tight solves and against closed forms."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from oracles import difference, needs_numba, photograph, slow_but

from pyproximal_composite import (
    CompositeProx,
    LinearMonotone,
    Poisson,
    SumCompositeProx,
    TotalGeneralizedVariation,
    TotalVariation,
    TrendFilter,
)

torch = pytest.importorskip("torch")

_RNG = np.random.default_rng(5)
N = 12
A = _RNG.standard_normal((16, N))
COMPLEX = A + 1j * _RNG.standard_normal(A.shape)
UNITS = 10.0 ** _RNG.integers(-3, 4, N)
SKEW = A[:N] - A[:N].T + 0.1 * np.eye(N)
TIMES = np.array([3.0, 0, 1, 1, 7, 5, 9, 2, 12, 11, 10, 6])
KEPT = np.arange(N).reshape(3, 4) != 5
COUNTS = _RNG.poisson(5, 16)
DATA = 2 * _RNG.standard_normal(16)


def squares(b, matrix=A):
    return CompositeProx(pp.L2(), matrix, b=b)


def free(matrix):
    return pylops.FunctionOperator(matrix.dot, matrix.T.dot, *matrix.shape)


#: Each takes a weight and 16 data.
PROBLEMS = {
    "series": lambda w, b: w * TotalVariation(N) + squares(b),
    "picture in a box": lambda w, b: w * TotalVariation((3, 4), lower=-0.3) + squares(b),
    "sigma": lambda w, b: SumCompositeProx(3 * TotalVariation((3, 4), w / 3), pp.L2(), A, b=b),
    "tgv": lambda w, b: w * TotalGeneralizedVariation((3, 4), 0.5, 0.3) + squares(b),
    "trend": lambda w, b: w * TrendFilter(TIMES) + squares(b),
    "ridge": lambda w, b: w * CompositeProx(pp.L2(), difference(N)) + squares(b, free(A)),
    "weighted misfit": lambda w, b: TotalVariation(N, 0.5) + squares(b) * w,
    "used twice": lambda w, b: w * (w * TotalVariation(N) + pp.L1(0.2)) + squares(b) + DATA[:N],
    "denoising": lambda w, b: w * TotalVariation((3, 4), 0.5) + squares(b[:N], np.eye(N)),
    "masked": lambda w, b: w * TotalVariation((3, 4), mask=KEPT) + squares(b),
    "complex": lambda w, b: w * TotalVariation(N) + squares(b * (1 + 2j), COMPLEX),
    "robust": lambda w, b: w * TotalVariation(N) + CompositeProx(pp.Huber(0.5), A, b=b),
    "absolute": lambda w, b: w * TotalVariation(N) + CompositeProx(pp.L1(), A, b=b),
    "counts": lambda w, b: w * TotalVariation(N) + CompositeProx(Poisson(COUNTS), A**2, b=b**2),
    "weighted counts": lambda w, b: w * Poisson(COUNTS[:N]) + squares(b),
    "units": lambda w, b: w * CompositeProx(pp.L1(), np.diag(UNITS)) + squares(b, A * UNITS),
    "list": lambda w, b: CompositeProx(
        [w * TotalVariation(N), pp.L2(), pp.L1()], [np.eye(N), A, A[:3]], b=[b[4:], DATA, b[0]]
    ),
    "bounds": lambda w, b: (
        w * squares(DATA)
        + CompositeProx(pp.Box(-1.0), pylops.Identity(N), b=b[:N])
        + CompositeProx(pp.Box(upper=3.0), pylops.Identity(N), b=b[:N] + 3 + b[4:] / 9)
        + pp.L1(0.3)
    ),
    "inside L2": lambda w, b: (
        w * TotalVariation(N) + CompositeProx(pp.L2(free(A), DATA), np.eye(N), b=b[:N])
    ),
    "monotone": lambda w, b: w * CompositeProx(LinearMonotone(SKEW), np.eye(N)) + squares(b),
}


def numpy_of(x):
    return x.detach().numpy() if torch.is_tensor(x) else x


def check(solve, tight, inputs, accuracy, rng, step=1e-5):
    """Compare the gradient in each input with a quotient of `tight` solves."""
    leaves = [torch.tensor(np.array(value), requires_grad=True) for value in inputs]
    x = solve(*leaves)
    u = rng.standard_normal(tuple(x.shape)) * (1 + 1j if x.is_complex() else 1)
    u = u / (abs(numpy_of(x)) + 1e-3 * abs(numpy_of(x)).mean()) ** 0.5
    (x * torch.tensor(u).conj()).real.sum().backward()
    for k, leaf in enumerate(leaves):
        gradient = leaf.grad.numpy()
        # Along itself, and across. One random direction would hide an error in a long vector.
        along = rng.standard_normal(gradient.shape)
        along = along / np.linalg.norm(along) + 2 * gradient / (np.linalg.norm(gradient) or 1)
        ends = [[*inputs[:k], inputs[k] + e * along, *inputs[k + 1 :]] for e in (step, -step)]
        expected = np.vdot(u, tight(*ends[0]) - tight(*ends[1])).real / (2 * step)
        assert abs(np.vdot(gradient, along).real - expected) <= accuracy * abs(expected) + 1e-6, k


@pytest.mark.parametrize("name", slow_but(PROBLEMS, 0))
def test_small_minimisations(name, rng):
    build = PROBLEMS[name]
    check(
        lambda w, b: build(w, b).minimize().x,
        lambda w, b: build(w, b).minimize(rtol=1e-10).x,
        [0.7, DATA[::-1]],
        0.01,
        rng,
    )


@pytest.mark.parametrize("name", slow_but(PROBLEMS, 0))
def test_small_proxes(name, rng):
    build = PROBLEMS[name]
    y = rng.standard_normal(N) * (1 + 1j if name == "complex" else 1)
    if name == "units":
        y = y / UNITS
    check(
        lambda w, b: build(w, b).prox(y, 0.5),
        lambda w, b: build(w, b).prox(y, 0.5),
        [0.7, DATA[::-1]],
        0.01,
        rng,
        step=1e-4,
    )


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("operator", ["blur", "fourier"])
def test_a_reconstruction_at_the_default_tolerance(operator, rng):
    clean = photograph(48, 0)
    C = pylops.Smoothing2D((3, 5), clean.shape)
    if operator == "fourier":
        samples = np.append(0, 1 + np.flatnonzero(rng.random(clean.size - 1) < 0.6))
        fft = pylops.signalprocessing.FFT2D(clean.shape, norm="ortho")
        C = pylops.Restriction(clean.size, samples, dtype=complex) @ fft
    data = C @ clean.ravel() + 0.02 * rng.standard_normal(C.shape[0])

    def solve(w, d, **options):
        total = 0.01 * w * TotalVariation(clean.shape) + CompositeProx(pp.L2(), C, b=-d)
        return total.minimize(**options).x

    check(solve, lambda *given: solve(*given, rtol=0, niter=3000), [0.5, data], 0.03, rng)


@pytest.mark.parametrize("size", [30, 3000])
def test_tikhonov_has_a_closed_form(size, rng):
    spectrum = np.exp(-((np.fft.fftfreq(size) * 6) ** 2))
    d, u = rng.standard_normal((2, size))

    def blur(x):
        return np.fft.ifft(spectrum * np.fft.fft(x)).real

    C = pylops.FunctionOperator(blur, blur, size)
    ridge = CompositeProx(pp.L2(), pylops.Identity(size))
    leaves = [torch.tensor(value, requires_grad=True) for value in (np.array(1e-3), d)]
    w, data = leaves
    gains = torch.tensor(spectrum)
    closed = torch.fft.ifft(gains * torch.fft.fft(data) / (gains**2 + w)).real
    ours = (w * ridge + CompositeProx(pp.L2(), C, b=-data)).minimize().x
    found, expected = (torch.autograd.grad(x @ torch.tensor(u), leaves) for x in (ours, closed))
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() < 0.01 * b.norm()


def test_the_result_of_a_learnt_minimisation():
    w = torch.nn.Parameter(torch.tensor(0.5))
    d = torch.tensor([[0.0, 3], [0, 3]], requires_grad=True)
    x0 = torch.ones(2, 2, requires_grad=True)
    total = w * TotalVariation((2, 2)) + CompositeProx(pp.L2(), np.eye(4), b=-d)
    result = total.minimize()
    assert (result.x.dtype, result.x.shape, result.status) == (torch.float32, (2, 2), "converged")
    assert isinstance(total.result.x, np.ndarray)
    total.minimize(x0).x[0, 0].backward()
    assert (w.grad.item(), x0.grad.abs().max()) == (pytest.approx(1, abs=1e-3), 0)
    with torch.no_grad():
        w *= 2
        assert total.minimize().x[0].tolist() == pytest.approx([1, 2])


def test_the_prox_of_a_multiple(rng):
    y = rng.standard_normal(N)
    tau = rng.uniform(0.5, 1, N)
    for P in (TrendFilter(TIMES), Poisson(COUNTS[:N])):
        for call in (
            lambda w, P=P: (w * P).prox(y, 0.8),
            lambda w, P=P: (P * w).prox(y, tau),
            lambda w, P=P: (w * P).proxdual(y, 0.8),
            lambda w, P=P: (w * (P + y)).prox(y, 0.8),
            lambda w, P=P: (w * P + y).proxdual(2 * y, 0.8),
        ):
            check(call, call, [0.3], 0.01, rng)


def test_a_learnt_weight_of_a_whole_expression():
    w = torch.tensor(0.5, requires_grad=True)
    step = np.array([0.0, 3])
    x = (w * (TotalVariation(2) + pp.L2(b=step))).minimize().x
    assert x.tolist() == pytest.approx([1, 2])
    assert torch.autograd.grad(x[0], w)[0] == pytest.approx(0, abs=1e-6)
    assert torch.autograd.grad((w * TotalVariation(2) + step)(step), w)[0] == 3


@pytest.mark.parametrize("seed", range(4))
def test_active_rows_that_depend_on_each_other(seed):
    # Where a run of entries is zero, both its values and its differences sit on kinks.
    rng = np.random.default_rng(seed)
    matrix = np.eye(24) + 0.7 / 24**0.5 * rng.standard_normal((24, 24))
    d = matrix @ np.repeat([0.0, 2, 0, 3], 6) + 0.3 * rng.standard_normal(24)

    def solve(w):
        total = TotalVariation(24, 0.2) + w * CompositeProx(pp.L1())
        return (total + pp.L2(pylops.MatrixMult(matrix), d)).minimize().x

    check(solve, solve, [0.2], 0.01, rng)

"""Minimisations whose data term a basis diagonalises, against answers that are known otherwise."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from known_spectra import case, excess, filtering, variation
from oracles import needs_numba, norm, slow_but
from scipy import fft
from scipy.optimize import nnls

from pyproximal_composite import SumCompositeProx, TotalVariation

DIMS = (66, 70)


def blur_gains(dims=DIMS):
    rows, columns = np.meshgrid(*map(fft.fftfreq, dims), indexing="ij")
    return 1 / (1 + 20 * (rows**2 + columns**2))


def deblurring(rng, dims=DIMS, dtype=float):
    """Return a prior, a blur, its data, and the minimiser."""
    x = np.kron(rng.random((2, 2)), np.ones((dims[0] // 2, dims[1] // 2)))
    prior, force = variation(rng, x, (0, 1), None, 1e-3, None)
    gains = blur_gains(dims)
    data = filtering(gains, dims, (0, 1)) @ x.ravel()
    data += filtering(1 / gains, dims, (0, 1)) @ force.ravel()
    return prior, filtering(gains, dims, (0, 1), dtype), data.astype(dtype), x


def error(result, x):
    return norm(result.x.ravel() - x.ravel()) / norm(x - x.mean())


def counted(A):
    calls = []
    products = (lambda x, own=own: calls.append(x.dtype) or own(x) for own in (A.matvec, A.rmatvec))
    return pylops.FunctionOperator(*products, *A.shape, dtype=A.dtype), calls


def check(problem):
    result, ratio = excess(problem)
    assert not result.converged or ratio <= 1, problem.label
    is_plain = problem.rtol != 1e-5 and "gap" not in problem.label
    assert result.converged or not is_plain, problem.label


@pytest.mark.parametrize("seed", slow_but([2, 4, 10, 12, 16, 17, 21, 22, 24, 26, 41], 12, 17, 26))
def test_known_minimisers_by_products(seed, without_kernels):
    check(case(seed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 12, 16, 22, 24, 25, 34, 40, 48, 49, 65, 68, 69, 109])
def test_known_minimisers_by_a_kernel(seed):
    check(case(seed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [15, 19, 23, 31, 51, 67, 103])
def test_known_minimisers_in_single_precision(seed):
    check(case(seed, large=True))


def test_no_iteration_takes_a_product(rng):
    prior, A, data, x = deblurring(rng)
    A, calls = counted(A)
    P = SumCompositeProx(prior, pp.L2(b=data), A)
    assert "spectral primal step" in P.explain()
    calls.clear()
    result = P.minimize()
    assert result.converged
    assert error(result, x) <= 1e-3
    assert len(calls) <= 20 <= result.niter
    np.testing.assert_allclose(result.dual, A @ result.x.ravel() - data, atol=1e-12)


def test_it_agrees_with_the_general_path(rng):
    prior, A, data, _ = deblurring(rng)
    misfit = pp.L2(b=data + 0.01 * rng.standard_normal(data.size), sigma=3.0)
    general = SumCompositeProx(prior, misfit, A, check_adjoint=False)
    assert "spectral" not in general.explain()
    result = SumCompositeProx(prior, misfit, A).minimize()
    assert error(result, general.minimize(rtol=1e-5).x) <= 1e-3


@pytest.mark.parametrize("gain", [0.0, 0.99])
def test_one_faulty_pixel_is_not_overlooked(rng, gain):
    prior, A, data, _ = deblurring(rng)
    gains = np.ones(data.size)
    gains[100] = gain
    P = SumCompositeProx(prior, pp.L2(b=data), counted(pylops.Diagonal(gains) @ A)[0])
    assert "spectral" not in P.explain()


def test_a_change_of_the_operator_is_seen(rng):
    prior, A, data, x = deblurring(rng)
    now = [0.5 * A @ A]
    changing = pylops.FunctionOperator(lambda x: now[0] @ x, lambda v: now[0].H @ v, *A.shape)
    P = SumCompositeProx(prior, pp.L2(b=data), changing)
    assert error(P.minimize(), x) > 0.1
    now[0] = A
    result = P.minimize()
    assert result.converged
    assert error(result, x) <= 1e-3


def test_watching_changes_nothing(rng):
    prior, A, data, _ = deblurring(rng)
    seen = []
    plain = SumCompositeProx(prior, pp.L2(b=data), A).minimize()
    watched = SumCompositeProx(prior, pp.L2(b=data), A).minimize(callback=seen.append)
    assert len(seen) == watched.niter == plain.niter
    np.testing.assert_array_equal(watched.x, plain.x)


@pytest.mark.parametrize("weak", [1e-2, 1e-4])
def test_a_gap_in_the_spectrum_hides_no_error(rng, weak):
    gains = np.append(np.geomspace(1, 0.05, 19_000), np.full(1000, weak))
    A = pylops.signalprocessing.DCT(gains.size) @ pylops.Diagonal(gains)
    target = rng.standard_normal(gains.size)
    result = SumCompositeProx(pp.Box(lower=0.0), pp.L2(b=A @ target), A).minimize()
    assert result.converged
    assert error(result, np.maximum(target, 0)) <= 1e-3


@pytest.mark.parametrize("sums", [False, True])
def test_unmixing_every_pixel(rng, sums):
    M = rng.random((12, 4)) + 0.5
    data = M @ rng.dirichlet(np.full(4, 0.3), 1500).T + 0.02 * rng.standard_normal((12, 1500))
    g = pp.Simplex(6000, 1.0, dims=(4, 1500), axis=0) if sums else pp.Box(lower=0.0)
    P = SumCompositeProx(g, pp.L2(b=data.ravel()), pylops.MatrixMult(M, otherdims=(1500,)))
    assert "spectral" in P.explain()
    result = P.minimize()
    matrix, columns = (np.insert(a, 0, 1e5 * sums, axis=0) for a in (M, data))
    expected = np.array([nnls(matrix, column)[0] for column in columns.T]).T
    assert result.converged
    assert error(result, expected) <= 1e-3
    assert result.x.min() >= 0


LARGE = (184, 180)


@pytest.mark.slow
@pytest.mark.parametrize("check_adjoint", [True, False])
def test_single_precision_is_kept_throughout(rng, check_adjoint):
    prior, A, data, x = deblurring(rng, LARGE, np.float32)
    A, calls = counted(A)
    P = SumCompositeProx(prior, pp.L2(b=data), A, check_adjoint=check_adjoint)
    result = P.minimize()
    assert result.converged
    assert error(result, x) <= 1e-3
    assert result.x.dtype == result.dual.dtype == np.float32
    # The first product only asks whether the operator is complex.
    assert set(calls[1:]) == {np.dtype(np.float32)}


@pytest.mark.parametrize("scale", [1.0, 2.0**-80, 2.0**80])
def test_single_precision_gives_way_to_double(rng, scale):
    gains = blur_gains(LARGE)
    target = np.maximum(rng.standard_normal(gains.size), 0)
    A = filtering(gains, LARGE, (0, 1))
    data = (scale * (A @ target)).astype(np.float32)
    P = SumCompositeProx(pp.Box(lower=-scale), pp.L2(b=data), A)
    result = P.minimize(rtol=1e-6, niter=1000)
    exact = filtering(1 / gains, LARGE, (0, 1)) @ data.astype(float)
    assert result.converged
    assert result.x.dtype == np.float32
    assert error(result, exact) <= 1e-6
    P.reset()
    assert P.minimize(rtol=0, niter=150).niter == 150


@pytest.mark.slow
def test_a_tight_tolerance_passes_to_the_prox_of_the_kernel(rng):
    prior, A, data, x = deblurring(rng)
    result = SumCompositeProx(prior, pp.L2(b=data), A).minimize(rtol=1e-8, niter=2000)
    assert result.converged
    assert error(result, x) <= 1e-8


def test_a_direction_that_no_term_sees_stays_put(rng):
    x = np.kron(rng.random((2, 2)), np.ones((33, 35)))
    gains = blur_gains()
    gains[0, 0] = 0
    A = filtering(gains, DIMS, (0, 1))
    result = SumCompositeProx(TotalVariation(DIMS, 1e-6), pp.L2(b=A @ x.ravel()), A).minimize()
    assert result.converged
    assert norm(result.x - result.x.mean() - (x - x.mean())) <= 1e-3 * norm(x - x.mean())
    assert abs(result.x.mean()) < 1


@pytest.mark.slow
def test_a_faint_prior_alone_holds_the_lowest_frequencies(rng):
    x = np.kron(rng.random((2, 2)), np.ones((92, 90)))
    gains = np.ones(LARGE)
    gains[[0, 0, 1, -1], [1, -1, 0, 0]] = 0
    A = filtering(gains, LARGE, (0, 1), np.float32)
    P = SumCompositeProx(TotalVariation(LARGE, 1e-5), pp.L2(b=A @ x.astype("f").ravel()), A)
    result = P.minimize(niter=5000)
    assert result.converged
    assert error(result, x) <= 1e-3


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_constant_answer_is_found(rtol):
    A = filtering(blur_gains(LARGE), LARGE, (0, 1))
    data = np.full(A.shape[0], 0.1)
    result = SumCompositeProx(TotalVariation(LARGE), pp.L2(b=data), A).minimize(
        rtol=rtol, niter=2000
    )
    assert result.converged
    # The manual lets this part of its norm stand in for the spread of a constant.
    assert norm(result.x - 0.1) <= rtol * 1e-4 * norm(data)


@pytest.mark.parametrize("start", [None, np.zeros(LARGE, "f")])
@pytest.mark.parametrize("gain", slow_but([1e-2, 1e-3, 1e-4], 1))
def test_a_weak_direction_is_solved_in_double_precision(rng, gain, start):
    x = np.kron(rng.random((2, 2)), np.ones((92, 90))) + 3
    prior, force = variation(rng, x, (0, 1), None, 1e-3, None)
    gains = blur_gains(LARGE)
    gains[0, 0] = gain
    A = filtering(gains, LARGE, (0, 1))
    data = A @ x.ravel() + filtering(1 / gains, LARGE, (0, 1)) @ force.ravel()
    result = SumCompositeProx(prior, pp.L2(b=data.astype("f")), A).minimize(start, niter=300)
    assert result.converged
    assert error(result, x) <= 1e-3


@needs_numba
@pytest.mark.parametrize("level", [0.0, 2000.0])
def test_single_data_under_an_operator_for_doubles(rng, level):
    prior, A, data, x = deblurring(rng, LARGE)

    def strict(x):
        if x.dtype != np.float64:
            raise TypeError("only doubles")
        return A @ x

    only_double = pylops.FunctionOperator(strict, strict, *A.shape)
    misfit = pp.L2(b=(data + level).astype("f"))
    result = SumCompositeProx(prior, misfit, only_double).minimize(niter=2000)
    assert result.converged
    exact = SumCompositeProx(prior, pp.L2(b=misfit.b.astype(float)), A).minimize(rtol=1e-5).x
    assert error(result, exact) <= 1e-3
    assert error(result, x + level) <= 3e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_bound_beyond_single_precision_is_no_bound(rng):
    prior, A, data, x = deblurring(rng, LARGE, np.float32)
    prior.upper = 1e40
    assert error(SumCompositeProx(prior, pp.L2(b=data), A).minimize(), x) <= 1e-3

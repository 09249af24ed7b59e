"""A minimisation of squares alone is solved as a linear system."""

import warnings

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracles import norm, slow_but
from scipy import fft
from scipy.linalg import lstsq
from scipy.sparse.linalg import lsqr

from pyproximal_composite import CompositeProx, ConvergenceWarning, SumCompositeProx
from pyproximal_composite._solving import costs


def free(A):
    return pylops.FunctionOperator(A.dot, lambda v: A.conj().T @ v, *A.shape, dtype=A.dtype)


def error_of(x, expected):
    return norm(x.ravel() - expected) / norm(expected - expected.mean())


@pytest.fixture
def at_any_size(monkeypatch):
    """Give this method the small problems too, and let no other help it."""
    monkeypatch.setattr(costs, "FEW_SQUARES", 0)
    monkeypatch.setattr(costs, "worth_waiting", lambda form: -1.0)


def random_problem(seed):
    """Return a problem, its minimiser, and the projection that removes its null space."""
    r = np.random.default_rng(seed)
    field = r.choice(["real", "real", "complex", "real x"])

    def draw(*shape, real=field == "real"):
        return r.standard_normal(shape) + (0 if real else 1j * r.standard_normal(shape))

    n = int(r.integers(20, 90))
    m = int(r.choice([n // 3, n, 3 * n]))
    rank = min(m, n) - int(r.choice([0, 0, 3]))
    s = np.geomspace(1, 10.0 ** -r.choice([0.3, 1, 3, 6]), rank)
    s[rank - int(r.choice([0, 1, 5])) :] *= 10.0 ** -r.uniform(1, 7)
    s = np.maximum(s, 1e-9)
    U = np.linalg.qr(draw(m, rank))[0]
    V = np.linalg.qr(draw(n, rank, real=field != "complex"))[0]
    unit = 10.0 ** r.uniform(-8, 8)
    columns = np.ones(n)
    if rank == n and r.random() < 0.3:
        columns[r.integers(n, size=2)] = 10.0 ** r.uniform(-8, 8, 2)
    weights = 10.0 ** r.uniform(-1, 1, m) if r.random() < 0.3 else np.ones(m)
    roots = np.sqrt(weights)
    A = unit * (U * s) @ V.conj().T * columns / roots[:, None]
    truth = 10.0 ** r.uniform(-8, 8) * draw(n, real=field != "complex")
    clean = (U * s) @ (V.conj().T @ truth)
    data = clean + r.choice([0, 1e-6, 1e-1]) * norm(clean) / m**0.5 * draw(m)
    ridge = 10.0 ** r.uniform(-14, 0) if r.random() < 0.4 and (columns == 1).all() else 0.0
    shares = U.conj().T @ data
    shares = shares if field == "complex" else shares.real
    # A linear term within the row space keeps the problem bounded.
    pull = r.choice([0, 0, 1]) * s**2 * (V.conj().T @ truth) * (field == "real" and s[-1] > 1e-6)
    expected = V @ ((s * shares + pull) / (s**2 + ridge)) / columns
    kind = r.choice(["dense", "sparse", "free", "free"])
    C = {"dense": np.array, "sparse": sp.csr_array, "free": free}[kind](A)
    sigma = weights if np.ptp(weights) else 1.0
    slope = -(unit**2) * columns * (V @ pull).real if pull.any() else None
    g = pp.L2(sigma=ridge * unit**2) + slope if pull.any() else pp.L2(sigma=ridge * unit**2)
    misfit = pp.L2(b=unit * data / roots, sigma=sigma)
    P = SumCompositeProx(g, misfit, C) if ridge or pull.any() else CompositeProx(misfit, C)
    start = np.zeros(n, expected.dtype)
    visible = (lambda x: x) if ridge or rank == n else (lambda x: V @ (V.conj().T @ x))
    return P, start, expected, visible, (field, m, n, rank, s[-1], ridge, kind, pull.any())


@pytest.mark.parametrize("factors", [True, False])
@pytest.mark.parametrize("first", slow_but(range(0, 600, 40), 0))
def test_no_success_is_false(first, factors, at_any_size, monkeypatch):
    if not factors:
        monkeypatch.setattr(costs, "GRAM_ENTRY", np.inf)
        monkeypatch.setattr(costs, "FEWEST_PLAIN_STEPS", 0)
    for seed in range(first, first + 40):
        P, start, expected, visible, facts = random_problem(seed)
        rtol = [1e-3, 1e-3, 1e-1, 1e-7][seed % 4]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = P.minimize(start, rtol=rtol, niter=1000)
        error = norm(visible(result.x) - expected)
        assert not result.converged or error <= rtol * norm(result.x - result.x.mean()), facts
        assert result.error_bound is None or error <= result.error_bound, facts
        singular_value, ridge = facts[4:6]
        # A faint ridge turns a null space into eigenvalues that rounding can move.
        is_well_posed = singular_value >= (1e-6 if factors else 1e-2) and not 0 < ridge < 1e-9
        if rtol >= 1e-3 and is_well_posed:
            assert result.converged, facts


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
def test_a_gap_in_the_spectrum_hides_no_error(gap, rng):
    d = np.r_[np.geomspace(1, 0.05, 3975), np.full(25, gap)]
    A = pylops.FunctionOperator(
        lambda x: fft.idct(d * fft.dst(x, norm="ortho"), norm="ortho"),
        lambda v: fft.idst(d * fft.dct(v, norm="ortho"), norm="ortho"),
        d.size,
    )
    truth = rng.standard_normal(d.size)
    result = CompositeProx(pp.L2(b=A @ truth), A).minimize()
    assert result.converged
    assert error_of(result.x, truth) <= 1e-3


def gravity(rng, across=30, down=15):
    """Return a few dense rows, their data, and a weighted gradient, which is singular."""
    x, z = (grid.ravel() + 0.5 for grid in np.meshgrid(np.arange(across), np.arange(down)))
    G = z / ((x - np.linspace(0, across, 12)[:, None]) ** 2 + z**2)
    D = pylops.Gradient((down, across), kind="forward").tosparse()
    data = G @ np.exp(-((x - 12) ** 2 + (z - 6) ** 2) / 20) + 0.01 * rng.standard_normal(12)
    return G, data, sp.csr_array(sp.diags_array(1 / np.tile(z, 2)) @ D)


def by_lstsq(A, data, D, weight):
    stacked = np.vstack([A, weight**0.5 * D.toarray()])
    return lstsq(stacked, np.pad(data, (0, D.shape[0])), lapack_driver="gelsy")[0]


@pytest.mark.parametrize("wrap", [np.array, free])
@pytest.mark.parametrize("weight", [1e6, 1.0, 1e-5])
def test_a_few_dense_rows_beside_a_singular_sparse_part(weight, wrap, rng):
    G, data, D = gravity(rng)
    P = SumCompositeProx(CompositeProx(pp.L2(sigma=weight), D), pp.L2(b=data), wrap(G))
    result = P.minimize()
    assert (result.method, result.status) == ("linear", "converged")
    assert result.niter <= 40
    assert error_of(result.x, by_lstsq(G, data, D, weight)) <= 1e-6
    assert_allclose(result.dual, G @ result.x - data, atol=1e-12)


@pytest.mark.parametrize("wrap", [np.array, sp.csr_array, free])
@pytest.mark.parametrize("columns", [200, 4])
def test_a_linear_term_in_the_null_space_has_no_minimiser(wrap, columns, rng, at_any_size):
    A = rng.standard_normal((300, columns))
    A -= A.mean(axis=1, keepdims=True)
    for size in (1.0, 1e-7):
        g = pp.L2(sigma=0.0) + np.full(columns, size)
        with pytest.warns(ConvergenceWarning):
            result = SumCompositeProx(g, pp.L2(b=rng.standard_normal(300)), wrap(A)).minimize()
        assert result.status in ("diverged", "stalled")
        assert result.niter < 1000


def test_without_data_zero_is_a_minimiser(rng):
    result = CompositeProx(pp.L2(), rng.standard_normal((600, 50))).minimize(np.arange(50.0))
    assert result.converged
    assert not result.x.any()


def large_problem(rng, ridge=0.0):
    A = sp.random_array((9000, 3000), density=3e-3, rng=rng, format="csr")
    data = rng.standard_normal(9000)
    expected = lsqr(A, data, ridge**0.5, 1e-15, 1e-15)[0]
    return SumCompositeProx(pp.L2(sigma=ridge), pp.L2(b=data), A), expected


@pytest.mark.parametrize("ridge", [0.0, 1e-3, 1.0])
def test_watching_changes_nothing_and_explain_is_right(ridge, rng, capsys):
    P, expected = large_problem(rng, ridge)
    said = P.explain()
    plain = P.minimize()
    assert error_of(plain.x, expected) <= 1e-3
    assert said.startswith("The method is linear")
    assert (
        ("There will be an error bound" in said) == (plain.error_bound is not None) == (ridge > 0)
    )
    assert not ridge or norm(plain.x - expected) <= plain.error_bound
    assert P.minimize().niter <= plain.niter // 4
    P.reset()
    seen = []
    watched = P.minimize(callback=seen.append, show=True)
    assert len(seen) == watched.niter == plain.niter
    assert_array_equal(seen[-1], plain.x)
    assert "linear" in capsys.readouterr().out


def test_a_cap_and_an_interruption_keep_the_work(rng):
    P, expected = large_problem(rng, 1.0)
    with pytest.warns(ConvergenceWarning):
        capped = P.minimize(niter=5)
    assert (capped.status, capped.niter) == ("max_iterations", 5)
    assert norm(capped.x - expected) <= capped.error_bound
    seen = []

    def stop(x):
        seen.append(x)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        P.minimize(callback=stop)
    assert (P.result.status, P.result.niter) == ("interrupted", 3)
    assert_array_equal(P.result.x, seen[-1])
    assert error_of(P.minimize().x, expected) <= 1e-3


def test_a_start_at_the_minimiser_saves_the_steps(rng):
    P, expected = large_problem(rng)
    assert P.minimize(expected).niter <= 15


@pytest.mark.parametrize("wrap", [np.asarray, free])
def test_a_kept_factor_follows_changes(wrap, rng):
    A, data = rng.standard_normal((600, 40)), rng.standard_normal(600)
    ridge = pp.L2(sigma=1.0)
    P = SumCompositeProx(ridge, pp.L2(b=data), wrap(A))
    for ridge.sigma in (1.0, 500.0, 1e-3):
        A[:300] *= 2
        expected = np.linalg.solve(A.T @ A + ridge.sigma * np.eye(40), A.T @ data)
        result = P.minimize()
        assert norm(result.x - expected) <= result.error_bound <= 1e-3 * norm(expected)


class Periodic(pylops.LinearOperator):
    """A convolution with this `spectrum`, which counts its products."""

    def __init__(self, spectrum):
        self.spectrum = spectrum
        self.products = [0]
        super().__init__(dtype=float, shape=(spectrum.size,) * 2)

    def _filter(self, x, spectrum):
        self.products[0] += 1
        return fft.ifftn(spectrum * fft.fftn(x.reshape(spectrum.shape))).real.ravel()

    def _matvec(self, x):
        return self._filter(x, self.spectrum)

    def _rmatvec(self, v):
        return self._filter(v, self.spectrum.conj())


SHAPE = (32, 36)
ANGLES = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in SHAPE), indexing="ij")
BLURS = {
    "Gaussian": np.exp(-(ANGLES[0] ** 2 + ANGLES[1] ** 2)),
    "motion, with zeros": sum(np.exp(1j * k * ANGLES[1]) for k in range(4)) / 4,
}
PERIODIC_PRIORS = {"ridge": np.ones(SHAPE), "Laplacian": 4 - 2 * np.cos(ANGLES).sum(axis=0)}


def deblurring(blur, R, weight, noise, rng):
    A = Periodic(BLURS[blur])
    data = A @ rng.random(SHAPE).ravel() + noise * rng.standard_normal(A.shape[0])
    A.products[0] = 0
    P = SumCompositeProx(CompositeProx(pp.L2(sigma=weight), R), pp.L2(b=data), A)
    return P, A, data


@pytest.mark.parametrize("prior", PERIODIC_PRIORS)
@pytest.mark.parametrize("blur", BLURS)
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_periodic_blur_is_one_division(prior, blur, noise, rng):
    symbol = PERIODIC_PRIORS[prior]
    R = pylops.Identity(symbol.size) if prior == "ridge" else Periodic(symbol)
    for weight in 10.0 ** np.arange(-24, 13, 4):
        P, A, data = deblurring(blur, R, weight, noise, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = P.minimize(niter=300)
        h = np.where(abs(A.spectrum) > 1e-14, A.spectrum, 0)
        gains = h.conj() / (abs(h) ** 2 + weight * symbol**2)
        expected = fft.ifftn(gains * fft.fftn(data.reshape(SHAPE))).real.ravel()
        error = norm(result.x.ravel() - expected)
        assert result.error_bound is None or error <= result.error_bound
        if weight >= 1e-12:
            assert result.converged
            assert A.products[0] <= 30
        if weight >= 1e-12 or (result.converged and blur == "Gaussian"):
            assert error <= 1e-3 * norm(expected - expected.mean()) + 1e-7 * norm(expected)


@pytest.mark.parametrize("weight", slow_but([1e-12, 1e-8, 1e-3, 1.0, 1e4, 1e8], 1))
@pytest.mark.parametrize("blur", BLURS)
@pytest.mark.parametrize("prior", ["gradient", "Laplacian"])
def test_a_prior_with_borders_takes_no_more_products_with_the_blur(prior, blur, weight, rng):
    R = pylops.Gradient(SHAPE, kind="forward") if prior == "gradient" else pylops.Laplacian(SHAPE)
    P, A, data = deblurring(blur, R, weight, 0.01, rng)
    result = P.minimize()
    assert result.converged
    assert A.products[0] <= 30
    matrix = A.todense()
    expected = by_lstsq(matrix, data, R.tosparse(), weight)
    assert error_of(result.x, expected) <= 1e-3
    assert_allclose(result.dual, matrix @ result.x.ravel() - data, atol=1e-9)


def test_a_linear_term_that_the_blur_does_not_see_has_no_minimiser(rng):
    A = Periodic(BLURS["motion, with zeros"])
    g = pp.L2(sigma=0.0) + 1e-3 * np.cos(np.pi * np.arange(A.shape[1]))
    with pytest.warns(ConvergenceWarning):
        result = SumCompositeProx(g, pp.L2(b=rng.random(A.shape[0])), A).minimize()
    assert result.status in ("diverged", "stalled")


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("ridge", [0.0, 1e-6])
def test_samples_of_a_fourier_transform(dtype, ridge, rng):
    size = 1200
    kept = np.sort(rng.choice(size, 400, replace=False))
    F = pylops.Restriction(size, kept, dtype=complex) @ pylops.signalprocessing.FFT(size)
    data = rng.standard_normal(400) + 1j * rng.standard_normal(400)
    result = SumCompositeProx(pp.L2(sigma=ridge), pp.L2(b=data), F).minimize(np.zeros(size, dtype))
    assert (result.method, result.status) == ("linear", "converged")
    gradient = F.H @ (F @ result.x - data) + ridge * result.x
    assert norm(gradient if dtype is complex else gradient.real) <= 1e-9
    assert norm(result.x) <= 2 * norm(data)


@pytest.mark.parametrize("ridge", [1e-2, 1e-9])
def test_a_kronecker_product_of_two_laplace_transforms(ridge, rng):
    K, L = (np.exp(-np.outer(np.linspace(0, 5, 40), np.geomspace(0.1, 10, n))) for n in (30, 36))
    A = pylops.Kronecker(pylops.MatrixMult(K), pylops.MatrixMult(L))
    data = A @ rng.random(30 * 36) + 1e-3 * rng.standard_normal(1600)
    result = SumCompositeProx(pp.L2(sigma=ridge), pp.L2(b=data), A).minimize()
    (U, s, V), (W, t, Z) = (np.linalg.svd(M, full_matrices=False) for M in (K, L))
    gains = np.outer(s, t) / (np.outer(s, t) ** 2 + ridge)
    expected = V.T @ (gains * (U.T @ data.reshape(40, 40) @ W)) @ Z
    assert result.converged
    assert result.niter <= 5
    assert error_of(result.x, expected.ravel()) <= 1e-3

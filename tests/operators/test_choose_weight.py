"""The weight of a reconstruction, against the best one for the known truth."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import difference, needs_numba, photograph, slow_but

from pyproximal_composite import (
    CompositeProx,
    ConvergenceWarning,
    Poisson,
    Quantile,
    SumCompositeProx,
    TotalVariation,
    WeightChoice,
)
from pyproximal_composite._operators.weight import reconstructions
from pyproximal_composite._operators.weight.tuning import FITTED, Tuning


def loss(P, misfit, truth, choice):
    """The decibels by which `choice` is worse than the best of a sweep."""
    weights = choice.weight * np.array([0.15, 0.3, 0.55, 1.8, 3.3])
    answers = [choice.result.x, *((w * P + misfit).minimize(rtol=1e-2).x for w in weights)]
    errors = [np.linalg.norm(x.ravel() - truth.ravel()) for x in answers]
    return 20 * np.log10(errors[0] / min(errors))


def ridge(n):
    return CompositeProx(pp.L2(), pylops.Identity(n))


def regression(rng, rows=400, columns=150):
    """A matrix, its data with noise of 8, and the truth."""
    A, truth = rng.standard_normal((rows, columns)), rng.standard_normal(columns)
    return A, A @ truth + 8 * rng.standard_normal(rows), truth


def squares(A, d, **weights):
    return CompositeProx(pp.L2(**weights), A, b=-d)


@pytest.mark.parametrize("noise", [None, 8.0])
def test_a_ridge_has_the_scores_and_the_answer_of_its_closed_form(noise, rng):
    A, d, truth = regression(rng)
    choice = ridge(150).choose_weight(squares(A, d), noise)
    assert isinstance(choice, WeightChoice)
    assert (np.diff(choice.weights) > 0).all()

    def inverse(weight):
        return np.linalg.solve(A.T @ A + weight * np.eye(150), A.T)

    errors = [np.linalg.norm(inverse(w) @ d - truth) for w in (choice.weight, 16, 32, 64, 128)]
    assert 20 * np.log10(errors[0] / min(errors)) < 0.5
    assert choice.result.converged
    assert_allclose(choice.result.x, inverse(choice.weight) @ d, atol=1e-3)
    for weight, score in zip(choice.weights, choice.scores, strict=True):
        hat = A @ inverse(weight)
        residual, freedom = np.sum((hat @ d - d) ** 2), np.trace(hat)
        rise = 2 * noise**2 * freedom if noise else residual * ((1 - freedom / 400) ** -2 - 1)
        margin = FITTED.caution / (2 * np.sqrt(freedom))
        # One probe finds the trace to about a tenth.
        assert score - residual == pytest.approx(rise * (1 + margin), rel=0.25)


def test_the_weight_follows_the_units(rng):
    A, d, _ = regression(rng, 120, 40)
    plain = ridge(40).choose_weight(squares(A, d)).weight
    scaled = (1e3 * ridge(40)).choose_weight(squares(1e-6 * A, 1e9 * d, sigma=5.0)).weight
    assert scaled == pytest.approx(plain * 5e-15, rel=0.01)


@pytest.mark.parametrize("kind", ["sigma", "rows", "padding", "channels"])
def test_data_without_noise_of_their_own_do_not_count(kind, rng):
    A, d, _ = regression(rng, 300, 100)
    more = rng.standard_normal((900, 100))
    misfit = {
        "sigma": squares(np.r_[A, more], np.r_[d, more[:, 0]], sigma=1.0 * (np.arange(1200) < 300)),
        "rows": squares(np.r_[A, 0 * more], np.r_[d, 9 * more[:, 0]]),
        "padding": squares(np.r_[A, 1e-3 * more], np.r_[d, np.zeros(900)]),
        "channels": squares(np.repeat(A, 3, axis=0), np.repeat(d, 3), sigma=1 / 3),
    }[kind]
    plain = ridge(100).choose_weight(squares(A, d)).weight
    assert ridge(100).choose_weight(misfit).weight == pytest.approx(plain, rel=0.35)


def test_a_laplace_transform_under_positivity(rng):
    times = np.geomspace(1e-3, 10, 30)
    A = np.exp(-np.geomspace(1e-3, 10, 80)[:, None] / times)
    truth = np.exp(-(np.log10(times / 0.02) ** 2) / 0.2) + np.exp(-(np.log10(times) ** 2) / 0.2)
    P = SumCompositeProx(pp.Box(0.0), pp.L2(), np.eye(30))
    misfits = [squares(A, A @ truth + 0.02 * rng.standard_normal(80)) for _ in range(5)]
    losses = [loss(P, misfit, truth, P.choose_weight(misfit)) for misfit in misfits]
    assert max(losses) < 20 * np.log10(2.5)


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["squares", "k-space", "Poisson", "Huber", "Quantile", "sum"])
def test_photographs(kind, rng):
    truth = photograph(48, 0)
    A = pylops.signalprocessing.Convolve2D(truth.shape, np.ones((3, 3)) / 9, offset=(1, 1))
    white = rng.standard_normal(truth.size)
    d = A @ truth.ravel() + 0.03 * white
    spoilt = np.where(rng.random(d.size) < 0.1, rng.integers(0, 2, d.size), d)
    P = TotalVariation(truth.shape, lower=None if kind == "k-space" else 0.0)
    if kind == "k-space":
        radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(len(truth))] * 2))
        kept = pylops.Diagonal(1.0 * (rng.random(radius.shape) < 0.2 + np.exp(-8 * radius)))
        A = kept @ pylops.signalprocessing.FFT2D(truth.shape, norm="ortho")
        misfit = pp.L2(A, A @ truth.ravel() + 0.03 * (white + 1j * white[::-1]))
    elif kind == "Poisson":
        counts = np.ma.masked_array(rng.poisson(A @ (200 * truth.ravel()) + 5), white > 1)
        misfit = CompositeProx(Poisson(counts), 200 * A, b=5.0)
    else:
        misfit = {
            "squares": pp.L2(A, d),
            "Huber": CompositeProx(pp.Huber(0.03), A, b=-spoilt),
            "Quantile": CompositeProx(Quantile(spoilt), A),
            "sum": squares(A, d) + pp.L2(b=truth.ravel() + 0.1 * white[::-1], sigma=0.09),
        }[kind]
    assert loss(P, misfit, truth, P.choose_weight(misfit)) < 0.5


def test_it_is_deterministic_leaves_no_trace_and_shows_each_trial(rng, capsys):
    y = np.repeat(rng.random(6), 30) + 0.1 * rng.standard_normal(180)
    kept = y.copy()
    P, misfit = TotalVariation(180, show=True), CompositeProx(pp.L2(b=y), pylops.Identity(180))
    first = P.choose_weight(misfit)
    lines = capsys.readouterr().out.splitlines()
    assert [line[:5] for line in lines] == ["trial"] * first.weights.size
    assert np.isfinite(first.scores).all()
    assert P.result is None
    assert misfit.result is None
    assert_array_equal(y, kept)
    assert P.choose_weight(misfit).weight == first.weight
    assert_allclose(first.result.x, P.prox(y, first.weight), atol=1e-6)


def test_it_refuses_what_has_no_weight(rng):
    y = rng.standard_normal(50)
    P = TotalVariation(50)
    for prior, misfit, noise, cause in [
        (CompositeProx(pp.Box(0.0), difference(50)), pp.L2(b=y), None, "only constraints"),
        (0 * P, pp.L2(b=y), None, "prior is zero"),
        (P, pp.EuclideanBall(y, 1.0), None, "such as a ball"),
        (P, pp.L2(), None, "holds no data"),
        (P, pp.L2(b=np.ones(50)), None, "data are constant"),
        (P, pp.L1(g=y), 0.1, "least-squares misfit only"),
        (P, pp.L2(b=y), 0.0, "noise must be positive"),
    ]:
        with pytest.raises(ValueError, match=cause):
            prior.choose_weight(misfit, noise)


def test_it_warns_of_a_weight_in_doubt(rng):
    P = TotalVariation(120)
    steps = np.repeat(rng.random(4), 30)
    white = rng.standard_normal(120)
    with pytest.warns(ConvergenceWarning, match="hold no noise"):
        assert_allclose(P.choose_weight(pp.L2(b=steps)).result.x, steps, atol=1e-3)
    with pytest.warns(ConvergenceWarning, match="hold only noise"):
        assert np.ptp(P.choose_weight(pp.L2(b=np.diff(white, append=0))).result.x) < 0.1
    with pytest.warns(UserWarning, match="weights of the misfit differ"):
        P.choose_weight(pp.L2(b=steps + 0.1 * white, sigma=np.linspace(1, 2, 120)), 0.1)


def test_it_warns_of_a_trial_that_did_not_converge(rng, monkeypatch):
    monkeypatch.setattr(reconstructions, "FITTED", Tuning(budget=1, rtol=1e-12))
    monkeypatch.setattr(reconstructions, "_MOST_DOUBLINGS", 0)
    A = pylops.Smoothing1D(5, 60)
    d = A @ np.repeat([0.0, 1.0, 0.5], 20) + 0.05 * rng.standard_normal(60)
    with pytest.warns(ConvergenceWarning, match="a trial did not converge"):
        TotalVariation(60).choose_weight(pp.L2(A, d))


def test_it_warns_of_correlated_noise(rng):
    # An offset for each detector leaves stripes in the residuals, as it does in a sinogram.
    A, d, _ = regression(rng, 2000, 40)
    stripes = np.tile(12 * rng.standard_normal(50), 40)
    assert ridge(40).choose_weight(squares(A, d + 12 * rng.standard_normal(2000))).result.converged
    with pytest.warns(ConvergenceWarning, match="residuals are correlated"):
        ridge(40).choose_weight(squares(A, d + stripes))


@pytest.mark.parametrize("seed", slow_but(range(12), 3))
def test_a_short_series_is_not_interpolated(seed):
    truth = np.repeat([0.0, 2, 1, 3], 32)
    y = truth + 0.2 * np.random.default_rng(seed).standard_normal(128)
    x = TotalVariation(128).choose_weight(pp.L2(b=y)).result.x
    assert np.std(x - truth) < np.std(y - truth) / 2


@needs_numba
@pytest.mark.slow
def test_clipped_data(rng):
    truth = np.minimum(1.4 * photograph(48, 0), 1)
    misfit = pp.L2(b=np.clip(truth + 0.1 * rng.standard_normal(truth.shape), 0, 1).ravel())
    P = TotalVariation(truth.shape)
    assert loss(P, misfit, truth, P.choose_weight(misfit)) < 0.5


def test_noise_is_that_of_the_data_however_the_misfit_is_written(rng):
    d = 3 * np.repeat(rng.random(5), 30) + 0.3 * rng.standard_normal(150)
    misfits = pp.L2(b=d).precomposition(3.0, 0.0), pp.L2(3 * pylops.Identity(150), d)
    first, second = (TotalVariation(150).choose_weight(misfit, 0.3).weight for misfit in misfits)
    assert first == pytest.approx(second, rel=0.01)

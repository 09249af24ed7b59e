"""The chosen weight, against the best one for the known truth."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_array_equal
from oracles import difference, needs_numba, photograph, slow_but
from skimage.data import astronaut, clock

from pyproximal_composite import CompositeProx, ConvergenceWarning, TotalVariation, TrendFilter


def loss(P, y, clean, tau):
    """The decibels by which `tau` is worse than the best of a fine grid."""
    factors = np.append(1, np.geomspace(0.2, 5, 31))
    errors = [np.mean(abs(P.prox(y, tau * factor) - clean) ** 2) for factor in factors]
    return 10 * np.log10(errors[0] / min(errors))


@needs_numba
@pytest.mark.parametrize(
    ("kind", "noise", "scale"),
    slow_but(
        [("grey", 0.1, 1), ("colour", 0.05, 255), ("gaps", 0.1, 1e-6), ("complex", 0.2, 1)], 0
    ),
)
def test_photographs(kind, noise, scale, rng):
    clean = astronaut()[:256:2, 128:384:2] / 255 if kind == "colour" else photograph(128, 0)
    white = rng.standard_normal(clean.shape)
    if kind == "complex":
        clean, white = clean * np.exp(0.5j), (white + 1j * white.T[::-1]) / np.sqrt(2)
    y = scale * np.ma.masked_array(
        clean + noise * white, (kind == "gaps") & (rng.random(clean.shape) < 0.1)
    )
    P = TotalVariation(y.shape, 3.0, channel_axis=-1 if kind == "colour" else None)
    assert loss(P, y, scale * clean, P.choose_tau(y, scale * noise)) < 0.1
    assert loss(P, y, scale * clean, P.choose_tau(y)) < 0.4


@pytest.mark.parametrize("noise", slow_but([0.2, None], 0))
@pytest.mark.parametrize("order", slow_but([2, 1, 3], 0))
def test_uneven_series_with_gaps(order, noise, rng):
    # Against the luckiest weight for one draw of the noise, any estimate sometimes loses more.
    losses = []
    for _ in range(5):
        t = rng.uniform(0, 100, 600)
        clean = [np.floor(t / 17) % 3, abs(t % 40 - 20) / 8, np.sin(t / 8)][order - 1]
        y = np.ma.masked_array(clean + 0.2 * rng.standard_normal(t.size), rng.random(t.size) < 0.2)
        P = TrendFilter(t, order=order)
        losses.append(loss(P, y, clean, P.choose_tau(y, noise)))
    assert np.mean(losses) < 1


def test_plain_shrinkage_has_a_closed_form(rng):
    y = np.sqrt(4 + 0.25) * rng.standard_normal(40_000)
    tau = CompositeProx(pp.L2(), pylops.Identity(y.size)).choose_tau(y, 0.5)
    assert tau == pytest.approx(0.25 / 4, rel=0.1)


def test_it_is_deterministic_and_leaves_no_trace():
    y = photograph(32)
    P, twin = (TotalVariation(y.shape, callback=[].append) for _ in range(2))
    first = P.choose_tau(y)
    assert P.result is None
    for own in (P, twin):
        own.prox(y, 0.3)
    assert P.choose_tau(y) == first
    assert_array_equal(P.prox(y + 0.01 * y.T, 0.3), twin.prox(y + 0.01 * y.T, 0.3))


def test_it_says_when_no_weight_can_be_told(rng):
    y = (-1.0) ** np.arange(200) * rng.uniform(0.9, 1.1, 200)
    with pytest.raises(ValueError, match="only constraints"):
        CompositeProx(pp.Box(0.0), difference(200)).choose_tau(y)
    with pytest.raises(ValueError, match="y is constant"):
        TotalVariation(200).choose_tau(np.ones(200), 0.1)
    with pytest.raises(ValueError, match="noise must be positive"):
        TotalVariation(200).choose_tau(y, -1)
    with pytest.warns(ConvergenceWarning, match="largest at the end of the search"):
        tau = TotalVariation(200).choose_tau(y, 1.0)
    assert np.std(TotalVariation(200).prox(y, tau)) < 0.15


def test_a_misfit_is_for_choose_weight(rng):
    y = np.repeat(rng.random(4), 20) + 0.1 * rng.standard_normal(80)
    with pytest.warns(ConvergenceWarning, match="choose_weight"):
        (TotalVariation(80) + pp.L2(b=y)).choose_tau(y)


def test_padding_does_not_count_as_data(rng):
    y = np.repeat(rng.random(10), 50) + 0.1 * rng.standard_normal(500)
    padded = TotalVariation(1500).choose_tau(np.pad(y, 500))
    assert padded == pytest.approx(TotalVariation(500).choose_tau(y), rel=0.3)


@pytest.mark.parametrize(
    "is_picture", [False, pytest.param(True, marks=[needs_numba, pytest.mark.slow])]
)
def test_whole_numbers_with_less_noise_than_their_step(is_picture, rng):
    clean = 8 * photograph(96, 0) if is_picture else np.repeat(rng.integers(0, 10, 20), 50)
    y = np.round(clean + 0.3 * rng.standard_normal(clean.shape))
    P = TotalVariation(y.shape)
    assert loss(P, y, clean, P.choose_tau(y)) < 1


@needs_numba
@pytest.mark.parametrize("kind", slow_but(["frame", "clipped", "channels"], 0))
def test_pictures_that_are_not_noisy_everywhere(kind, rng):
    clean = photograph(96, 0)
    noise = 0.05 * rng.standard_normal(clean.shape)
    y, clean = {
        "frame": (np.pad(clean + noise, 20), np.pad(clean, 20)),
        "clipped": (np.minimum(1.5 * clean + noise, 1), np.minimum(1.5 * clean, 1)),
        "channels": (np.dstack([clean + noise] * 3), np.dstack([clean] * 3)),
    }[kind]
    P = TotalVariation(y.shape, channel_axis=-1 if y.ndim == 3 else None)
    assert loss(P, y, clean, P.choose_tau(y)) < 0.4


@needs_numba
@pytest.mark.slow
def test_a_score_that_falls_steeply_has_no_false_dip():
    clean = clock() / 255
    y = clean + 0.12 * np.random.default_rng(1).standard_normal(clean.shape)
    P = TotalVariation(y.shape)
    assert loss(P, y, clean, P.choose_tau(y, 0.12)) < 0.4

"""`TotalVariation`, `TotalGeneralizedVariation` and `TrendFilter`, against CVXPY forms by loops."""

import datetime
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import cvx_prox, minimise, needs_numba, norm, photograph, slow_but
from pyproximal.optimization.primal import ADMM, ProximalGradient
from written_out import tgv

from pyproximal_composite import (
    CompositeProx,
    TotalGeneralizedVariation,
    TotalVariation,
    TrendFilter,
)
from pyproximal_composite._solving.methods.primal_dual import auxiliary


def tv_by_loops(
    x,
    dims,
    sigma,
    axes,
    channel_axis=None,
    isotropic=True,
    sampling=None,
    periodic=False,
    mask=True,
    huber=0,
    **_,
):
    index, mask, groups = np.arange(x.size).reshape(dims), np.broadcast_to(mask, dims), {}
    for here in np.ndindex(*dims):
        for axis, step in zip(axes, sampling or [1] * len(axes), strict=True):
            there = (*here[:axis], (here[axis] + 1) % dims[axis], *here[axis + 1 :])
            if (periodic or there[axis]) and mask[here] and mask[there]:
                pixel = tuple(n for k, n in enumerate(here) if k != channel_axis)
                row = (np.eye(x.size)[index[there]] - np.eye(x.size)[index[here]]) / step
                weight = np.broadcast_to(sigma, dims)[here]
                groups.setdefault(pixel if isotropic else (here, axis), []).append((weight, row))
    if huber:
        return sum(
            g[0][0] * cp.huber(cp.norm(np.array([r for _, r in g]) @ x), huber) / (2 * huber)
            for g in groups.values()
        )
    return sum(cp.norm(np.array([w * r for w, r in g]) @ x) for g in groups.values())


_RANDOM = np.random.default_rng(0).random
TV_CASES = [
    ((9,), 0.3, (0,), {}),
    ((9,), 0.3, (0,), {"periodic": True, "mask": np.arange(9) != 4}),
    ((3, 4, 3), 0.3, (0, 1), {"channel_axis": 2}),
    ((3, 4, 3), np.array([0.1, 0.2, 0.4]), (0, 2), {"channel_axis": 1, "sampling": (2.0, 0.5)}),
    (
        (3, 4, 2),
        np.array([[[0.1, 0.4]]]),
        (0, 1),
        {"channel_axis": 2, "mask": _RANDOM((3, 4, 1)) < 0.8},
    ),
    ((3, 3, 4), _RANDOM((3, 1, 1)), (1, 2), {"lower": -0.3, "upper": 0.5}),
    ((4, 5), 0.3, (0, 1), {"periodic": True, "huber": 0.2}),
    ((4, 5), _RANDOM((4, 5)), (1, 0), {"isotropic": False, "mask": _RANDOM((4, 5)) < 0.8}),
]


@pytest.mark.parametrize(("dims", "sigma", "axes", "options"), slow_but(TV_CASES, 0, 1, 7))
def test_total_variation(dims, sigma, axes, options, rng):
    if dims == (3, 4, 3) and np.ndim(sigma):
        sigma = sigma.reshape(1, 1, 3)
    y, P = rng.standard_normal(dims), TotalVariation(dims, sigma, axes=axes, rtol=1e-5, **options)

    def build(x):
        bounds = [x >= options["lower"], x <= options["upper"]] if "lower" in options else []
        return [tv_by_loops(x, dims, sigma, axes, **options), *bounds]

    x = P.prox(y, 0.7)
    assert norm(x.ravel() - cvx_prox(build, y.ravel(), 0.7)) <= P.result.error_bound + 1e-6
    assert P(x) == pytest.approx(build(cp.Constant(x.ravel()))[0].value)


@pytest.mark.slow
@pytest.mark.usefixtures("uncompiled")
def test_a_masked_pixel_comes_back_as_it_came(rng):
    y, mask = rng.random((5, 6, 3)), rng.random((5, 6)) < 0.7
    P = TotalVariation(y.shape, 0.1, channel_axis=-1, mask=mask, lower=0.2, upper=0.8, warm=False)
    x, spoilt = P.prox(y, 1.0), np.where(mask[..., None], y, np.nan)
    assert_array_equal(x[~mask], y[~mask])
    assert_array_equal(P.prox(spoilt, 1.0), np.where(mask[..., None], x, np.nan))
    assert P(P.result.x) == P(x) > 0


@pytest.mark.usefixtures("uncompiled")
def test_a_mask_may_keep_nothing(compiled_or_not):
    y = np.array([[np.nan, 1.0], [2.0, np.inf]])
    P = TotalVariation(y.shape, mask=np.zeros(y.shape, bool))
    assert_array_equal(P.prox(y, 1.0), y)
    assert P(y) == 0


def test_the_mask_of_a_masked_array_is_refused():
    y = np.ma.masked_equal([[1.0, 2, -9], [3, -9, 4]], -9)
    with pytest.raises(ValueError, match=r"mask=~y\.mask"):
        TotalVariation(y.shape, mask=y.mask).prox(y, 1.0)


def test_positions_as_a_shape_or_as_text():
    y = np.array([0.0, 2, 1, 3])
    assert_array_equal(TrendFilter(y.shape).prox(y, 1.0), TrendFilter(4).prox(y, 1.0))
    with pytest.raises(TypeError, match="datetime64"):
        TrendFilter(["2024-03-01", "2024-03-02"])


def test_a_mask_and_missing_data_together(rng):
    y, mask = rng.random(9), np.arange(9) != 4
    y[[0, 4]] = np.nan
    x = TotalVariation(9, 10.0, mask=mask).prox(np.ma.masked_invalid(y), 1.0)
    assert_allclose(x, [y[1:4].mean()] * 4 + [np.nan] + [y[5:].mean()] * 4)


def tgv_by_loops(x, w, dims, sigma1, sigma0, h):
    (rows, columns, channels), total = dims, 0
    at = np.arange(x.size).reshape(dims)
    u, v = w[: x.size], w[x.size :]
    for i, j in np.ndindex(rows, columns):
        first, second, here = [], [], at[i, j]
        if i + 1 < rows:
            first.append((x[at[i + 1, j]] - x[here]) / h[0] - u[here])
        if j + 1 < columns:
            first.append((x[at[i, j + 1]] - x[here]) / h[1] - v[here])
        if i + 2 < rows:
            second.append((u[at[i + 1, j]] - u[here]) / h[0])
        if j + 2 < columns:
            second.append((v[at[i, j + 1]] - v[here]) / h[1])
        if i + 1 < rows and j + 1 < columns:
            second += [
                ((u[at[i, j + 1]] - u[here]) / h[1] + (v[at[i + 1, j]] - v[here]) / h[0]) / 2
            ] * 2
        total += sum(s * cp.norm(cp.hstack(p)) for s, p in ((sigma1, first), (sigma0, second)) if p)
    assert channels == len(here)
    return total


@pytest.mark.parametrize(
    ("dims", "h", "gaps"),
    slow_but([((5, 4, 1), (1, 1), 0), ((4, 3, 2), (0.5, 2), 0), ((4, 4, 1), (1, 1), 3)], 0, 2),
)
def test_total_generalized_variation(dims, h, gaps, rng):
    y = rng.standard_normal(dims)
    n, known = y.size, rng.permutation(y.size) >= gaps

    def build(z):
        data = cp.sum_squares((z[:n] - y.ravel())[known]) / 2
        return data + tgv_by_loops(z[:n], z[n:], dims, 0.3, 0.2, h), []

    expected, given = minimise(build, 3 * n), np.ma.masked_array(y, ~known)
    errors = []
    for options in ({"rtol": 0, "niter": 5}, {"rtol": 0, "niter": 60}, {}):
        P = TotalGeneralizedVariation(dims, 0.3, 0.2, channel_axis=-1, sampling=h, **options)
        x = P.prox(given, 1.0)
        errors.append(norm((x.ravel() - expected[:n])[known]))
        if gaps:
            assert P.result.error_bound is None
        else:
            assert errors[-1] <= P.result.error_bound + 1e-6
    assert errors[1] < errors[0] / 2
    assert errors[2] < 1e-3
    value = P(x) + norm((x - y).ravel()[known]) ** 2 / 2
    assert value == pytest.approx(build(cp.Constant(expected))[0].value, rel=1e-4)


@pytest.mark.parametrize("dims", slow_but([[40], [7, 9], [40, 50], [4, 5, 3]], 0, 1))
def test_an_affine_picture_costs_nothing(dims, rng):
    y = np.tensordot(rng.standard_normal(len(dims)), np.indices(dims), 1) + 3
    P = TotalGeneralizedVariation(dims, 0.2, 0.4, sampling=0.5)
    assert P(y) < 1e-11
    assert_allclose(P.prox(y, 1.0), y, atol=1e-9)
    assert P.result.niter < 500


@pytest.mark.slow
@needs_numba
def test_tgv_at_a_huge_weight_is_the_best_plane(rng):
    basis = np.vstack([np.ones(48 * 48), np.indices((48, 48)).reshape(2, -1) / 48]).T
    y = basis.sum(axis=1) + 0.1 * rng.standard_normal(len(basis))
    result = TotalGeneralizedVariation((48, 48), 100.0, 200.0).solve(y, 1.0)
    assert result.converged
    assert norm(result.x - basis @ np.linalg.lstsq(basis, y)[0]) <= result.error_bound


def nearly_a_plane(offset, known, rng):
    """Return a 12 x 12 picture, and the plane that fits its `known` pixels best."""
    basis = np.vstack([np.ones(144), np.indices((12, 12)).reshape(2, -1)]).T
    y = basis @ [offset, 1, 2] + 1e-4 * rng.standard_normal(144)
    return y, basis @ np.linalg.lstsq(basis[known], y[known])[0]


@pytest.mark.slow
def test_tgv_ends_where_a_heavy_weight_magnifies_rounding(rng):
    y, plane = nearly_a_plane(1000, slice(None), rng)
    result = TotalGeneralizedVariation((12, 12), 100.0, 200.0).solve(y, 1.0)
    assert result.converged
    # This is the manual's promise for a solve that rounding has stopped.
    assert norm(result.x - plane) <= result.error_bound <= 6e-8 * norm(y)


@pytest.mark.slow
def test_tgv_with_gaps_keeps_its_best_point_at_the_cap(rng):
    known = rng.random(144) > 0.2
    y, plane = nearly_a_plane(0, known, rng)
    P = TotalGeneralizedVariation((12, 12), 1e5, 2e5, niter=5000)
    assert norm(P.solve(np.ma.array(y, mask=~known), 1.0).x - plane) < 1e-2 * norm(y - plane)


def test_tgv_refuses_infinite_data():
    with pytest.raises(ValueError, match="not finite"):
        TotalGeneralizedVariation((2, 2)).prox(np.full((2, 2), np.inf), 1.0)


@pytest.mark.slow
def test_tgv_of_a_photograph_is_proved_soon():
    y = photograph(128)
    result = TotalGeneralizedVariation(y.shape, 0.1, 0.2).solve(y, 1.0)
    assert result.niter < 800
    assert result.error_bound <= 1e-2 * norm(y - result.x)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kind", ["uneven", "shuffled", "repeated", "repeated with gaps"])
def test_trend_filter(kind, order, rng):
    t = np.cumsum(rng.uniform(0.5, 2, 25))
    t = t if kind == "uneven" else rng.permutation(t) if kind == "shuffled" else rng.choice(t, 40)
    y, known = np.sin(t / 3) + rng.random(t.size), rng.random(t.size) > 0.3 * ("gaps" in kind)
    s, tau = np.unique(t), rng.uniform(0.5, 2, t.size) if order == 2 else np.ones(t.size)
    D, spread = np.diff(np.eye(s.size), axis=0), (t[:, None] == s) * 1.0
    for k in range(1, order):
        D = np.diff(np.diag(k / (s[k:] - s[:-k])) @ D, axis=0)
    z = minimise(
        lambda z: (known / tau @ (spread @ z - y) ** 2 / 2 + 0.5 * cp.norm1(D @ z), []), s.size
    )
    P = TrendFilter(t, 0.5, order=order)
    x = P.prox(np.ma.masked_array(y, ~known), tau)
    assert_allclose(x[known], (spread @ z)[known], atol=1e-6)
    assert P(x) == pytest.approx(0.5 * norm(D @ z, 1), abs=1e-5)
    assert (P(y) is False) == ("repeated" in kind)


def test_dates_count_in_days(rng):
    days, y = np.array([0, 3, 1, 10, 10, 25]), rng.standard_normal(6)
    dates = np.datetime64("2020-02-20") + days
    forms = [dates, dates.astype("M8[ns]"), dates.tolist(), dates - dates[0], days + 10**17]
    forms.append(
        [
            datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(int(d))
            for d in days
        ]
    )
    for t in forms:
        assert_allclose(TrendFilter(t, 0.3).prox(y, 1.0), TrendFilter(days * 1.0, 0.3).prox(y, 1.0))


def test_pandas_dates(rng):
    pd, y = pytest.importorskip("pandas"), rng.standard_normal(6)
    t = pd.date_range("2021-01-01", periods=6, freq="2D")
    for given in (t, pd.Series(t), t.tz_localize("UTC"), t.to_period("D")):
        assert_allclose(TrendFilter(given).prox(y, 1.0), TrendFilter(2 * np.arange(6)).prox(y, 1.0))
    with pytest.raises(ValueError, match="NaT"):
        TrendFilter(t.tz_localize("UTC").insert(0, pd.NaT))


def test_too_few_positions_leave_only_their_means():
    assert_allclose(TrendFilter([5, 5, 7]).prox([1.0, 3, 9], 1.0), [2, 2, 9])


BUILDERS = [
    lambda s, **o: TotalVariation((4, 5), s, **o),
    lambda s, **o: TotalVariation((4, 5), s, mask=np.arange(5) != 2, **o),
    lambda s, **o: TotalGeneralizedVariation((4, 5), s, 0.3, **o),
    lambda s, **o: TrendFilter(np.arange(20) % 17, s, **o),
]


@pytest.mark.parametrize("build", BUILDERS)
def test_in_solvers_and_through_pickle(build, rng):
    y, P, seen = rng.standard_normal(20), build(0.2), []
    x, data = P.prox(y, 1.0), pp.L2(b=y)
    assert_allclose(ProximalGradient(data, build(0.2), 0 * y, tau=0.8, niter=10), x, atol=1e-3)
    assert_allclose(ADMM(data, build(0.2), 0 * y, tau=1.0, niter=15)[1], x, atol=1e-3)
    assert_allclose(pickle.loads(pickle.dumps(P)).proxdual(y, 1.0), y - x, atol=1e-3)
    assert_allclose(P.grad(y), y - x, atol=1e-3)
    result = build(0.2, callback=seen.append, niter=3).solve(y.astype("f4"), 1.0)
    assert (seen[-1].shape, result.x.dtype) == (y.shape, np.float32)


@pytest.mark.parametrize("build", BUILDERS)
def test_assigning_a_parameter_takes_effect(build, rng):
    y, P = rng.standard_normal(20), build(0.2)
    name = "sigma" if hasattr(P, "sigma") else "sigma1"
    P.prox(y, 1.0)
    setattr(P, name, 0.05)
    with pytest.raises(ValueError, match=name):
        setattr(P, name, -1.0)
    assert_allclose(P.prox(y, 1.0), build(0.05).prox(y, 1.0), atol=1e-3)
    assert f"{name}=0.05" in repr(P)


def test_total_variation_inside_another_operator(rng):
    y, tv = rng.standard_normal((4, 5)), TotalVariation((4, 5), 0.1)
    assert_allclose(CompositeProx(tv, 2 * np.eye(20)).prox(y, 1.0), tv.prox(y, 2.0), atol=1e-4)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: TotalVariation((4, 0)), "dims"),
        (lambda: TotalVariation((4, 5), np.ones(3)), r"broadcast to \(4, 5\)"),
        (lambda: TotalVariation((4, 5), channel_axis=2), "channel_axis"),
        (lambda: TotalVariation((4, 5), axes=(0, 1), channel_axis=1), "distinct"),
        (lambda: TotalVariation((4, 5), sampling=(1, 0)), "sampling"),
        (lambda: TotalVariation((4, 5), lower=1, upper=0), "lower"),
        (lambda: TotalVariation((4, 5), weight=1), "weight"),
        (lambda: TotalVariation((4, 5)).prox(np.ones((5, 4)), 1.0), "TotalVariation expects"),
        (lambda: TotalGeneralizedVariation((4, 3), [[1, 2, 3]], channel_axis=1), "all channels"),
        (lambda: TrendFilter([0, np.nan, 2]), "NaN"),
        (lambda: TrendFilter(np.array(["2020-01-01", "NaT"], "M8[D]")), "NaT"),
        (lambda: TrendFilter(5, order=0), "order"),
        (lambda: TrendFilter(5, np.ones(5)), "must have 1 or 3"),
    ],
)
def test_bad_input(action, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        action()


@pytest.mark.parametrize("order", [2, 3])
def test_positions_that_differ_by_rounding_are_one(order, rng):
    t = np.append(np.arange(100) * 0.1, np.arange(0, 100, 3) / 10)
    y = np.sin(t) + rng.random(t.size)
    expected = TrendFilter(t.round(9), 0.1, order=order).prox(y, 1.0)
    assert_allclose(TrendFilter(t, 0.1, order=order).prox(y, 1.0), expected, atol=1e-7)


@pytest.mark.parametrize(
    "t", [np.int16([-20000, -10000, 0, 20000]), np.append(np.arange(20), 1e9 + np.arange(20))]
)
def test_a_straight_line_is_kept_at_extreme_positions(t):
    y = t / 1e9
    assert_allclose(TrendFilter(t, 10.0).prox(y, 1.0), y, atol=1e-12)


def test_a_long_gap_at_the_end_is_extrapolated(rng):
    y, known = (
        np.sin(np.arange(1000) / 50) + 0.1 * rng.random(1000),
        abs(np.arange(1000) - 400) < 200,
    )
    x = TrendFilter(1000, 0.1, order=3).prox(np.ma.masked_array(y, ~known), 1.0)
    assert_allclose(x[known], TrendFilter(known.sum(), 0.1, order=3).prox(y[known], 1.0), atol=1e-8)
    assert_allclose(np.diff(x, 3)[600:], 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("uncompiled")
def test_a_list_of_masked_rows_and_a_step_for_each_pixel(rng):
    y, missing = rng.random((4, 5, 3)), rng.random((4, 5)) < 0.3
    P = TotalVariation(y.shape, 0.1, channel_axis=-1, warm=False)
    rows = list(np.ma.masked_invalid(np.where(missing[..., None], np.nan, y)))
    assert_array_equal(P.prox(rows, 1.0), P.prox(y, np.where(missing, np.inf, 1.0)))


def colour_picture(side):
    return np.stack([photograph(side).T, photograph(side), photograph(side)[::-1]], axis=-1)


@needs_numba
@pytest.mark.parametrize(
    ("dtype", "bounds", "uneven"),
    slow_but(
        [("f", {}, False), ("d", {"lower": 0.3, "upper": 0.7}, True), ("f", {"upper": 0.6}, True)]
    ),
)
def test_the_bound_of_tgv_holds_when_measured_by_strips(dtype, bounds, uneven, monkeypatch):
    y = colour_picture(32).astype(dtype)
    tau = np.linspace(0.5, 2, 32)[:, None, None] if uneven else 1.0

    def solve(y, rtol):
        P = TotalGeneralizedVariation(y.shape, 0.1, 0.2, channel_axis=-1, rtol=rtol, **bounds)
        return P.solve(y, tau)

    monkeypatch.setattr(auxiliary, "_SMALLEST", 0)
    results = [solve(y, rtol) for rtol in (0.3, 0.03, 1e-3)]
    monkeypatch.setattr(auxiliary, "_SMALLEST", np.inf)
    expected = solve(y.astype(float), 2e-4)
    for result in results:
        assert result.converged
        assert result.x.dtype == y.dtype
        assert norm(result.x - expected.x) <= result.error_bound + expected.error_bound


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{}, {"lower": 0.3, "upper": 0.7}])
def test_the_bound_by_strips_holds_against_cvxpy(bounds, monkeypatch):
    y = colour_picture(32)[8:20, 8:18]

    def terms(x):
        limits = [x >= 0.3, x <= 0.7] if bounds else []
        return [tgv(x, y.shape[:2], 0.1, 0.2, channels=3), *limits]

    expected = cvx_prox(terms, y.ravel())
    monkeypatch.setattr(auxiliary, "_SMALLEST", 0)
    for rtol in (0.3, 0.03, 1e-3):
        options = {"channel_axis": -1, "rtol": rtol, "method": "primal_dual", **bounds}
        result = TotalGeneralizedVariation(y.shape, 0.1, 0.2, **options).solve(y, 1.0)
        assert result.converged
        assert norm(result.x.ravel() - expected) <= result.error_bound


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{}, {"lower": 0.0}])
def test_colour_tgv_needs_little_memory(bounds):
    y = colour_picture(256).astype("f")
    TotalGeneralizedVariation(y.shape, 0.1, 0.2, channel_axis=-1, **bounds).prox(y, 1.0)
    tracemalloc.start()
    TotalGeneralizedVariation(y.shape, 0.1, 0.2, channel_axis=-1, **bounds).prox(y, 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * y.nbytes


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize(
    ("order", "ties"), slow_but([(2, True), (1, False), (1, True), (3, False)], 0, 1)
)
def test_each_series_of_a_cube_is_filtered_on_its_own(order, ties, axis, rng):
    t = rng.permutation(np.cumsum(rng.integers(1 - ties, 4, 14))).astype(float)
    shape = [2, 3]
    shape.insert(axis % 3, t.size)
    y = np.ma.masked_array(rng.standard_normal(shape), rng.random(shape) < 0.25)
    series = np.moveaxis(y, axis, -1)
    series[0, 1] = np.ma.masked
    sigma = rng.uniform(0.2, 1, (2, 3, 1))
    P = TrendFilter(t, np.moveaxis(sigma, -1, axis), order=order, dims=shape, axis=axis)
    x = P.prox(y, 0.7)
    assert x.shape == y.shape
    assert np.isfinite(x).all()
    value = 0.0
    for at in [at for at in np.ndindex(2, 3) if at != (0, 1)]:
        one = TrendFilter(t, sigma[at].item(), order=order)
        expected = one.prox(series[at], 0.7)
        known = ~series[at].mask
        assert_allclose(np.moveaxis(x, axis, -1)[at][known], expected[known], atol=1e-7)
        value += one(expected)
    assert P(x) == pytest.approx(value, abs=1e-6)


def test_a_cube_must_fit_its_dates():
    with pytest.raises(ValueError, match=r"t has 5 positions, but dims \(5, 3\) has 3"):
        TrendFilter(5, dims=(5, 3))
    with pytest.raises(ValueError, match="axis 2"):
        TrendFilter(5, dims=(5, 3), axis=2)

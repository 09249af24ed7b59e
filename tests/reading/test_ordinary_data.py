"""Broadcasting, containers, groups that cut across axes, and what an operator says of itself."""

import warnings

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import difference, gradient, needs_numba, opaque

from pyproximal_composite import CompositeProx, SumCompositeProx, TotalVariation


def stack(dims, *axes):
    return pylops.VStack([difference(dims, axis=axis) for axis in axes])


@pytest.mark.parametrize("shape", [(3, 1, 1), (4, 5), (5,), (2, 1, 1, 1)])
def test_parameters_broadcast(shape, rng):
    y, C, w = rng.standard_normal((3, 4, 5)), stack((3, 4, 5), 1, 2), rng.uniform(0.1, 0.5, shape)
    own = w if len(shape) < 4 else w[0]

    def solve(w, own):
        P = SumCompositeProx(
            pp.Box(-own, 1), pp.L1(w), C, b=w, rtol=0, niter=9, method="accelerated"
        )
        return P.prox(y, own)

    whole = np.broadcast_to(w, (2, *y.shape)).ravel(), np.broadcast_to(own, y.shape).ravel()
    assert_array_equal(solve(w, own), solve(*whole))


@pytest.mark.parametrize(
    ("C", "shape", "widths"),
    [
        (difference(10), (9,), [(0, 1)]),
        (pylops.FirstDerivative(10, kind="backward"), (9,), [(1, 0)]),
        (pylops.SecondDerivative(10), (8,), [(1, 1)]),
        (difference((5, 2), axis=0), (4, 2), [(0, 1), (0, 0)]),
    ],
)
def test_a_weight_or_a_bound_for_each_edge(C, shape, widths, rng):
    y, w = rng.standard_normal(10), rng.random(shape)
    for kind in (pp.L1, lambda w: pp.Box(upper=w)):
        expected = CompositeProx(kind(np.pad(w, widths).ravel()), C).prox(y, 1.0)
        assert_allclose(CompositeProx(kind(w), C).prox(y, 1.0), expected, atol=1e-12)


def test_a_shape_that_cannot_fit_is_told_those_that_can():
    with pytest.raises(
        ValueError, match=r"1 or 20, or broadcast to the shape \(4, 5\) or \(4, 4\)"
    ):
        CompositeProx(pp.L1(np.ones(7)), difference((4, 5)))


def test_an_array_as_the_sampling_points_to_trend_filter():
    with pytest.raises(ValueError, match="TrendFilter"):
        CompositeProx(pp.L1(), 2 * pylops.SecondDerivative(6, sampling=np.ones(5)))


@pytest.mark.parametrize(
    ("ndim", "C", "remedy"),
    [
        (6, stack((2, 2, 3), 0, 1), "channel_axis=-1"),
        (6, stack((3, 9, 3), 0, 1), "channel_axis=-1"),
        (3, difference((6, 3), axis=0), "channel_axis=-1"),
        (2, gradient((4, 5, 6)), "ndim=3"),
    ],
)
def test_groups_that_cut_across_the_axes(ndim, C, remedy):
    with pytest.warns(UserWarning, match=f"cut across.*{remedy}") as caught:
        CompositeProx(0.3 * pp.L21(ndim), C)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("ndim", "C"),
    [
        (6, stack((3, 4, 5), 1, 2)),
        (2, stack((4, 5, 3), 0, 1)),
        (2, stack((4, 5), 0, 0, 1, 1)),
        (3, difference((3, 7))),
        (6, difference((6, 3), axis=0)),
        (2, difference(8)),
        (6, stack((3, 3, 3), 1, 2) @ pylops.Transpose((3, 3, 3), (2, 0, 1))),
        (6, pylops.Transpose((2, 4, 5, 3), (0, 3, 1, 2)) @ stack((4, 5, 3), 0, 1)),
        (6, pylops.BlockDiag([gradient((4, 5))] * 3)),
        (4, np.ones((12, 5))),
    ],
)
def test_correct_groups_draw_no_warning(ndim, C):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        CompositeProx(pp.L21(ndim), C)
    assert not caught


CONTAINERS = {
    "integers": lambda a: a.astype("u1"),
    "lists": lambda a: a.tolist(),
    "Fortran": np.asfortranarray,
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "big-endian": lambda a: a.astype(">f8"),
    "nothing masked": lambda a: np.ma.masked_array(a, False),
    "pandas": lambda a: pytest.importorskip("pandas").DataFrame(a).astype("Int64"),
    "xarray": lambda a: pytest.importorskip("xarray").DataArray(a),
    "dask": lambda a: pytest.importorskip("dask.array").from_array(a, chunks=2),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_give_the_numbers_of_a_plain_array(name, rng):
    y, tau, w = rng.integers(1, 200, (3, 4, 5)) * 1.0

    def solve(to):
        P = CompositeProx(pp.L21(2, to(w)), gradient(y.shape), rtol=0, niter=20)
        return P.prox(to(y), to(tau))

    assert_array_equal(solve(CONTAINERS[name]), solve(np.asarray))


def test_explain_tells_the_method_the_obstacles_and_the_bound():
    P, y = CompositeProx(pp.L21(2), opaque(gradient((30, 30)))), np.ones(900)
    text = P.explain(y, 1.0)
    assert P.result is None
    assert f"The method is {P.solve(y, 1.0).method}." in text
    assert "direct needs L1 as f" in text
    assert "There will be an error bound" in text
    P.check_adjoint = False
    assert "no error bound, because check_adjoint is off" in P.explain(y, 1.0)


@pytest.mark.parametrize(
    ("P", "tau", "need"),
    [
        (CompositeProx(pp.L1(), difference(4), b=1j, method="direct"), 1.0, "real parameters$"),
        (CompositeProx(pp.L1(), difference(4), method="direct"), [1, 2, 1, 1], "one tau"),
        (CompositeProx(pp.L21(2), np.eye(4), method="newton"), 1.0, "L1, Box, Huber or L2 as"),
        (CompositeProx(pp.L1(), 1j * np.eye(4), method="newton"), 1.0, "a real C$"),
    ],
)
def test_a_forced_method_names_the_condition_that_failed(P, tau, need):
    with pytest.raises(ValueError, match=f"it needs {need}"):
        P.prox(np.ones(4), tau)


def test_repr_shows_the_problem():
    P = SumCompositeProx(pp.Box(0, 1), pp.L21(2, 0.1), gradient((4, 5)), rtol=0.1)
    assert repr(P) == (
        "SumCompositeProx(g=Box(lower=0, upper=1), f=L21(ndim=2, sigma=0.1), "
        "C=Gradient(dims=(4, 5), kind='forward'), rtol=0.1)"
    )


@needs_numba
def test_show_tells_the_time_and_a_compilation(capsys):
    import numba

    def compile_something(x):
        numba.njit(lambda: 1)()

    CompositeProx(pp.L1(), difference(4), show=True, callback=compile_something).prox(np.ones(4), 1)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split() == ["iteration", "seconds", "method", "error", "tolerance", "residual"]
    assert lines[1].startswith("compiling")
    assert lines[-1].startswith("converged after 1 iterations and")


@pytest.mark.parametrize("sigma", [0.1, 30.0])
def test_explain_prints_the_plan_that_runs(sigma, capsys, rng):
    y = np.cumsum(rng.standard_normal((200, 200)), axis=1) / 30
    P = CompositeProx(pp.L21(2, sigma), gradient(y.shape), show=True)
    plan = P.explain(y, 1.0).split("tolerance:\n")[1].splitlines()[:-1]
    planned = [line.split(",")[0].strip() for line in plan]
    P.solve(y, 1.0)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    ran = list(dict.fromkeys(row[2] for row in rows if row[0].isdigit()))
    assert ran == planned[: 1 + (sigma > 1)]


@pytest.mark.parametrize("loss", ["L2", "L2 with Op", "L1"])
@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_masked_data_are_left_out(loss, unit, rng):
    A, d = rng.standard_normal((15, 6)), unit * rng.standard_normal(15)
    good = np.arange(15) % 4 > 0
    masked = np.ma.masked_invalid(np.where(good, d, np.nan))

    def misfit(A, d):
        if loss == "L2 with Op":
            return pp.L2(pylops.MatrixMult(A, dtype=d.dtype), d, sigma=2.0)
        return CompositeProx(pp.L2(b=d) if loss == "L2" else pp.L1(2.0, d), A)

    ours, expected = (
        TotalVariation(6, 0.3) + misfit(*p) for p in ((A, masked), (A[good], d[good]))
    )
    x = expected.minimize().x
    assert abs(ours.minimize().x - x).max() < 1e-6
    assert ours(x) == pytest.approx(expected(x))


def test_c_may_be_left_out():
    P = CompositeProx(pp.L1(), b=np.array([-1.0, 2]))
    assert P.prox([4.0, -2.5], 1.0).tolist() == pytest.approx([3, -2])
    assert P.minimize().x.tolist() == pytest.approx([1, -2])


def test_an_array_inside_a_function_is_not_taken_for_the_size_of_x():
    y = np.array([3.0, 0, 0, 0, 4, 0, 0, 0])
    groups = SumCompositeProx(pp.L2(), pp.L21(2, np.arange(1.0, 5)))
    assert groups.prox(y, 1.0).tolist() == pytest.approx(0.4 * y)
    halves = [pylops.Restriction(8, np.arange(k, 8, 2)) for k in (0, 1)]
    stack = pp.VStack([pp.L1(np.ones(4)), pp.L2(b=np.full(4, 2.0))], restr=halves)
    assert CompositeProx(stack).prox(y, 1.0).tolist() == pytest.approx([2, 1, 0, 1, 3, 1, 0, 1])

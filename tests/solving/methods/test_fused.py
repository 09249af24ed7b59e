"""The fused kernel against the general path, and its slabs against one another."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import difference, gradient, needs_numba, norm, opaque, slow_but

from pyproximal_composite import CompositeProx, SumCompositeProx

pytestmark = needs_numba


def stack(dims, *axes, kinds=("forward",) * 3):
    return pylops.VStack(
        [pylops.FirstDerivative(dims, a, kind=k) for a, k in zip(axes, kinds, strict=False)]
    )


def weights(size):
    return np.random.default_rng(size).uniform(0, 0.4, size) * (np.arange(size) % 5 > 0)


# name -> (dims, f, C)
CASES = {
    "isotropic": ((7, 9), pp.L21(2, 0.2), gradient((7, 9))),
    "anisotropic": ((7, 60), pp.L1(0.2), gradient((7, 60))),
    "backward": ((5, 50), pp.L21(2, 0.2), pylops.Gradient((5, 50), kind="backward")),
    "mixed kinds": ((5, 50), pp.L21(2, 0.2), stack((5, 50), 1, 0, kinds=("forward", "backward"))),
    "sampling": ((6, 5, 4), pp.L21(3, 0.2), gradient((6, 5, 4), sampling=(1, 2, 0.7))),
    "long lines": ((3, 3, 200), pp.L21(3, 0.2), pylops.Gradient((3, 3, 200), kind="backward")),
    "four axes": ((3, 2, 2, 200), pp.L21(4, 0.1), gradient((3, 2, 2, 200))),
    "multiples": ((7, 9), 2.0 * pp.L21(2, 0.2), -0.5 * (3 * gradient((7, 9)))),
    "one axis": ((40,), pp.L1(0.5), difference(40)),
    "middle axis": ((3, 8, 200), pp.L1(0.2), difference((3, 8, 200), axis=1)),
    "length one": ((1, 60, 1), pp.L21(3, 0.2), gradient((1, 60, 1))),
    "colour": ((3, 5, 50), pp.L21(6, 0.3), stack((3, 5, 50), 1, 2)),
    "colour, apart": ((3, 5, 6), pp.L21(2, 0.3), stack((3, 5, 6), 1, 2)),
    "channels last": ((5, 20, 3), pp.L21(2, 0.3), stack((5, 20, 3), 0, 1)),
    "Huber": ((7, 9), 0.3 * pp.Huber(0.2), 2 * gradient((7, 9))),
    "pixel weights": ((6, 50), pp.L21(2, np.tile(weights(300), 2)), gradient((6, 50))),
    "edge weights": ((4, 5), pp.L1(weights(40)), gradient((4, 5))),
    "list": ((6, 50), [pp.L1(0.1), pp.L1(0.3)], [difference((6, 50), axis=a) for a in (0, 1)]),
    "PyProximal's TV": ((7, 9), pp.TV((7, 9), 0.2), pylops.Identity(63)),
}


# Each of these cases has kernels of its own, which take seconds to compile for each kind of data.
ONE_KIND = {
    "mixed kinds": ("f8", None),
    "four axes": ("f4", "scalar"),
    "one axis": ("f8", "array"),
    "length one": ("c16", None),
    "Huber": ("f8", None),
}
KINDS = [("f8", None), ("c16", None), ("f4", "scalar"), ("f8", "array")]
COMPILED = [(name, *kind) for name in CASES for kind in KINDS if ONE_KIND.get(name, kind) == kind]
QUICK = [
    *((name, "f8", None) for name in ("isotropic", "anisotropic", "multiples", "pixel weights")),
    ("isotropic", "c16", None),
    ("isotropic", "f8", "array"),
]


@pytest.mark.parametrize(
    ("name", "dtype", "bounds"), slow_but(COMPILED, *map(COMPILED.index, QUICK))
)
def test_agrees_with_the_general_path(name, dtype, bounds, rng):
    dims, f, C = CASES[name]
    y = rng.standard_normal((2, *dims))
    y = (y[0] + 1j * y[1] if dtype == "c16" else y[0]).astype(dtype).ravel()
    box = pp.Box(-0.5, 0.7 if bounds == "scalar" else rng.uniform(0, 1, y.size))

    def solve(C, **options):
        P = (
            CompositeProx(f, C, **options)
            if bounds is None
            else SumCompositeProx(box, f, C, **options)
        )
        return P, P.solve(y, 0.7)

    hidden = [opaque(part) for part in C] if isinstance(C, list) else opaque(C)
    _, general = solve(hidden, method="accelerated", rtol=1e-4)
    P, fused = solve(C, method="fused", rtol=1e-4)
    assert fused.converged
    assert norm(fused.x - general.x) <= fused.error_bound + general.error_bound
    assert P.solve(y, 0.7).niter < max(fused.niter, 5)
    _, short = solve(C, method="fused", rtol=0, niter=3)
    assert norm(short.x - general.x) <= short.error_bound + general.error_bound
    free = y - 0.7 * (pylops.VStack(hidden) if isinstance(C, list) else hidden).rmatvec(
        fused.dual.real
    )
    assert_allclose(fused.x.real, box.prox(free, 1.0) if bounds else free.real, atol=1e-6)


@pytest.mark.parametrize(("dtype", "bounds"), KINDS)
@pytest.mark.parametrize("name", ["mixed kinds", "one axis", "length one", "Huber"])
def test_agrees_uncompiled(name, dtype, bounds, rng, uncompiled):
    test_agrees_with_the_general_path(name, dtype, bounds, rng)


@pytest.mark.parametrize("name", [n for n in CASES if n not in ("one axis", "middle axis")])
def test_is_chosen_automatically(name):
    dims, f, C = CASES[name]
    assert "The method is fused." in CompositeProx(f, C).explain(np.ones(dims).ravel(), 1.0)


class Subclass(pylops.Gradient):
    pass


@pytest.mark.parametrize(
    ("f", "C"),
    [
        (pp.L21(2), Subclass((4, 6), kind="forward")),
        (type("Mine", (pp.L21,), {})(2), gradient((4, 6))),
        (pp.L21(3), gradient((4, 6))),
        (pp.Euclidean(), gradient((4, 6))),
        (pp.L21(2), opaque(gradient((4, 6)))),
    ],
)
@pytest.mark.filterwarnings("ignore:the groups of L21")
def test_is_not_chosen_for_what_it_cannot_do(f, C, rng):
    assert CompositeProx(f, C).solve(rng.standard_normal(24), 0.1).method != "fused"


@pytest.mark.parametrize("kind", ["forward", "backward"])
@pytest.mark.parametrize("dims", slow_but([[150, 400], [70, 30, 31], [50, 5, 200]], 0))
def test_threads_and_batches_change_nothing(dims, kind, rng, monkeypatch):
    from pyproximal_composite._backends import threads
    from pyproximal_composite._stencil import slabs

    y = rng.standard_normal(dims).astype("f4")
    f, box = pp.L21(len(dims), 1 + weights(y.size)), pp.Box(-0.1, rng.random(y.size))
    results = []
    for count, depth in [(1, 1), (1, 16), (2, 16), (3, 2)]:
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        monkeypatch.setattr(slabs, "_DEEPEST", depth)
        P = SumCompositeProx(box, f, pylops.Gradient(dims, kind=kind), rtol=0, niter=11)
        P.solve(y, 1.0)
        results.append(P.solve(y, 1.0))
    for result in results[1:]:
        assert_array_equal(result.dual, results[0].dual)
        assert_array_equal(result.x, results[0].x)
        assert result.error_bound == pytest.approx(results[0].error_bound, rel=1e-9)


@pytest.mark.parametrize("channels", slow_but([1, 3, 16], 0))
def test_the_dual_is_feasible_and_the_bound_is_its_gap(channels, rng):
    dims = (channels, 128, 128)
    y, C = rng.standard_normal(dims), stack(dims, 1, 2)
    f = pp.L21(2 * channels, 3.7)
    result = CompositeProx(f, C, rtol=0, niter=30).solve(y, 1.0)
    assert norm(result.dual.reshape(2 * channels, -1), axis=0).max() <= 3.7
    c = C.matvec(result.x.ravel())
    assert result.error_bound**2 == pytest.approx(f(c) - result.dual @ c, rel=1e-6)


def test_the_cycle_of_steps_is_stable_on_every_quadratic():
    from pyproximal_composite._solving.methods.fused.schedule import CYCLE

    for curvature in np.linspace(1e-3, 1, 200):
        for momentum in np.linspace(0, 1, 21):
            gains = [1 - factor * curvature for factor in CYCLE]
            steps = [np.array([[g * (1 + momentum), -g * momentum], [1, 0]]) for g in gains]
            assert np.abs(np.linalg.eigvals(np.linalg.multi_dot(steps[::-1]))).max() < 1


def test_unstable_steps_are_given_up(rng, monkeypatch):
    from pyproximal_composite._solving.methods.fused import schedule

    monkeypatch.setattr(schedule, "CYCLE", (2.0,) * 4)
    P = CompositeProx(pp.L21(2, 0.5), gradient((40, 60)), rtol=1e-2, niter=2000)
    assert P.solve(rng.standard_normal((40, 60)), 1.0).converged


def test_double_precision_takes_over_for_a_tight_tolerance(rng):
    G = gradient((128, 128))
    x = np.kron(rng.integers(0, 4, (32, 32)), np.ones((4, 4))).ravel() + 1000
    c = G.matvec(x)
    y = x + G.rmatvec(np.where(c != 0, np.sign(c), rng.uniform(-0.5, 0.5, c.size)) / 8)
    result = CompositeProx(pp.L1(1 / 8), G, rtol=1e-5).solve(y, 1.0)
    assert result.converged
    assert norm(result.x - x) < 1e-7
    assert norm(CompositeProx(pp.L1(1 / 8), G, rtol=0, niter=600).prox(y, 1.0) - x) < 1e-7

"""Small inputs of the kinds that break other libraries, on the chosen and the general path."""

import copy
import pickle
from functools import partial

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import difference, gradient, norm, opaque, photograph

from pyproximal_composite import CompositeProx, ConvergenceWarning, SumCompositeProx

Y = np.array([0.0, 0, 3, 3])
X = np.array([0.5, 0.5, 2.5, 2.5])
close = partial(assert_allclose, atol=1e-6, rtol=0)


@pytest.fixture(params=["auto", "accelerated", "km"])
def make(request):
    return partial(CompositeProx, method=request.param)


def test_stale_warm_start(make, rng):
    P = make(pp.L1(), difference(4))
    P.prox(Y, 1.0)
    P.prox(1e8 * rng.standard_normal(4), 1.0)
    close(P.prox(Y, 0.2), [0.1, 0.1, 2.9, 2.9])


def test_a_huge_dual_of_dependent_constraints_does_not_linger(make, rng):
    C = np.array([[1.0, 0], [0, 1], [1, 1]])
    P = make(pp.Box(upper=0.0), C)
    P.prox(np.array([1e13, 3e13]), 1.0)
    close(P.prox(np.array([1.0, -2]), 1.0), [0, -2])


def test_aliasing(make):
    y = np.array([3, -0.5])
    y.flags.writeable = False
    P = make(pp.L1(), pylops.Identity(2))
    for _ in range(2):
        x = P.prox(y, 1.0)
        close(x, [2, 0])
        x[:] = P.result.dual[:] = np.nan


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.usefixtures("uncompiled")
def test_complex_data(make, dtype):
    P = make(pp.L1(), difference(2, dtype=dtype))
    close(P.prox(np.array([0, 3 + 4j]), 1.0), [0.6 + 0.8j, 2.4 + 3.2j])
    x = P.prox(np.array([0.0, 5]), 1.0)
    assert x.dtype == float
    close(x, [1, 4])


def test_bounds_refuse_complex_data():
    with pytest.raises(ValueError, match="real values only"):
        SumCompositeProx(pp.Box(0, 1), pp.L1(), difference(4)).prox(Y * 1j, 1.0)
    with pytest.raises(ValueError, match="real values only"):
        CompositeProx(pp.Box(0, 1), pylops.signalprocessing.FFT(4)).prox(Y, 1.0)


def test_integers(make):
    x = make(pp.L1(20), difference(4)).prox(np.uint8([200, 200, 10, 10]), 1)
    assert x.dtype == np.float64
    close(x, [190, 190, 20, 20], atol=1e-5)


def test_precision(make):
    P = make(pp.L1(), difference(4))
    for dtype, tau in [("f4", np.float64(1)), ("f4", np.ones(1)), ("f8", np.float32(1))]:
        x = P.prox(Y.astype(dtype), tau)
        assert x.dtype == dtype
        close(x, X)


class Sabotage:
    """Wraps a function so that one chosen call returns NaN."""

    def __init__(self, function):
        self.function, self.countdown = function, -1

    def __call__(self, *arguments):
        self.countdown -= 1
        return self.function(*arguments) * (np.nan if self.countdown == 0 else 1)


@pytest.mark.parametrize("call", [1, 2, 3])
@pytest.mark.parametrize(
    ("culprit", "name"),
    [(0, "operator C"), (1, "operator C"), (2, "function f"), (3, "function g")],
)
def test_not_finite_is_named_and_the_next_call_is_clean(make, culprit, name, call):
    D, f, g = difference(4), pp.L1(), pp.Box(0, 9)
    parts = [Sabotage(part) for part in (D.matvec, D.rmatvec, f.prox, g.prox)]
    f.prox, g.prox = parts[2:]
    P = SumCompositeProx(
        g, f, pylops.FunctionOperator(*parts[:2], 4, 4), **make.keywords, warm=False
    )
    for _ in range(2):
        parts[culprit].countdown = call
        with pytest.raises(ValueError, match=f"{name} .*not finite"):
            P.prox(Y, 1.0)
        close(P.prox(Y, 1.0), X)


def test_a_matrix_that_is_not_finite(make):
    with pytest.raises(ValueError, match="C .*not finite"):  # noqa: RUF043
        make(pp.L1(), np.array([[1, np.nan], [0, 1]])).prox(np.ones(2), 1.0)


def test_norm_of_a_nilpotent_matrix(make):
    close(make(pp.L1(), np.array([[0, 5], [0, 0]])).prox(np.array([1, 7]), 1.0), [1, 2])


@pytest.mark.parametrize("rtol", [None, 1e-6])
@pytest.mark.parametrize(
    ("f", "C", "y"),
    [
        (pp.L1(), np.zeros((3, 4)), Y),
        (pp.L1(), pylops.Zero(3, 4), Y),
        (pp.L1(), 0.0 * difference(4), Y),
        (pp.L1(0.0), difference(4), Y),
        (pp.L21(2, 0.0), gradient((2, 2)), Y),
        (pp.L1(), difference(4), np.full(4, 0.3)),
        (pp.L21(2), gradient((2, 2), sampling=0.3), np.float32([0.1] * 4)),
        (pp.L1(), np.array([[0.1, 0.2, -0.3, 0]]), np.full(4, 0.7)),
        (pp.L1(), difference(4), np.zeros(4)),
        (pp.L1(), difference(1), np.ones(1)),
        (pp.Box(), difference(4), Y),
    ],
)
@pytest.mark.usefixtures("uncompiled")
def test_zero(make, f, C, y, rtol, compiled_or_not):
    assert_allclose(make(f, C, rtol=rtol).prox(y, 1.0), y, rtol=1e-14)


def test_a_constant_image_after_a_noisy_one(make):
    y = photograph(64)
    P = make(pp.L21(2, 0.02), gradient(y.shape))
    P.prox(y, 1.0)
    assert_array_equal(P.prox(np.ones_like(y), 1.0), 1)
    assert P.result.niter < 30


@pytest.mark.parametrize("wrap", [lambda C: C, opaque])
def test_scale(make, wrap):
    D = difference(4)
    base = make(pp.L1(), wrap(D)).solve(Y, 1.0).niter
    for f, C, y, expected, atol in [
        (pp.L1(1e7), 1e-7 * D, Y, X, 1e-6),
        (pp.L1(1e9), D, 1e9 * Y, 1e9 * X, 1e3),
        (pp.L1(1e-30), D, np.float32(1e-30 * Y), 1e-30 * X, 1e-36),
        (pp.L1(), D, Y + 1e6, X + 1e6, 1e-5),
    ]:
        P = make(f, wrap(C))
        close(P.prox(y, 1.0), expected, atol=atol)
        assert P.result.niter <= 1.5 * base


def test_vanishing_data_get_no_false_certificate(make):
    result = make(pp.L1(1e-200), difference(4)).solve(1e-200 * Y, 1.0)
    assert result.error_bound >= np.abs(result.x - 1e-200 * X).sum()


def test_wrong_adjoint(make):
    A = np.array([[1.0, 1], [0, 1]])
    C = pylops.FunctionOperator(A.dot, np.linalg.inv(A).dot, 2, 2)
    with pytest.raises(ValueError, match="adjoint"):
        make(pp.L1(), C).prox(np.ones(2), 1.0)


def test_not_a_tight_frame(make):
    close(make(pp.L1(), np.array([[0.6], [0.8]])).prox(np.array([1.5]), 1.0), [0.1])


def test_algebra(make):
    close((2.0 * (3.0 * make(pp.L1(), difference(4)))).prox(4 * Y, 1.0), [3, 3, 9, 9])


def test_sum_not_chain(make):
    P = SumCompositeProx(pp.Box(lower=0), pp.Box(1, 1), np.ones((1, 2)), **make.keywords)
    close(P.prox(np.array([2.0, 0]), 1.0), [1, 0])


def test_step_per_sample(make):
    close(make(pp.L1(), difference(2)).prox(np.array([0.0, 4]), np.array([1, 2])), [1, 2])


def test_coupled_channels(make, compiled_or_not):
    P = make(pp.L21(2), difference((2, 2), axis=1))
    close(P.prox(np.array([[0.0, 3], [0, 4]]), 1.0), [[0.6, 2.4], [0.8, 3.2]])


def test_centred_stencil(make):
    y = np.tile([1.0, -1], 4)
    close(make(pp.L1(10), pylops.FirstDerivative(8)).prox(y, 1.0), y)


def test_pyproximals_huber(make):
    close(make(pp.Huber(1), difference(2)).prox(np.array([0, 2.5]), 1.0), [5 / 6, 5 / 3])


def test_indicator_in_a_wrapper(make):
    f = pp.VStack([pp.Box(1, 2), pp.L1()], nn=[4, 4])
    P = make(f, pylops.VStack([pylops.Identity(4), difference(4)]))
    close(P.prox(Y, 1.0), [1, 1, 2, 2])
    assert norm(P.result.x - [1, 1, 2, 2]) <= P.result.error_bound < 1e-5
    assert P(P.result.x) == pytest.approx(1)


class OwnL1(pp.L1):
    def prox(self, x, tau):
        return super().prox(x, tau)


@pytest.mark.parametrize("kind", [pp.L1, OwnL1])
def test_weight_schedule(make, kind):
    f = kind(lambda k: 0.1 * k)
    P = make([f, 1.0 * f], [difference(4)] * 2)
    for k in (1, 2, 3):
        close(P.prox(Y, 1.0), Y + 0.1 * k * np.array([1, 1, -1, -1]))
        assert P(Y) == pytest.approx(0.6 * k)
        assert f.count == k


@pytest.mark.parametrize(
    "f", [pp.L0(), pp.SCAD(1.0), 2.0 * pp.L0(), pp.Sum([pp.L1(), pp.SCAD(1.0).H])]
)
def test_not_convex(f):
    with pytest.raises(ValueError, match="not convex"):
        CompositeProx(f, difference(4))


@pytest.mark.parametrize("y", [0.3, -7.0])
def test_empty_set(make, y):
    ones = np.ones((1, 1))
    for P in (
        make(pp.Box(np.array([1, -np.inf]), np.array([np.inf, 0])), np.ones((2, 1))),
        make([pp.Box(lower=1), pp.Box(upper=0)], [ones, ones]),
        SumCompositeProx(pp.Box(upper=0), pp.Box(lower=1), ones, **make.keywords),
        make(pp.Box(lower=1), 0 * ones),
    ):
        with pytest.warns(ConvergenceWarning, match="infeasible"):
            P.prox(np.array([y]), 1.0)
        assert P.result.status == "infeasible"
        assert P.result.niter < 300


def test_a_dual_with_far_to_go_is_not_infeasibility():
    P = SumCompositeProx(pp.L1(100.0), pp.Box(lower=1e-2), np.eye(1), method="accelerated")
    close(P.prox(np.zeros(1), 1.0), [1e-2])


def test_unreachable_tolerance(make, rng):
    P = make(pp.L1(0.3), difference(40), rtol=1e-14)
    y = rng.standard_normal(40).astype("f4")
    with pytest.warns(ConvergenceWarning, match="rounding floor"):
        x = P.prox(y, 1.0)
    assert P.result.niter < 2000
    assert norm(x - CompositeProx(pp.L1(0.3), difference(40)).prox(y.astype(float), 1.0)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_unreachable_tolerance_in_single_precision_iterations(method):
    y = photograph(256).astype("f4")
    result = CompositeProx(pp.L1(0.02), gradient(y.shape), rtol=1e-14, method=method).solve(y, 1.0)
    assert result.status == "rounding_floor"
    assert result.niter < 2000


@pytest.mark.parametrize("wrap", [lambda C: C, opaque])
def test_ill_conditioning(wrap):
    i = np.arange(200)
    y = np.abs(i - 100) / 100
    x = CompositeProx(pp.L1(1000), wrap(pylops.SecondDerivative(200))).prox(y, 1.0)
    close(x, np.polyval(np.polyfit(i, y, 1), i))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda P: pickle.loads(pickle.dumps(P))])
@pytest.mark.parametrize("C", [difference(4), gradient((2, 2)), np.diff(np.eye(4), axis=0)])
def test_copies(make, clone, C):
    P = make(pp.L1(), C, rtol=1e-5)
    first = P.prox(Y, 1.0)
    twin = clone(P)
    assert (twin.rtol, twin.method) == (P.rtol, P.method)
    assert_array_equal(twin.prox(2 * Y, 1.0), clone(P).prox(2 * Y, 1.0))
    assert P.result.x is first
    assert_array_equal(twin.result.x, P.prox(2 * Y, 1.0))

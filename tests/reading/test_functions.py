"""Every function that PyProximal has, as f and as g, bare and wrapped."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import cvx_prox, dense, difference, gradient, l21, norm, opaque, slow_but

from pyproximal_composite import CompositeProx, SumCompositeProx

M = 6
_rng = np.random.default_rng(1)
A, Q = _rng.standard_normal((4, M)), np.linalg.qr(_rng.standard_normal((M, M)))[0]
U, V = _rng.standard_normal((2, M))
W = _rng.uniform(0.2, 1, M)
C, Y = _rng.standard_normal((M, 8)) / 2, 2 * _rng.standard_normal(8)
H = np.array([1.0, -0.5, 0.3])


def matrix(c, shape=(2, 3)):
    return cp.reshape(c, shape, order="C")


def convolution(length):
    return np.column_stack([np.roll(np.pad(H, (0, length - 3)), k) for k in range(M)])


def hankel(c):
    return [c[1] == c[3], c[2] == c[4]]


# name -> [(constructor, the same function in CVXPY)]
CONVEX = {
    "L1": [
        (lambda: pp.L1(0.7), lambda c: 0.7 * cp.norm1(c)),
        (lambda: pp.L1(W, g=U), lambda c: W @ cp.abs(c - U)),
    ],
    "L21": [
        (lambda: pp.L21(2, 0.7), lambda c: 0.7 * l21(c, 2)),
        (lambda: pp.L21(2, np.tile(W[:3], 2)), lambda c: W[:3] @ cp.norm(matrix(c), 2, axis=0)),
    ],
    "L21_plus_L1": [
        (lambda: pp.L21_plus_L1(0.5, 0.6), lambda c: 0.3 * cp.norm1(c) + 0.2 * cp.norm(c))
    ],
    "Euclidean": [(lambda: pp.Euclidean(0.7), lambda c: 0.7 * cp.norm(c))],
    "Huber": [(lambda: pp.Huber(0.5), lambda c: cp.sum(cp.huber(c, 0.5)))],
    "HuberCircular": [(lambda: pp.HuberCircular(0.5), lambda c: cp.huber(cp.norm(c), 0.5))],
    "TV": [(lambda: pp.TV((2, 3), 0.6), lambda c: 0.6 * l21(dense(gradient((2, 3))) @ c, 2))],
    "L2": [
        (lambda: pp.L2(q=V, sigma=2.0, alpha=0.5), lambda c: cp.sum_squares(c) + V @ c / 2),
        (lambda: pp.L2(opaque(A), U[:4], q=V), lambda c: cp.sum_squares(A @ c - U[:4]) / 2 + V @ c),
    ],
    "L2Convolve": [
        (
            lambda: pp.L2Convolve(H, U, nfft=9),
            lambda c: cp.sum_squares(convolution(9) @ c - np.pad(U, (0, 3))) / 2,
        )
    ],
    "Quadratic": [
        (lambda: pp.Quadratic(b=V, c=2.0), lambda c: V @ c + 2),
        (
            lambda: pp.Quadratic(pylops.MatrixMult(A.T @ A), V),
            lambda c: cp.sum_squares(A @ c) / 2 + V @ c,
        ),
        (lambda: pp.Quadratic(opaque(A.T @ A), c=1.0), lambda c: cp.sum_squares(A @ c) / 2 + 1),
    ],
    "Nuclear": [
        (lambda: pp.Nuclear((2, 3), 0.7), lambda c: 0.7 * cp.normNuc(matrix(c))),
        (
            lambda: pp.Nuclear((2, 3), np.array([2.0, 0.2])),
            lambda c: 0.2 * cp.normNuc(matrix(c)) + 1.8 * cp.sigma_max(matrix(c)),
        ),
    ],
    "SingularValuePenalty": [
        (lambda: pp.SingularValuePenalty((2, 3), pp.L1(0.7)), lambda c: 0.7 * cp.normNuc(matrix(c)))
    ],
    "Box": [(lambda: pp.Box(-W, 0.5), lambda c: [c >= -W, c <= 0.5])],
    "EuclideanBall": [(lambda: pp.EuclideanBall(U, 1.0), lambda c: cp.norm(c - U) <= 1)],
    "L1Ball": [(lambda: pp.L1Ball(M, 1.0), lambda c: cp.norm1(c) <= 1)],
    "NuclearBall": [(lambda: pp.NuclearBall((2, 3), 1.0), lambda c: cp.normNuc(matrix(c)) <= 1)],
    "Simplex": [
        (lambda: pp.Simplex(M, 2.0), lambda c: [c >= 0, cp.sum(c) == 2]),
        (lambda: pp.Simplex(M, 1.0, (2, 3), axis=0), lambda c: [c >= 0, c[:3] + c[3:] == 1]),
    ],
    "HalfSpace": [(lambda: pp.HalfSpace(U, -3.0), lambda c: U @ c <= -3)],
    "Hankel": [(lambda: pp.Hankel((2, 3)), hankel)],
    "AffineSet": [(lambda: pp.AffineSet(pylops.MatrixMult(A), U[:4], 1), lambda c: A @ c == U[:4])],
    "Intersection": [(lambda: pp.Intersection(2, 3, 0.2), lambda c: cp.abs(c[:3] - c[3:]) <= 0.2)],
    "GenericIntersectionProx": [
        (
            lambda: pp.GenericIntersectionProx([pp.Box(0, 1).box, pp.HalfSpace(W, 0.4).half_space]),
            lambda c: [c >= 0, c <= 1, W @ c <= 0.4],
        )
    ],
    "Nonlinear": [(lambda: Ridge(np.zeros(M)), lambda c: cp.sum_squares(c) / 2)],
    "Orthogonal": [
        (lambda: pp.Orthogonal(pp.L1(), pylops.MatrixMult(A)), lambda c: cp.norm1(A @ c))
    ],
    "Sum": [
        (
            lambda: pp.Sum([pp.Box(1, 9), pp.L1(), pp.L2(q=V)], use_parallel=True),
            lambda c: [c >= 1, c <= 9, cp.norm1(c) + cp.sum_squares(c) / 2 + V @ c],
        )
    ],
    "VStack": [
        (
            lambda: pp.VStack(
                [pp.Box(0, 1), pp.L1()],
                restr=[pylops.Restriction(M, range(k, M, 2)) for k in (0, 1)],
            ),
            lambda c: [c[::2] >= 0, c[::2] <= 1, cp.norm1(c[1::2])],
        )
    ],
}

REFUSED = {
    "L0": lambda: pp.L0(),
    "L0Ball": lambda: pp.L0Ball(2),
    "L01Ball": lambda: pp.L01Ball(2, 1),
    "L10Ball": lambda: pp.L10Ball(2, 1),
    "RelaxedMumfordShah": lambda: pp.RelaxedMumfordShah(),
    "SCAD": lambda: pp.SCAD(1.0),
    "Log": lambda: pp.Log(1.0),
    "Log1": lambda: pp.Log1(1.0),
    "ETP": lambda: pp.ETP(1.0),
    "Geman": lambda: pp.Geman(1.0),
    "QuadraticEnvelopeCard": lambda: pp.QuadraticEnvelopeCard(1.0),
    "QuadraticEnvelopeCardIndicator": lambda: pp.QuadraticEnvelopeCardIndicator(2),
    "QuadraticEnvelopeRankL2": lambda: pp.QuadraticEnvelopeRankL2((2, 3), 1, np.zeros((2, 3))),
    "RED": lambda: pp.RED(lambda x, s: x / 2, (M,)),
}


class Ridge(pp.Nonlinear):
    def fun(self, x):
        return x @ x / 2

    def grad(self, x):
        return x

    def optimize(self):
        return self.y / (1 + self.tau)


def listed(parts):
    return parts if isinstance(parts, list) else [parts]


def doubled(parts):
    return [p if isinstance(p, cp.Constraint) else 2 * p for p in listed(parts)]


WRAPPERS = {
    "bare": (lambda f: f, lambda e: e),
    "multiple": (lambda f: 2.0 * f, lambda e: lambda c: doubled(e(c))),
    "linear term": (lambda f: f + U, lambda e: lambda c: [*listed(e(c)), U @ c]),
    "precomposition": (lambda f: f.precomposition(-2.0, V), lambda e: lambda c: e(V - 2 * c)),
    "VStack": (lambda f: pp.VStack([f], nn=[M]), lambda e: e),
    "Sum": (
        lambda f: pp.Sum([f, pp.L1(0.1)]),
        lambda e: lambda c: [*listed(e(c)), cp.norm1(c) / 10],
    ),
    "Orthogonal": (
        lambda f: pp.Orthogonal(f, pylops.MatrixMult(Q), b=V),
        lambda e: lambda c: e(Q @ c + V),
    ),
}
CASES = [
    pytest.param(*case, id=f"{name}{k}") for name in CONVEX for k, case in enumerate(CONVEX[name])
]
#: These proxes are not known to be exact, so nothing can be proved.
INEXACT = {"Quadratic1", "Quadratic2", "GenericIntersectionProx0", "Nonlinear0"}
#: These sets have a bound as g, and as the only f, if C has full row rank.
SETS = {"Box0", "EuclideanBall0", "L1Ball0", "NuclearBall0", "HalfSpace0", "Hankel0"}
SETS |= {"Simplex0", "Simplex1"}
#: These hold a constraint inside, and have a bound only where a Slater point happens to be found.
CONSTRAINED = {"AffineSet0", "Intersection0", "Sum0", "VStack0"}


def has_bound(name, wrapper):
    """Say whether there must be a bound, or return None if it depends on the data."""
    if name in CONSTRAINED or (name in SETS and wrapper in ("precomposition", "Sum", "Orthogonal")):
        return None
    return name not in INEXACT


def test_every_public_operator_is_known():
    exported = {
        name
        for name, value in vars(pp).items()
        if isinstance(value, type) and issubclass(value, pp.ProxOperator)
    }
    assert (exported | set(pp.proximal.__all__)) - {"ProxOperator"} == set(CONVEX) | set(REFUSED)


def check_bound(result, expected, bounded):
    assert bounded is None or (result.error_bound is not None) == bounded
    if result.error_bound is not None:
        assert result.error_bound + 1e-7 >= norm(result.x - expected)


def check(P, y, expression, bounded, tau=0.8):
    expected = cvx_prox(expression, y, tau)
    result = P.solve(y, tau)
    assert result.converged
    assert_allclose(result.x, expected, atol=1e-5)
    check_bound(result, expected, bounded)
    values = [
        part.value
        for part in listed(expression(cp.Constant(result.x)))
        if not isinstance(part, cp.Constraint)
    ]
    value = P(result.x)
    assert value == pytest.approx(sum(values), abs=1e-6) if values else value is True
    P.reset()
    P.rtol, P.niter = 0, 3
    check_bound(P.solve(y, tau), expected, bounded)
    return result


@pytest.mark.parametrize("wrapper", slow_but(WRAPPERS, 0, 3))
@pytest.mark.parametrize(("build", "expression"), CASES)
def test_agrees_with_cvxpy(build, expression, wrapper):
    name = next(case.id for case in CASES if case.values[0] is build)
    bounded = has_bound(name, wrapper)
    wrap, lift = WRAPPERS[wrapper]
    expression = lift(expression)
    result = check(CompositeProx(wrap(build()), C), Y, lambda x: expression(C @ x), bounded)
    assert_allclose(result.x, Y - 0.8 * C.T @ result.dual, atol=1e-9)
    as_g = SumCompositeProx(wrap(build()), pp.L1(0.3), A)
    check(as_g, Y[:M], lambda x: [*listed(expression(x)), 0.3 * cp.norm1(A @ x)], bounded)


@pytest.mark.parametrize(("build", "expression"), CASES)
def test_conjugate_agrees_with_moreau_or_is_refused(build, expression):
    f, y = build(), Y[:M]
    composite = (pp.TV, pp.L2Convolve, pp.AffineSet, pp.Intersection, pp.GenericIntersectionProx)
    composite += (pp.Orthogonal, pp.Sum, pp.VStack)
    if isinstance(f, composite) or (isinstance(f, pp.L2) and f.Op is not None):
        with pytest.raises(ValueError, match="no exact prox"):
            CompositeProx(f.H, Q)
        return
    expected = y - 0.8 * cvx_prox(expression, y / 0.8, 1 / 0.8)
    assert_allclose(Q @ CompositeProx(f.H, Q).prox(Q.T @ y, 0.8), expected, atol=1e-6)
    assert_allclose(SumCompositeProx(f.H, pp.L1(0.0), Q).prox(y, 0.8), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", REFUSED)
def test_refused_with_the_reason(name):
    for wrap in [*(pair[0] for pair in WRAPPERS.values()), lambda f: f.H]:
        f = wrap(REFUSED[name]())
        with pytest.raises(ValueError, match=f"{name}.*(not convex|another function)"):
            CompositeProx(f, C)
        with pytest.raises(ValueError, match=name):
            SumCompositeProx(f, pp.L1(), A)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (pp.L2(pylops.MatrixMult(A)), "ignores Op"),
        (pp.Nuclear((2, 3), np.array([1.0, 2])), "not convex"),
        (pp.SingularValuePenalty((2, 3), pp.SCAD(1.0)), "not convex"),
        (pp.SingularValuePenalty((2, 3), pp.Box(1, 2)), "signs and order"),
        (pp.Quadratic(pylops.MatrixMult(-A.T @ A)), "not convex"),
        (pp.Quadratic(pylops.MatrixMult(Q)), "symmetric"),
        (pp.L21(2, W), "within each group"),
        (pp.L1().chain(pp.Box()), "chain"),
        (pp.Sum([pp.L1()] * 3, use_original_tau=True), "use_original_tau"),
        (-1.0 * pp.L1(), "not convex"),
        (type("Mine", (pp.SCAD,), {})(1.0), "not convex"),
        (type("Mine", (pp.Huber,), {"__call__": lambda self, x: 0.0})(1.0), "define prox"),
        (pp.ProxOperator(), "neither prox nor proxdual"),
    ],
)
def test_unsound_settings_are_refused(f, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        CompositeProx(f, C)


def soft(x, tau):
    return np.sign(x) * np.maximum(np.abs(x) - tau, 0)


class OnlyProx(pp.ProxOperator):
    def prox(self, x, tau):
        return soft(x, tau)


class OnlyProxdual(pp.ProxOperator):
    def proxdual(self, x, tau):
        return np.clip(x, -1, 1)


class Overwrites(pp.ProxOperator):
    def prox(self, x, tau):
        x[:] = soft(x, tau)
        return x


class ReusesBuffer(pp.ProxOperator):
    def prox(self, x, tau):
        self.buffer = getattr(self, "buffer", np.empty_like(x))
        self.buffer[:] = soft(x, tau)
        return self.buffer


class WrongValue(OnlyProx):
    def __call__(self, x):
        return 0.0


class Promised(OnlyProx):
    exact_prox = True

    def __call__(self, x):
        return np.abs(x).sum()


@pytest.mark.parametrize(
    "kind", [OnlyProx, OnlyProxdual, Overwrites, ReusesBuffer, WrongValue, Promised]
)
def test_a_users_own_operator(kind):
    f = kind()
    expected = cvx_prox(lambda x: cp.norm1(C @ x) + cp.norm1(C[::-1] @ x / 2), Y, 0.3)
    P = CompositeProx([f, f], [C, C[::-1] / 2])
    assert_allclose(P.prox(Y, 0.3), expected, atol=1e-6)
    assert (P.result.error_bound is not None) == (kind is Promised)
    assert isinstance(P(Y), float)
    expected = cvx_prox(lambda x: cp.norm1(x) + cp.norm1(C @ x), Y, 0.3)
    assert_allclose(SumCompositeProx(kind(), pp.L1(), C).prox(Y, 0.3), expected, atol=1e-6)


def test_a_users_own_indicator():
    class Positive(pp.ProxOperator):
        exact_prox = True

        def __call__(self, x):
            return bool(np.all(x >= 0))

        def prox(self, x, tau):
            return np.maximum(x, 0)

    P = CompositeProx(Positive(), C.T)
    assert_allclose(P.prox(U, 1.0), cvx_prox(lambda x: C.T @ x >= 0, U), atol=1e-6)
    assert P.result.error_bound is None
    assert P(P.result.x) is True
    assert P(U) is False


def test_a_subclass_takes_the_general_path_and_keeps_the_correction():
    P = CompositeProx(type("Mine", (pp.Huber,), {})(1.0), difference(2))
    assert_allclose(P.prox(np.array([0, 2.5]), 1.0), [5 / 6, 5 / 3])
    assert P.result.method == "accelerated"


def test_nested_composites():
    inner = SumCompositeProx(pp.Euclidean(), pp.L1(0.5), A, b=U[:4], rtol=0.5)

    def expression(c):
        return cp.norm(c) + cp.norm1(A @ c + U[:4]) / 2

    check(CompositeProx(inner, C, b=V), Y, lambda x: expression(C @ x + V), True)
    check(SumCompositeProx(inner, pp.L1(), Q), U, lambda x: expression(x) + cp.norm1(Q @ x), True)


@pytest.mark.parametrize(
    ("f", "expression"),
    [
        (pp.L1(0.7, g=U * 1j), lambda c: 0.7 * cp.norm1(c - U * 1j)),
        (pp.L1().H, lambda c: cp.abs(c) <= 1),
        (pp.L2(q=V * 1j), lambda c: cp.sum_squares(c) / 2 + V @ cp.imag(c)),
        (pp.L1Ball(M, 1.0), lambda c: cp.norm1(c) <= 1),
        (pp.Hankel((2, 3)), hankel),
    ],
)
def test_complex_functions(f, expression):
    y = Y + 1j * Y[::-1]
    assert_allclose(
        CompositeProx(f, C).prox(y, 0.8), cvx_prox(lambda x: expression(C @ x), y, 0.8), atol=1e-5
    )

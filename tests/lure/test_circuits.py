"""Feedthrough, offsets and the theta method, against steps solved by trying every pattern."""

from itertools import product

import numpy as np
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import gradient, norm, opaque

from pyproximal_composite import (
    CompositeProx,
    ConvergenceWarning,
    LinearMonotone,
    LureSystem,
    MonotoneOperator,
)

ONE, EYE, DIODE = np.eye(1), np.eye(2), pp.Box(lower=0.0)
L, K, R = 1e-2, 1e-6, 1e3
TANK = np.array([[0, 1 / K], [-1 / L, 0]])
CIRCUITS = {
    "one diode": ([[-1 / K], [0]], [[-1, 0]], [[R]], 1e-5),
    "a bridge": (
        [[0, 0, -1 / K, 1 / K], [0, 0, 0, 0]],
        [[0, 0], [0, 0], [-1, 0], [1, 0]],
        [[1 / R, 1 / R, -1, 0], [1 / R, 1 / R, 0, -1], [1, 0, 0, 0], [0, 1, 0, 0]],
        2e-6,
    ),
}


def complementary(matrix, q):
    for pattern in map(np.array, product([False, True], repeat=q.size)):
        lam = np.zeros(q.size)
        lam[pattern] = np.linalg.lstsq(matrix[pattern][:, pattern], -q[pattern], rcond=None)[0]
        if np.abs(np.minimum(lam, q + matrix @ lam)).max() < 1e-11:
            return lam
    raise AssertionError("no pattern fits")


def assert_steps_hold(path, f, B, C, M, D=None, b=None, u=None, theta=0.5, atol=1e-9):
    h, x, lam = np.diff(path.t)[:, None], path.x, path.multipliers
    drift = np.array([(u(t) if u else 0) - f(z) for t, z in zip(path.t, x, strict=True)])
    rate = theta * drift[1:] + (1 - theta) * drift[:-1] + (B @ lam[1:].T).T
    y = (C @ x.T).T + (0 if D is None else (D @ lam.T).T) + [b(t) if b else [0] for t in path.t]
    assert path.converged
    assert_allclose(np.diff(x, axis=0), h * rate, atol=atol)
    assert_allclose(path.outputs, y, atol=atol)
    assert_allclose([M.prox(a, 1.0) for a in (y - lam)[1:]], y[1:], atol=atol)


@pytest.mark.parametrize("form", ["matrix", "callable", "resolvent"])
@pytest.mark.parametrize("name", CIRCUITS)
def test_a_passive_circuit_decays(name, form):
    (B, C, D), h = map(np.array, CIRCUITS[name][:3]), CIRCUITS[name][3]
    M = MonotoneOperator(lambda a, _: np.maximum(a, 0)) if form == "resolvent" else DIODE
    system = LureSystem(TANK.dot if form == "callable" else TANK, B, C, M, D=D)
    path, x = system.simulate([10, 0], h * np.arange(400)), np.array([10.0, 0])
    W = np.linalg.inv(EYE + h / 2 * TANK)
    for state in path.x[1:]:
        x = x - h * W @ TANK @ x
        x = x + h * W @ B @ complementary(D + h * C @ W @ B, C @ x)
        assert_allclose(state, x, atol=1e-7)
    energy = path.x**2 @ [K, L]
    assert energy[-1] < 0.6 * energy[0]


@pytest.mark.parametrize("f", [TANK, TANK.dot, opaque(TANK)])
def test_an_undamped_oscillator_keeps_its_energy(f):
    path = LureSystem(f, EYE, EYE, pp.Box()).simulate([10, 0], 3e-5 * np.arange(500))
    assert_allclose(path.x**2 @ [K, L], 100 * K, rtol=1e-8)


def test_a_relay_needs_no_metric():
    path = LureSystem(0 * EYE, 2 * EYE, EYE, pp.L1()).simulate([1, -1], np.linspace(0, 1, 21))
    assert_allclose(path.x, np.maximum(1 - 2 * path.t, 0)[:, None] * [1, -1], atol=1e-14)


@pytest.mark.parametrize("linear", [True, False])
def test_a_relay_oscillator_for_which_no_metric_exists(linear):
    f, B, C = -np.array([[0.0, 1, 0], [0, 0, 1], [0, -3, -2]]), np.eye(3)[:, 2:], np.eye(3)[:1]
    system = LureSystem(f if linear else f.dot, B, C, pp.L1())
    assert_steps_hold(system.simulate([1, 0, 0], 0.01 * np.arange(1500)), f.dot, B, C, pp.L1())
    with pytest.raises(ValueError, match="lower rank"):
        system.equilibrium([1, 0, 0])


FEEDBACKS = [
    DIODE,
    pp.Box(np.array([-1, 0, -np.inf, 0.2]), np.array([1, 0, 0.5, np.inf])),
    pp.L1(np.array([0.5, 0, 1, 2]), g=np.ones(4)),
    pp.VStack([pp.L2(sigma=3.0), pp.L1()], nn=[1, 3]),
    pp.L21(2, 0.7),
    pp.EuclideanBall(0.0, 1.0),
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("M", FEEDBACKS)
def test_random_systems_with_singular_feedthrough(M, seed):
    rng = np.random.default_rng(seed)
    A, C, skew, root = (rng.standard_normal(shape) for shape in ((5, 5), (4, 5), (4, 4), (4, 1)))
    A, D = A - A.T + 0.1 * np.eye(5), [root @ root.T + skew - skew.T, skew - skew.T][seed % 2]
    f = [A.dot, lambda x: A @ x + x**3][seed // 2]
    b, u = lambda t: np.sin(t + np.arange(4)), lambda t: np.cos(2 * t + np.arange(5))
    t = np.cumsum(rng.uniform(0.02, 0.1, 60))
    path = LureSystem(f if seed > 1 else A, C.T, C, M, D=D, b=b).simulate(np.ones(5), t, u)
    assert_steps_hold(path, f, C.T, C, M, D, b, u, atol=1e-8)


@pytest.mark.parametrize("M", [DIODE, pp.L1(0.4)])
def test_more_contacts_than_the_state_has_entries(M, rng):
    C, f = np.array([[1.0, 0], [0, 1], [1, 1], [1, 0], [2, 1]]), np.array([[0, -1.0], [1, 0]])
    u = lambda t: np.array([np.sin(t) - 0.5, np.cos(2 * t) - 0.5]) * 3  # noqa: E731
    path = LureSystem(f, C.T, C, M).simulate([1, 1], np.arange(400) / 20, u)
    assert_steps_hold(path, f.dot, C.T, C, M, u=u)


def test_a_stiff_nonlinear_field_needs_no_jacobian():
    def f(x):
        return 300 * np.sinh(x - x[::-1]) + 1

    path = LureSystem(f, EYE, EYE, DIODE).simulate([3, 1], np.arange(30) / 10, theta=1)
    assert_steps_hold(path, f, EYE, EYE, DIODE, theta=1, atol=1e-7)


@pytest.mark.parametrize(("gain", "D"), [(1, None), (300, None), (1, 0.1 * sp.eye_array(400))])
def test_a_large_system(gain, D):
    A = gain * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(400, 400), format="csr")
    eye, s = sp.eye_array(400, format="csr"), np.linspace(0, 9, 400)
    b, u = lambda t: np.sin(s) - t, lambda t: -np.ones(400)
    path = LureSystem(A, eye, eye, DIODE, D=D, b=b).simulate(1 + 0 * s, np.arange(8) / 20, u)
    assert_steps_hold(path, A.dot, eye, eye, DIODE, D, b, u, atol=1e-6)


def test_a_step_that_is_not_monotone_is_named():
    with pytest.raises(ValueError, match=r"not a monotone problem.*negative eigenvalue"):
        LureSystem(0 * ONE, -ONE, ONE, pp.L1()).simulate([1], [0, 1])


@pytest.mark.parametrize("M", [DIODE, MonotoneOperator(lambda a, _: np.maximum(a, 0))])
def test_the_steps_before_a_failure_are_kept(M):
    C = np.array([[1.0], [-1]])
    # The walls x >= t and x <= 1.05 cross.
    system = LureSystem(0 * ONE, C.T, C, M, b=lambda t: [-t, 1.05])
    with pytest.warns(ConvergenceWarning, match="from t = 1 failed"):
        path = system.simulate([0], np.arange(20) / 10)
    assert (path.converged, path.failed_at) == (False, 1)
    assert_allclose(path.x[:11, 0], path.t[:11], atol=1e-9)
    assert np.isnan(path.x[11:]).all()


def test_an_error_in_a_late_step_carries_the_earlier_ones():
    with pytest.raises(ValueError, match=r"t = 3.*u\(t\)") as caught:
        LureSystem(0 * ONE, ONE, ONE, DIODE).simulate(
            [0], range(9), lambda t: 1 if t < 4 else np.nan
        )
    assert_allclose(caught.value.trajectory.x[:4, 0], range(4))


def test_progress_is_shown(capsys):
    LureSystem(ONE, ONE, ONE, DIODE).simulate([1], range(9), show=True)
    assert "step 8 of 8" in capsys.readouterr().out


@pytest.mark.parametrize("form", [np.asarray, LinearMonotone, lambda A: A.dot])
@pytest.mark.parametrize("M", FEEDBACKS[:5:2])
def test_an_equilibrium_with_feedthrough_and_an_offset(M, form, rng):
    A, C, skew = (rng.standard_normal(shape) for shape in ((5, 5), (4, 5), (4, 4)))
    A, D, b = A - A.T + np.eye(5), skew - skew.T + np.diag([1.0, 0, 0, 0]), rng.standard_normal(4)
    found = LureSystem(form(A), 2 * C.T, C, M, D=D, b=b).equilibrium(np.ones(5))
    y = C @ found.x + D @ found.multiplier + b
    assert found.converged
    assert norm(A @ found.x - 2 * C.T @ found.multiplier) < 1e-7
    assert_allclose(M.prox(y - found.multiplier, 1.0), y, atol=1e-7)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: LureSystem(ONE, ONE, ONE, DIODE, D=-ONE), "semidefinite"),
        (lambda: LureSystem(ONE, ONE, ONE, DIODE, D=EYE), "D must have shape"),
        (lambda: LureSystem(ONE, ONE, ONE, DIODE, b=[1, 2]), "b must have"),
        (lambda: LureSystem(ONE, ONE, ONE, DIODE).simulate([0], [0, 1], theta=2), "theta"),
        (lambda: LureSystem(ONE, ONE, ONE, DIODE, b=np.sin).equilibrium([0]), "constant b"),
        (lambda: LureSystem(np.tanh, -ONE, ONE, DIODE).equilibrium([0]), "negative eigenvalue"),
    ],
)
def test_bad_input(action, cause):
    with pytest.raises(ValueError, match=cause):
        action()


def test_a_large_entry_does_not_hide_a_step_that_is_not_monotone():
    with pytest.raises(ValueError, match="not a monotone problem"):
        LureSystem(0 * EYE, np.diag([1e6, -0.5]), EYE, pp.L1(), D=0 * EYE).simulate([1, 1], [0, 1])


def test_a_falling_mass_stops_whether_f_is_a_matrix_or_not():
    A, t = np.array([[0.0, -1], [0, 0]]), np.arange(20) / 20
    paths = [
        LureSystem(f, EYE[:, 1:], EYE[:1], DIODE).simulate([1, 0], t, lambda _: [0, -9.8], theta=1)
        for f in (A, A.dot)
    ]
    assert_allclose(paths[1].x, paths[0].x, atol=1e-8)
    assert_allclose(paths[1].x[-1], 0, atol=1e-8)


def test_an_exponential_diode_with_long_steps():
    def f(x):
        return 1e-6 * np.expm1(x / 0.026) + 1e3 * x

    u, t = lambda t: 5e3 * np.sin(100 * np.pi * t), np.arange(40) / 1e3
    path = LureSystem(f, ONE, ONE, DIODE).simulate([0], t, u, theta=1)
    assert_steps_hold(path, f, ONE, ONE, DIODE, u=u, theta=1, atol=1e-7)


def test_the_flow_of_total_variation(rng):
    G, f, x = gradient((10, 10)), pp.L21(2), rng.standard_normal(100)
    path = LureSystem(np.zeros_like, G.H, G, f).simulate(x, np.arange(12) / 20, theta=0)
    for state in path.x[1:]:
        x = CompositeProx(f, G).prox(x, 0.05)
        assert_allclose(state, x, atol=1e-3)

"""Lur'e systems against closed forms."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import norm, opaque

from pyproximal_composite import ConvergenceWarning, LinearMonotone, LureSystem

ONE, EYE = np.eye(1), np.eye(2)
ROTATION = np.array([[0.0, -1], [1, 0]])
DIODE = pp.Box(lower=0.0)


def test_a_relay_arrives_and_stays():
    path = LureSystem(lambda x: 0 * x, ONE, ONE, pp.L1(g=np.array([0.5]))).simulate(
        [0], 0.2 * np.arange(50)
    )
    assert path.converged
    assert_allclose(path.x[:, 0], [0, 0.2, 0.4] + [0.5] * 47, atol=1e-14)
    assert_allclose(path.multipliers[:, 0], [1, 1, 1, 0.5] + [0] * 46, atol=1e-13)


def friction_oscillator(mass):
    """``mass q'' = -mass q - 0.15 mass Sign(q')``, in position and velocity."""
    C = np.array([[0.0, 1]])
    return LureSystem(
        ROTATION, C.T / mass, C, pp.L1(0.15 * mass), None if mass == 1 else mass * EYE
    )


@pytest.mark.parametrize("mass", [1, 3.0])
def test_coulomb_friction_sticks_where_the_closed_form_says(mass):
    # Each half swing loses 0.3 of amplitude: 1, -0.7, 0.4, then -0.1 for ever from t = 3 pi.
    errors = []
    for steps in (1000, 2000, 4000):
        path = friction_oscillator(mass).simulate([1, 0], np.linspace(0, 12, steps + 1), theta=0)
        stuck = path.x[path.t > 3 * np.pi + 0.2]
        assert np.abs(stuck[:, 1]).max() < 1e-12
        assert np.ptp(stuck[:, 0]) < 1e-12
        errors.append(abs(stuck[-1, 0] + 0.1))
    assert errors[-1] < 0.01
    assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.1)


def test_an_ideal_diode_stops_an_lc_circuit_after_half_a_period():
    inductance, capacitance = 2.0, 0.5
    f = np.array([[0, -1 / capacitance], [1 / inductance, 0]])
    C, P = np.array([[0.0, 1]]), np.diag([capacitance, inductance])
    path = LureSystem(f, C.T / inductance, C, DIODE, P).simulate([-1, 0], np.linspace(0, 6, 3001))
    conducting = np.minimum(path.t, np.pi)
    assert_allclose(
        path.x, np.column_stack([-np.cos(conducting), np.sin(conducting) / 2]), atol=5e-3
    )
    assert path.x[:, 1].min() > -1e-12
    assert path.multipliers[-1, 0] == pytest.approx(path.x[-1, 0])


def test_an_input_drives_a_rectifier():
    t = np.linspace(0, 6, 3001) ** 2 / 6
    path = LureSystem(0 * ONE, ONE, ONE, DIODE).simulate([0], t, u=lambda time: np.cos(time))
    assert_allclose(
        path.x[:, 0], np.where(t < 1.5 * np.pi, np.maximum(np.sin(t), 0), np.sin(t) + 1), atol=5e-3
    )


@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_each_step_solves_its_inclusion_with_a_full_metric(theta, rng):
    C, root = rng.standard_normal((3, 4)), rng.standard_normal((4, 4))
    P = root @ root.T + np.eye(4)
    B = np.linalg.solve(P, C.T)
    path = LureSystem(np.tanh, B, C, pp.L1(0.5), P).simulate(
        3 * np.ones(4), np.arange(80) / 10, theta=theta
    )
    rates, output, force = np.diff(path.x, axis=0) * 10, path.x[1:] @ C.T, path.multipliers[1:]
    field = theta * np.tanh(path.x[1:]) + (1 - theta) * np.tanh(path.x[:-1])
    assert_allclose(rates, -field + force @ B.T, atol=1e-10)
    assert_allclose(-force, np.clip(output - force, -0.5, 0.5), atol=1e-7)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize(
    "form", [np.asarray, pylops.MatrixMult, opaque, LinearMonotone, lambda A: A.dot]
)
def test_equilibrium_of_a_rotation(form, scale):
    M = pp.L1(0.1 * scale, g=np.array([1.0, 2]))
    found = LureSystem(form(scale * ROTATION), EYE, EYE, M).equilibrium([5.0, -3])
    assert found.converged
    assert_allclose(found.x, [0.1, -0.1], atol=1e-8)
    assert_allclose(found.multiplier, [0.1 * scale] * 2)


@pytest.mark.parametrize("seed", range(6))
def test_equilibrium_of_stiff_nonlinear_systems(seed):
    rng = np.random.default_rng(seed)
    A, C, root = (
        rng.standard_normal((6, 6)),
        rng.standard_normal((4, 6)),
        rng.standard_normal((6, 6)),
    )
    P, A, q = (
        root @ root.T + np.eye(6),
        A - A.T + np.diag(np.geomspace(1e-2, 1e2, 6)),
        3 * rng.standard_normal(6),
    )

    def force(x):
        return A @ x + np.tanh(x) + q

    system = LureSystem(
        lambda x: np.linalg.solve(P, force(x)), np.linalg.solve(P, C.T), C, DIODE, P
    )
    found = system.equilibrium(np.zeros(6))
    assert found.converged
    assert norm(force(found.x) - C.T @ found.multiplier) < 1e-8
    assert_allclose(np.minimum(C @ found.x, found.multiplier), 0, atol=1e-8)


def test_equilibrium_with_a_constant_force_and_from_the_solution():
    system = LureSystem(lambda x: 0 * x + 1e-3, ONE, ONE, pp.Box(lower=-40.0))
    assert_allclose(system.equilibrium([7.0]).x, [-40])
    assert system.equilibrium([-40.0]).niter == 1


@pytest.mark.parametrize(
    "system",
    [
        LureSystem(lambda x: 0 * x + 2, ONE, ONE, pp.L1()),
        LureSystem(
            ONE, np.ones((1, 2)), np.ones((2, 1)), pp.Box(np.array([1, -9]), np.array([9, 0]))
        ),
    ],
)
def test_no_equilibrium_is_reported(system):
    with pytest.warns(ConvergenceWarning, match="no equilibrium"):
        assert not system.equilibrium([0.0]).converged


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((EYE, EYE, EYE, DIODE, 2 * EYE), "P B = C'"),
        ((EYE, -EYE, EYE, DIODE, -EYE), "positive definite"),
        ((EYE, EYE, EYE + ROTATION, DIODE, EYE - ROTATION), "not symmetric"),
        ((EYE, ONE, EYE, DIODE), "B must have shape"),
        ((ONE, EYE, EYE, DIODE), "f must have shape"),
        ((EYE, EYE, EYE, pp.L0()), "not convex"),
    ],
)
def test_bad_systems(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        LureSystem(*arguments)


@pytest.mark.parametrize(
    ("x0", "t", "cause"),
    [
        ([1, 2], [0, 1], "x0"),
        ([np.nan], [0, 1], "x0"),
        ([1], [0], "t must"),
        ([1], [0, 2, 1], "increasing"),
        ([1], np.arange(99), "blew up"),
    ],
)
def test_bad_simulations(x0, t, cause):
    with pytest.raises(ValueError, match=cause):
        LureSystem(1e3 * ONE, ONE, ONE, pp.L1()).simulate(x0, t, theta=0)


def test_the_tolerance_does_not_grow_with_the_distance_of_the_start():
    found = LureSystem(lambda x: x - [2, 0.3], EYE, EYE, pp.L1()).equilibrium([1e10, -1e10])
    assert found.converged
    assert_allclose(found.x, [1, 0], atol=1e-9)


def test_an_equilibrium_at_the_origin_where_all_forces_vanish():
    found = LureSystem(ROTATION, EYE, EYE, pp.Box(-1, 1)).equilibrium([0.5, 0.2])
    assert found.converged
    assert norm(found.x) < 1e-12


@pytest.mark.filterwarnings("ignore::pyproximal_composite.ConvergenceWarning")
def test_a_very_stiff_system_is_solved_or_reported():
    system = LureSystem(lambda x: [1e9, 1] * (x - [1, 5]), EYE, EYE, pp.L1())
    found = system.equilibrium([0, 0], niter=500)
    assert not found.converged or np.allclose(found.x, [1, 4], atol=1e-4)


@pytest.mark.parametrize("start", [1e-160, 1e-200])
def test_a_start_whose_norm_underflows(start):
    found = LureSystem(lambda x: x - 1, EYE, EYE, pp.L1(0.25)).equilibrium([start, 0])
    assert_allclose(found.x, 0.75)

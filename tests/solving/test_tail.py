"""The estimate for a minimiser, on made-up sequences whose error is known."""

import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from oracles import norm

from pyproximal_composite._solving.evidence.measurement import Measurement, Residual
from pyproximal_composite._solving.evidence.progress import assess
from pyproximal_composite._solving.evidence.tail import Tail
from pyproximal_composite._solving.iterate import PreviousCall

TARGET = 1e-3


def checks():
    """Yield the iterations at which a run is checked or looked at."""
    k = 4
    while k < 10**6:
        yield k
        spacing = max(4, k // 4)
        if spacing >= 8:
            yield k + spacing // 2
        k += spacing


def new_tail(test_length=0):
    problem = SimpleNamespace(distance=lambda x, other: norm(x - other))
    return Tail(problem, PreviousCall(test_length=test_length))


def progress_at(x, residual, step=1.0, force=1.0):
    return assess(
        Measurement(x, 1.0, residual, watched=Residual((), residual, force), primal_step=step)
    )


def stop(error, residual=None, test_length=0, step=lambda k: 1.0, force=None, target=TARGET):
    """Return the first check at which the sequence ``error(k)`` is accepted, or None."""
    tail = new_tail(test_length)
    for k in checks():
        x = np.atleast_1d(error(k))
        size = residual(k) if residual else norm(error(k + 1) - x)
        progress = progress_at(x, size, step(k), force(k) if force else 1.0)
        estimate = tail.error(progress, k, target)
        if estimate is not None and estimate <= target:
            return k
    return None


@pytest.mark.parametrize(
    "error",
    [
        lambda k: 0.99**k,
        lambda k: 0.9999**k,
        lambda k: 1 / k,
        lambda k: k**-2.0,
        lambda k: 0.1 / k**0.5,
        lambda k: np.array([0.9**k, 0.05 * 0.999**k]),
        lambda k: 0.99**k * np.array([np.cos(k / 9), np.sin(k / 9)]),
    ],
)
def test_a_converging_sequence_is_accepted_when_it_is_right_and_not_much_later(error):
    k = stop(error)
    assert norm(error(k)) <= TARGET < norm(error(k // 3))


@pytest.mark.parametrize(
    "error",
    [
        lambda k: 1 - 1e-9 * k,
        lambda k: 1e-3 * np.log(k),
        lambda k: k**-0.1,
        lambda k: 1e-2 * np.array([np.cos(k), np.sin(k)]),
        lambda k: np.array([0.5**k, 1 - 1e-8 * k]),
    ],
)
def test_a_drift_or_a_cycle_is_never_accepted(error):
    assert stop(error) is None


@pytest.mark.parametrize("residual", [lambda k: 1e-4, lambda k: 0.05 + 1 / k])
def test_a_point_at_rest_is_not_accepted_while_a_residual_remains(residual):
    assert stop(lambda k: 1 + 1 / k, residual) is None


def test_a_warm_start_is_tested_for_as_long_as_it_is_told():
    assert stop(lambda k: 1e-5 / k) < 100
    assert stop(lambda k: 1e-5 / k, test_length=500) >= 500


@pytest.mark.parametrize("error", [lambda k: 0.7**k, lambda k: k**-2.5, lambda k: 0.98**k])
def test_a_short_or_linear_run_is_stopped_near_its_need(error):
    need = next(k for k in range(1, 1000) if error(k) <= TARGET)
    assert need <= stop(error) <= 1.6 * need


@pytest.mark.parametrize("power", [0.5, 1.0, 2.0, 4.0])
@pytest.mark.parametrize("target", [0.1, 1e-2, 1e-3])
def test_a_power_law_is_stopped_within_the_target_and_near_it(power, target):
    def error(k):
        return target * (100 / k) ** power

    assert 0.25 * target < error(stop(error, target=target, force=lambda k: 1e3)) <= target


def test_a_shrinking_step_is_not_taken_for_convergence():
    def step(k):
        return k**-3.0

    def error(k):
        return 1 / k**2

    assert stop(error, step=step) > 1.4 * stop(error)


def test_a_force_that_nothing_opposes_must_vanish():
    def error(k):
        return np.array([k**-3.0, 1 - 1e-8 * k])

    def force(k):
        return norm(error(k + 1) - error(k))

    assert stop(error, force=force) is None


@pytest.mark.parametrize("prox_error", [None, lambda: 1e-5])
def test_an_accepted_estimate_outlasts_a_steady_speed_only_under_an_inexact_prox(prox_error):
    tail = new_tail()
    for k in range(10, 101, 10):
        accepted = tail.error(progress_at(np.array([k**-2.0]), k**-3.0), k, TARGET)
    later = progress_at(np.array([1.3e-4]), 1e-6)
    later = later._replace(measured=later.measured._replace(prox_error=prox_error))
    assert accepted <= TARGET
    assert tail.error(later, 101, TARGET) == pytest.approx(accepted + 3e-5)
    assert (tail.error(later, 110, TARGET) is None) == (prox_error is None)


def test_one_earlier_point_is_held():
    tail, points = new_tail(), []
    for k in range(4, 200, 4):
        x = np.array([1 / k])
        points.append(weakref.ref(x))
        tail.error(progress_at(x, k**-2.0), k, TARGET)
        del x
        assert sum(point() is not None for point in points) == 1

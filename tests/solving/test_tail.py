"""The estimate for a minimiser, on made-up sequences whose error is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from oracles import norm

from pyproximal_composite._solving.evidence.measurement import Measurement, Residual
from pyproximal_composite._solving.evidence.progress import assess
from pyproximal_composite._solving.evidence.tail import Tail
from pyproximal_composite._solving.iterate import PreviousCall

TARGET = 1e-3


def stop(error, residual=None, test_length=0):
    """Return the first check at which the sequence ``error(k)`` is accepted, or None."""
    problem = SimpleNamespace(distance=lambda x, other: norm(x - other))
    tail = Tail(problem, PreviousCall(test_length=test_length))
    k = 4
    while k < 10**6:
        x = np.atleast_1d(error(k))
        size = residual(k) if residual else norm(error(k + 1) - x)
        measured = Measurement(x, 1.0, size, watched=Residual((), size, 1.0))
        estimate = tail.error(assess(measured), k, TARGET)
        if estimate is not None and estimate <= TARGET:
            return k
        k += max(4, k // 4)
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
    assert norm(error(k)) <= TARGET < norm(error(k // 8))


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

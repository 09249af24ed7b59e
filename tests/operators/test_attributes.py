"""Every attribute of every class is seen at the next call, whether assigned or changed in place."""

import copy
import inspect
import pickle

import numpy as np
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose
from oracles import norm, slow_but

from pyproximal_composite import (
    CompositeProx,
    LinearMonotone,
    LureSystem,
    SumCompositeProx,
    TotalGeneralizedVariation,
    TotalVariation,
    TrendFilter,
)

Y = np.array([0.3, 1.5, -0.9, 0.4, 2.0, -1.1])
D = np.diff(np.eye(6), axis=0)
ROW = np.array([[1.0, 1.0], [0.0, 1.0]])
PICTURE = {
    "dims": ([2, 3], [3, 2]),
    "axes": ([0, 1], [0]),
    "sampling": ([1.0, 1.0], [1.0, 5.0]),
    "mask": (np.ones(6, bool), np.arange(6) != 4),
    "lower": (np.full(6, -2.0), np.full(6, 0.0)),
    "upper": (np.full(6, 3.0), np.full(6, 1.0)),
}
TERM = {"f": (pp.L1(0.3), pp.L2(sigma=0.3)), "C": (D, 2 * D), "b": (np.zeros(5), np.full(5, 3.0))}
#: Two values for each argument that states the problem.
CHANGES = {
    CompositeProx: TERM,
    SumCompositeProx: {"g": (pp.Box(0.0), pp.Box(0.5)), **TERM},
    TotalVariation: {
        **PICTURE,
        "sigma": (np.full(6, 0.3), np.full(6, 0.1)),
        "channel_axis": (None, 0),
        "isotropic": (True, False),
        "periodic": ([False, False], [False, True]),
        "huber": (0.0, 3.0),
    },
    TotalGeneralizedVariation: {
        **PICTURE,
        "sigma1": (np.full(6, 0.3), np.full(6, 0.1)),
        "sigma0": (np.full(6, 0.1), np.full(6, 0.02)),
        "channel_axis": (None, 0),
    },
    TrendFilter: {
        "t": (np.arange(6.0), np.arange(6.0) ** 2),
        "sigma": (np.full(1, 0.3), np.full(1, 0.1)),
        "order": (2, 3),
    },
    LinearMonotone: {"A": (np.eye(6), D.T @ D), "q": (np.zeros(6), np.ones(6))},
    LureSystem: {
        "f": (np.eye(2), 2 * np.eye(2)),
        "B": (ROW.T, 0.3 * ROW.T),
        "C": (ROW, ROW + np.eye(2)),
        "M": (pp.L2(sigma=2.0), pp.L1(0.1)),
        "P": (None, np.eye(2)),
        "D": (np.zeros((2, 2)), np.eye(2)),
        "b": (np.zeros(2), np.ones(2)),
    },
}
CASES = [(cls, name) for cls, changes in CHANGES.items() for name in changes]


def answer(P):
    if isinstance(P, LureSystem):
        return P.simulate([1.0, 2.0], np.linspace(0, 1, 5)).x
    return P.prox(Y, 1.0)


def test_the_table_has_every_argument():
    options = set(inspect.signature(CompositeProx).parameters) - set(TERM) | {"options"}
    for cls, changes in CHANGES.items():
        apart = {"dims", "axis"} if cls is TrendFilter else set()
        assert set(inspect.signature(cls).parameters) - options - apart == set(changes)


def test_the_layout_of_a_cube_is_watched():
    y = np.append(Y, [1.0, -2, 0.5, 3, 0, 1, 2, -1, 0, 4, 1, 1])
    P = TrendFilter(3, 0.3, dims=[3, 3, 2], axis=1)
    answers = [P.prox(y, 1.0)]
    P.dims[:] = 2, 3, 3
    answers.append(P.prox(y, 1.0))
    P.axis = 2
    answers.append(P.prox(y, 1.0))
    for x, dims, axis in zip(answers, [(3, 3, 2), (2, 3, 3), (2, 3, 3)], [1, 1, 2], strict=True):
        expected = np.apply_along_axis(TrendFilter(3, 0.3).prox, axis, y.reshape(dims), 1.0)
        assert_allclose(x, expected.ravel(), atol=1e-9)


@pytest.mark.parametrize(("cls", "name"), CASES)
@pytest.mark.parametrize("way", slow_but(["in place", "assigned", "in a copy", "nested"], 0))
def test_a_change_is_seen(cls, name, way, without_kernels):
    given = copy.deepcopy({key: old for key, (old, _) in CHANGES[cls].items()})
    if name == "channel_axis":
        for key in ("axes", "sampling", "periodic"):
            given.pop(key, None)
    if issubclass(cls, TotalVariation | TotalGeneralizedVariation):
        given["rtol"] = 1e-2
    new = CHANGES[cls][name][1]
    P = outer = cls(**given)
    if way == "nested" and cls is not LureSystem:
        outer = CompositeProx(P, np.eye(6), rtol=1e-2)
    before = answer(outer)
    if way == "in a copy":
        P = outer = pickle.loads(pickle.dumps(copy.deepcopy(P)))
    held = getattr(P, name)
    if way != "assigned" and isinstance(held, list | np.ndarray):
        held[:] = new
    else:
        setattr(P, name, new)
    expected = answer(cls(**given | {name: new}))
    assert norm(answer(outer) - expected) <= 0.03
    assert name == "P" or norm(before - expected) > 0.05


def test_the_users_own_array_is_watched_and_stays_writable():
    weight = np.full(2, 0.1)
    P = TotalVariation(2, weight)
    weight *= 2
    P.sigma *= 2
    assert_allclose(P.prox([0.0, 1.0], 1.0), [0.4, 0.6])
    weight[0] = -1
    with pytest.raises(ValueError, match="sigma must be non-negative"):
        P.prox([0.0, 1.0], 1.0)


def test_a_series_of_pandas_is_watched():
    weight = pytest.importorskip("pandas").Series([0.1, 0.1])
    P = TotalVariation(2, weight)
    P.prox([0.0, 1.0], 1.0)
    C = P.C
    P.prox([0.0, 1.0], 1.0)
    assert P.C is C
    weight.iloc[0] = 0.4
    assert_allclose(P.prox([0.0, 1.0], 1.0), [0.4, 0.6])


def test_hasgrad_follows_the_attributes():
    P = TotalVariation(3)
    P.huber = 0.1
    assert_allclose(P.grad([0, 0.05, 1]), [-0.5, -0.5, 1])
    Q = CompositeProx(pp.L1(), D)
    Q.f = pp.L2()
    assert_allclose(Q.grad(Y), D.T @ D @ Y)
    Q.f = pp.L1()
    assert not Q.hasgrad


def test_an_assigned_g_outlasts_a_change_of_the_weight():
    P = TotalVariation(6, 0.3)
    P.g = pp.Box(0, 0.1)
    P.sigma = 0.4
    assert P.prox(Y, 1.0).max() == 0.1

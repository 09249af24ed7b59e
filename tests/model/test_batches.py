"""Stacks whose like parts are joined, against the parts one by one."""

import numpy as np
import pyproximal as pp
import pytest
from numpy.testing import assert_allclose

from pyproximal_composite._model.functions import calculus
from pyproximal_composite._reading.functions.reader import Reader

KINDS = {
    "simplex": lambda n, r: pp.Simplex(n, r.choice([0, 0.5, 3])),
    "simplices": lambda n, r: pp.Simplex(n, 1.0, dims=(2, n // 2), axis=int(r.integers(2))),
    "ball": lambda n, r: pp.EuclideanBall(r.standard_normal(n), 3 * r.random()),
    "l1 ball": lambda n, r: pp.L1Ball(n, 5 * r.random()),
    "half-space": lambda n, r: pp.HalfSpace(r.standard_normal(n), r.random()),
    "box": lambda n, r: pp.Box(-r.random(n), r.choice([1, np.inf])),
    "l1": lambda n, r: pp.L1(r.random(), g=r.random(n)),
    "l2": lambda n, r: pp.L2(sigma=r.random()),
    "l21": lambda n, r: pp.L21(2, r.random()),
    "norm": lambda n, r: pp.Euclidean(r.choice([0, 1, 9])),
    "huber": lambda n, r: r.choice([pp.Huber, pp.HuberCircular])(r.choice([0.5, 1])),
    "nuclear": lambda n, r: pp.Nuclear((2, n // 2)),
}


@pytest.mark.parametrize("kinds", [*([k] for k in KINDS), list(KINDS)])
def test_joining_changes_nothing(kinds, rng, monkeypatch):
    sizes = (2 * rng.integers(1, 6, 40)).tolist()
    stack = pp.VStack([KINDS[rng.choice(kinds)](n, rng) for n in sizes], nn=sizes)
    joined, apart = (Reader().read(stack, sum(sizes), "f")[0].function for _ in range(2))
    assert (
        kinds in (["nuclear"], list(KINDS))
        or len(getattr(joined._batched, "f", joined._batched)._members) <= 4
    )
    monkeypatch.setattr(calculus, "_MANY", 1000)
    for a in (rng.standard_normal(sum(sizes)), np.zeros(sum(sizes)), 1e6 + np.arange(sum(sizes))):
        z = apart.prox(a, 0.7)
        assert_allclose(joined.prox(a, 0.7), z, rtol=1e-12, atol=1e-9)
        assert_allclose(joined.nearest(a), apart.nearest(a), rtol=1e-12, atol=1e-9)
        assert joined.value(z) == pytest.approx(apart.value(z))

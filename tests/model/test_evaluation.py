"""The value of a model, with its constraints."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from oracles import difference

from pyproximal_composite import CompositeProx, SumCompositeProx

Y = np.array([0.0, 0, 3, 3])


def test_value_follows_the_rules_of_sum():
    D, box = difference(4), pp.Box(0, 3)
    assert SumCompositeProx(box, pp.L1(2.0), D, b=1.0)(Y) == 14
    assert SumCompositeProx(box, pp.L1(), D)(Y + 1) is False
    assert SumCompositeProx(box, box, D)(Y) is True
    assert SumCompositeProx(box, box, D)(Y[::-1]) is False
    assert CompositeProx(2.0 * box + np.ones(4), D)(Y) == 3
    assert CompositeProx(2.0 * box, D)(2 * Y) is False
    assert CompositeProx(pp.VStack([box, pp.L1()], nn=[2, 2]), pylops.Identity(4))(Y) == 6
    assert CompositeProx(pp.L1().H, D)(Y / 4) is True
    assert CompositeProx(pp.L1().H, D)(Y) is False
    assert CompositeProx(box.H, D)(Y) == pytest.approx(9)


@pytest.mark.parametrize("rtol", [None, 1e-1])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("f", [pp.Box(upper=0.0), pp.EuclideanBall(0.0, 1.0), pp.Simplex(6, 1.0)])
def test_value_accepts_its_own_output(f, dtype, rtol, rng):
    P = CompositeProx(f, rng.standard_normal((6, 9)), rtol=rtol)
    for _ in range(5):
        y = 5 * rng.standard_normal(9).astype(dtype)
        assert P(P.prox(y, 1.0)) is True
        assert P(100 + y) is False

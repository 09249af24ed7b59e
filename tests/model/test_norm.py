"""The estimate of the norm of an operator."""

import numpy as np
import pyproximal as pp
import pytest
from oracles import gradient, norm, opaque, photograph

from pyproximal_composite import CompositeProx

Y = np.array([0.0, 0, 3, 3])


@pytest.mark.parametrize("given", [1e-3, 0.7, 1.0, 50.0])
def test_a_wrong_norm_costs_time_only(given, rng):
    C, y = rng.standard_normal((30, 20)), rng.standard_normal(20)
    C /= norm(C, 2)
    P = CompositeProx(pp.L21(2), C, norm=given, rtol=1e-4)
    assert norm(P.prox(y, 1.0) - CompositeProx(pp.L21(2), C).prox(y, 1.0)) < 1e-3


def test_the_norm_is_found_once_and_c_is_never_made_dense():
    y = photograph(32)
    C = opaque(gradient(y.shape))
    P = CompositeProx(pp.L21(2, 0.1), C, method="accelerated", rtol=0, niter=4)
    P.prox(y, 1.0)
    first = C.matvec_count
    P.prox(y, 2.0)
    assert first < 40
    assert C.matvec_count - first == 5

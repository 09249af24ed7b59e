"""A filter in single precision is read as exactly as one in double precision."""

import numpy as np
import pyproximal as pp
import pytest
from oracles import needs_numba, norm, photograph
from pylops.signalprocessing import Convolve1D, Convolve2D

from pyproximal_composite import CompositeProx

Y = photograph(16)
#: The last tap is below the rounding of the others, and must not be lost.
TAPS = np.array([[0.1, -0.3, 0.1], [-0.2, 0.7, -0.3], [0.1, -0.2, 1e-8]], np.float32)
OPERATORS = {
    "two axes": lambda h: Convolve2D(Y.shape, h, offset=(1, 1), dtype=h.dtype),
    "one axis": lambda h: Convolve1D(Y.shape, h[2], offset=1, axis=0, dtype=h.dtype),
}


@needs_numba
@pytest.mark.parametrize("name", OPERATORS)
def test_it_has_the_answer_and_the_bound_of_the_same_filter_in_double(name, uncompiled):
    single, double = (OPERATORS[name](h) for h in (TAPS.copy(), TAPS.astype(float)))
    result = CompositeProx(pp.L1(0.05), single, method="fused").solve(Y, 1.0)
    expected = CompositeProx(pp.L1(0.05), double, method="fused").solve(Y, 1.0)
    assert result.converged
    assert norm(result.x - expected.x) <= 1e-12
    assert result.error_bound == pytest.approx(expected.error_bound)
    assert getattr(single, "Op", single).h.dtype == np.float32

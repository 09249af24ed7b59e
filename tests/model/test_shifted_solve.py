"""A matrix that is too large for SuperLU is still inverted, and still checked."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from pyproximal_composite import LinearMonotone
from pyproximal_composite._model.linear import banded, shifted_solve

N = 30
SECOND = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(N - 2, N))
#: Positive definite, but not diagonally dominant, so that only a factorisation shows it.
DEFINITE = SECOND.T @ SECOND + 0.1 * sp.eye_array(N)


@pytest.fixture(params=[RuntimeError("SUPERLU_MALLOC fails for buf"), MemoryError()])
def _no_room(request, monkeypatch):
    def splu(*_, **__):
        raise request.param

    monkeypatch.setattr(shifted_solve, "splu", splu)


@pytest.mark.usefixtures("_no_room")
@pytest.mark.parametrize("room_for_the_band", [True, False])
@pytest.mark.parametrize("twist", [1, 1 + 2j])
def test_it_is_inverted(twist, room_for_the_band, monkeypatch, rng):
    if not room_for_the_band:
        monkeypatch.setattr(banded, "_LARGEST", 0)
    skew, y = twist * sp.eye_array(N, k=3), twist * rng.standard_normal(N)
    A = DEFINITE + skew - skew.T.conj()
    expected = np.linalg.solve(np.eye(N) + 2 * A.toarray(), y)
    assert_allclose(LinearMonotone(A).resolvent(y, 2.0), expected, atol=1e-10)


@pytest.mark.usefixtures("_no_room")
def test_it_is_refused_if_indefinite():
    with pytest.raises(ValueError, match="not monotone"):
        LinearMonotone(DEFINITE - 0.2 * sp.eye_array(N))

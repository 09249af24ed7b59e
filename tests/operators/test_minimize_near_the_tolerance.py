"""A large minimisation stops within its tolerance, and not far below it.

Each minimiser is known, because the data were made to balance the forces there.
"""

import numpy as np
import pylops
import pyproximal as pp
import pytest
import scipy.sparse as sp
from known_minima import faults, large_minimum
from oracles import gradient, needs_numba, norm, opaque, slow_but
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from pyproximal_composite import SumCompositeProx, TotalVariation

SIDE = 48
SHAPE = (SIDE, SIDE)


class Deblurring:
    """A picture of a few grey levels, which is the minimiser for `data(weight)`."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        levels = rng.integers(2, 8)
        picture = gaussian_filter(rng.standard_normal(SHAPE), rng.uniform(2, 6))
        self.x = np.round(levels * picture.ravel() / abs(picture).max()) / (2 * levels) + 0.5
        self.weight = 10 ** rng.uniform(-4.5, -3.3)
        D = gradient(SHAPE)
        slopes = (D @ self.x).reshape(2, -1)
        lengths = norm(slopes, axis=0)
        inside = rng.uniform(-0.7, 0.7, slopes.shape)
        dual = np.where(lengths > 0, slopes / np.where(lengths > 0, lengths, 1), inside)
        width = rng.uniform(0.46, 0.495)
        along = sp.diags_array([width, 1, width], offsets=[-1, 0, 1], shape=SHAPE) / (1 + 2 * width)
        self.A = sp.csc_array(sp.kron(along, along))
        self._pull = spsolve(self.A, D.H @ dual.ravel())

    def data(self, weight):
        return self.A @ self.x + weight * self._pull

    def statement(self):
        prior, misfit = TotalVariation(SHAPE, self.weight), pp.L2(b=self.data(self.weight))
        return SumCompositeProx(prior, misfit, opaque(pylops.MatrixMult(self.A)))

    def error(self, result):
        assert (result.status, result.method) == ("converged", "primal_dual")
        return norm(result.x.ravel() - self.x) / norm(self.x - self.x.mean())


@needs_numba
@pytest.mark.parametrize("first", slow_but(range(0, 40, 8), 0))
def test_the_default_error_is_within_the_tolerance_and_not_far_below(first):
    problems = map(Deblurring, range(first, first + 8))
    errors = [problem.error(problem.statement().minimize()) for problem in problems]
    assert max(errors) <= 1e-3
    # These problems converge linearly, so their error is lower than that of most.
    assert np.median(errors) > 4.5e-5


@needs_numba
@pytest.mark.parametrize("seed", slow_but(range(10), 0))
def test_a_looser_tolerance_is_sooner_done_and_each_is_met(seed):
    problem, counts = Deblurring(seed), []
    for rtol in (0.1, 1e-3, 1e-5):
        result = problem.statement().minimize(rtol=rtol)
        assert problem.error(result) <= rtol
        counts.append(result.niter)
    assert 1.25 * counts[0] < counts[1] < counts[2] / 1.2


@needs_numba
@pytest.mark.parametrize("change", ["weight", "data", "tolerance", "start"])
@pytest.mark.parametrize("seed", slow_but(range(6), 0))
def test_a_start_near_the_answer_does_not_end_the_solve_early(seed, change):
    problem = Deblurring(seed)
    # The finest pattern is the one that the blur erases most.
    ripple = (-1.0) ** np.indices(SHAPE).sum(axis=0).ravel() * problem.x.std()
    for size in (0.003, 0.03, 0.3):
        P = problem.statement()
        if change == "start":
            assert problem.error(P.minimize(problem.x + size * ripple)) <= 1e-3
            continue
        if change == "weight":
            P.g.sigma = problem.weight * (1 + size)
        elif change == "data":
            P.f.b = problem.data(problem.weight) + size * (problem.A @ ripple)
        P.minimize(rtol=size if change == "tolerance" else None)
        P.g.sigma, P.f.b = problem.weight, problem.data(problem.weight)
        assert problem.error(P.minimize()) <= 1e-3


@pytest.mark.parametrize("first", slow_but(range(0, 120, 6), 0))
def test_large_known_answers(first, without_kernels):
    outcomes = [
        faults(large_minimum(seed), "products", "primal_dual") for seed in range(first, first + 6)
    ]
    assert [found for _, found in outcomes] == [[]] * 6
    assert any(result.converged for result, _ in outcomes)

"""Projections onto polyhedra with the faults of real ones, with PIQP and without it."""

import numpy as np
import pyproximal as pp
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import norm

from pyproximal_composite import CompositeProx, SumCompositeProx
from pyproximal_composite._solving.methods.newton import library, method, run

needs_piqp = pytest.mark.skipif(not library.has_libraries(), reason="needs the 'fast' extra")


@pytest.fixture(autouse=True)
def without_the_shortcut(monkeypatch):
    monkeypatch.setattr(method, "has_few_rows", lambda template: False)


def polyhedron(seed, n=120, far=1e20):
    """Return ``(A, lower, upper, y, x)``, where ``x`` is the projection of ``y`` by construction.

    The rows differ in scale, repeat each other, pinch the set flat, and hold with a dual of zero.
    """
    rng = np.random.default_rng(seed)
    A = sp.csr_array((rng.random((n, n)) < 4 / n) * rng.integers(-9, 10, (n, n)) / 1.0)
    A = sp.diags_array(2.0 ** rng.integers(-10, 10, n)) @ A
    A = sp.vstack([A, A[:10] + A[10:20], -A[20:30], sp.eye_array(n)], format="csr")
    x = np.maximum(rng.integers(-8, 8, n), 0) * 2.0 ** rng.integers(0, 8, n)
    c, kind = A @ x, rng.choice(["equal", "upper", "lower", "idle"], A.shape[0])
    kind[20:30] = kind[n + 10 : n + 20] = "upper"
    lower = np.where((kind == "equal") | (kind == "lower"), c, -far)
    upper = np.where((kind == "equal") | (kind == "upper"), c, np.where(kind == "idle", c + 1, far))
    signs = np.select([kind == "lower", kind == "idle"], [-1, 0], 1)
    v = signs * rng.integers(0, 3, c.size) * 100 / np.maximum(abs(A).sum(axis=1), 1e-3)
    return A, lower, upper, x + A.T @ v, x


@needs_piqp
@pytest.mark.parametrize("far", [1e10, 1e20, np.inf])
@pytest.mark.parametrize("seed", range(6))
def test_the_projection_is_exact(seed, far):
    A, lower, upper, y, x = polyhedron(seed, far=far)
    result = CompositeProx(pp.Box(lower, upper), A).solve(y, 1.0)
    assert (result.status, result.method) == ("converged", "newton")
    assert norm(result.x - x) <= 1e-8 * norm(y - x)
    assert norm(result.x - y + A.T @ result.dual) <= 1e-8 * norm(y - x)


def test_without_piqp_most_are_solved_and_the_rest_say_so(monkeypatch):
    monkeypatch.setattr(method, "has_libraries", lambda: False)
    solved = 0
    for seed in range(6):
        A, lower, upper, y, x = polyhedron(seed)
        result = CompositeProx(pp.Box(lower, upper), A, niter=600).solve(y, 1.0)
        right = result.converged and norm(result.x - x) <= 1e-6 * norm(y - x)
        assert right or result.status in ("stalled", "max_iterations")
        solved += right
    assert solved >= 5


@needs_piqp
@pytest.mark.parametrize("form", ["array", "scaled", "warm"])
def test_other_forms_of_the_same_projection(form):
    A, lower, upper, y, x = polyhedron(0)
    scale = 2.0**-70 if form == "scaled" else 1.0
    P = CompositeProx(pp.Box(scale * lower, scale * upper), A.toarray() if form == "array" else A)
    if form == "warm":
        P.prox(-y, 1.0)
    assert_allclose(P.prox(scale * y, 1.0) / scale, x, atol=1e-6)


@needs_piqp
@pytest.mark.parametrize("g", [pp.L1(30.0), pp.Huber(2.0), pp.L2(sigma=0.5), pp.Box(lower=0.0)])
def test_piqp_takes_penalties_too(g, monkeypatch, rng):
    import piqp

    A, lower, upper, y, _ = polyhedron(1, n=40)
    tau, f = rng.uniform(0.5, 2, 40), pp.Box(lower, upper)
    solved, solve = [], piqp.SparseSolver.solve
    monkeypatch.setattr(piqp.SparseSolver, "solve", lambda s: solved.append(solve(s)) or solved[-1])
    result = SumCompositeProx(g, f, A).solve(y, tau)
    assert solved[-1] == piqp.PIQP_SOLVED
    c, v, free = A @ result.x, result.dual, y - tau * (A.T @ result.dual)
    entries = [g.prox(free[k : k + 1], float(tau[k]))[0] for k in range(40)]
    if isinstance(g, pp.Huber):
        entries = free - tau * np.clip(result.x / 2, -1, 1)
    assert result.converged
    assert_allclose(result.x, entries, atol=1e-7)
    assert_allclose(np.clip(c + v, lower, upper), c, atol=1e-7)


@needs_piqp
def test_a_wrong_answer_from_piqp_is_not_believed(monkeypatch):
    def wrong(program, scale, tolerance):
        point = library.solve_by_piqp(program, scale, tolerance)
        return point._replace(d=0 * point.d, p=0 * point.p)

    monkeypatch.setattr(run, "solve_by_piqp", wrong)
    monkeypatch.setattr(
        run, "guesses", lambda program, point: iter([np.sign(program.high + 0.0).astype(int)])
    )
    A, lower, upper, y, x = polyhedron(2, n=40)
    result = CompositeProx(pp.Box(lower, upper), A, niter=600).solve(y, 1.0)
    assert not result.converged or norm(result.x - x) <= 1e-6 * norm(y - x)


def test_a_bound_that_was_left_out_as_too_far_is_still_respected():
    # The wedge's tip lies 1e10 away, beyond the bound on x[0].
    A = np.array([[0, -1], [-1e-10, 1], [1, 0]])
    result = CompositeProx(pp.Box(upper=np.array([0, -1, 5e9])), A, niter=600).solve(
        np.zeros(2), 1.0
    )
    assert result.status in ("stalled", "max_iterations", "infeasible")


@needs_piqp
@pytest.mark.parametrize("seed", range(4))
def test_a_row_that_contradicts_some_others_empties_the_set(seed):
    A, lower, upper, y, _ = polyhedron(seed)
    rows = np.flatnonzero(upper < 1e20)[::9]
    A = sp.vstack([A, sp.csr_array(A[rows].sum(axis=0)[None])], format="csr")
    f = pp.Box(np.append(lower, upper[rows].sum() + 10), np.append(upper, np.inf))
    assert CompositeProx(f, A).solve(y, 1.0).status == "infeasible"

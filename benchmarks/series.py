"""The cases on series and matrices. Each takes the factor by which to grow its size."""

import warnings
from functools import partial
from typing import Any

import cvxpy as cp
import daqp
import numpy as np
import piqp
import prox_tv
import pylops
import pyproximal as pp
import scipy.sparse as sp
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from pyproximal_composite import (
    CompositeProx,
    MonotoneOperator,
    SumCompositeProx,
    TotalVariation,
    TrendFilter,
)
from tutorials.road_network import town

from .measure import Timed
from .peers import Case, Ladder, distance_to
from .problems import wave

_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)


def _exact(title: str, build: Any, y: np.ndarray, peers: list[Ladder]) -> Case:
    """The reference is the first peer's answer if that is exact, and else our own, made tight."""

    def ours(**options: Any) -> np.ndarray:
        return build(**options).prox(y, 1.0)

    reference = peers[0].run(None) if peers[0].settings == (None,) else ours(rtol=1e-5)
    return Case(title, ours, distance_to(reference, y), peers)


def _in_a_loop(title: str, build: Any, inputs: np.ndarray, name: str, theirs: Any) -> Case:
    kept = build()

    def ours(**options: Any) -> list[np.ndarray]:
        P = build(**options) if options else kept
        return [P.prox(y, 1.0) for y in inputs]

    peer = Ladder(name, lambda _: [theirs(y) for y in inputs])
    return Case(title, ours, distance_to(np.array(peer.run(None)), inputs), [peer])


def _by_cvxpy(solver: str, problem: cp.Problem, x: cp.Variable, unit: float = 1.0) -> Ladder:
    names = (
        ("eps_abs", "eps_rel") if solver == "OSQP" else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    )

    def run(tolerance: float) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(
                solver=solver.upper(), warm_start=False, **dict.fromkeys(names, tolerance)
            )
        answer = (unit * x.value).view(Timed)
        answer.seconds = problem.solver_stats.solve_time
        return answer

    return Ladder(solver, run, _TOLERANCES)


def lasso(y: np.ndarray, C: Any, weight: float, solver: str) -> Ladder:
    x = cp.Variable(y.size)
    return _by_cvxpy(
        solver, cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - y @ x + weight * cp.norm1(C @ x))), x
    )


def _tight_piqp(tolerance: float) -> piqp.SparseSolver:
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = tolerance
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
    return solver


def _lasso_by_piqp(y: np.ndarray, C: Any, weight: float) -> list[Ladder]:
    """PIQP is fastest on the dual, in which ``x = y - C'v`` is either eliminated or kept."""
    (m, n), limit = C.shape, np.full(C.shape[0], weight)

    def eliminated(tolerance: float) -> np.ndarray:
        solver = _tight_piqp(tolerance)
        solver.setup(sp.csc_matrix(C @ C.T), -(C @ y), x_l=-limit, x_u=limit)
        solver.solve()
        return y - C.T @ solver.result.x

    def kept(tolerance: float) -> np.ndarray:
        solver, most = _tight_piqp(tolerance), np.append(np.full(n, np.inf), limit)
        cost = sp.diags((np.arange(n + m) < n) * 1.0, format="csc")
        tie = sp.csc_matrix(sp.hstack([sp.eye(n), C.T]))
        solver.setup(cost, np.zeros(n + m), tie, y, x_l=-most, x_u=most)
        solver.solve()
        return solver.result.x[:n].copy()

    return [
        Ladder(f"PIQP on the dual, x {run.__name__}", run, _TOLERANCES)
        for run in (eliminated, kept)
    ]


def _line(title: str, y: np.ndarray, weight: float) -> Case:
    peers = [
        Ladder(f"prox_tv, {k}", lambda _, k=k: prox_tv.tv1_1d(y, weight, method=k))
        for k in ("condat", "hybridtautstring", "dp")
    ]
    return _exact(title, partial(TotalVariation, y.size, weight), y, peers)


def steps(factor: int) -> Case:
    rng = np.random.default_rng(0)
    y = np.repeat(rng.standard_normal(300 * factor), 1000)
    return _line("1-D TV, 300,000 noisy steps", y + 0.3 * rng.standard_normal(y.size), 1.0)


def short_calls(factor: int) -> Case:
    inputs = np.random.default_rng(0).standard_normal((200, 100 * factor))
    build = partial(CompositeProx, pp.L1(), pylops.FirstDerivative(100 * factor, kind="forward"))
    return _in_a_loop(
        "1-D TV, 200 calls of 100 samples", build, inputs, "prox_tv", partial(prox_tv.tv1_1d, w=1.0)
    )


def isotonic(factor: int) -> Case:
    y = np.linspace(0, 3, 10**5 * factor) + np.random.default_rng(0).standard_normal(10**5 * factor)
    build = partial(
        CompositeProx, pp.Box(lower=0.0), pylops.FirstDerivative(y.size, kind="forward")
    )
    return _exact(
        "Isotonic regression, 100,000 samples",
        build,
        y,
        [Ladder("SciPy", lambda _: isotonic_regression(y).x)],
    )


def trend(factor: int) -> Case:
    y = wave(10**4 * factor)
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(y.size - 2, y.size))
    return _exact(
        "Trend filtering, 10,000 samples",
        partial(TrendFilter, y.size, 50.0),
        y,
        [*_lasso_by_piqp(y, sp.csr_array(D), 50.0), lasso(y, D, 50.0, "Clarabel")],
    )


def graph(factor: int) -> Case:
    rng = np.random.default_rng(0)
    points = rng.random((1000 * factor, 2))
    edges = KDTree(points).query_pairs((2.5 / len(points)) ** 0.5, output_type="ndarray")
    starts = np.arange(0, edges.size + 1, 2)
    C = sp.csr_array(
        (np.tile([1.0, -1], len(edges)), edges.ravel(), starts), (len(edges), len(points))
    )
    y = (points[:, 0] > 0.5) + 0.3 * rng.standard_normal(len(points))
    peers = _lasso_by_piqp(y, C, 0.3) + [lasso(y, C, 0.3, k) for k in ("Clarabel", "OSQP")]
    return _exact("TV on a graph, 1000 nodes", partial(CompositeProx, pp.L1(0.3), C), y, peers)


def by_piqp(A: Any, lower: Any, upper: Any, y: np.ndarray, tolerance: float = 1e-8) -> np.ndarray:
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    equal = lower == upper
    unequal = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    E, G, solver = sp.csc_matrix(A[equal]), sp.csc_matrix(A[unequal]), _tight_piqp(tolerance)
    solver.setup(
        sp.eye(y.size, format="csc"), -y, E, lower[equal], G, lower[unequal], upper[unequal]
    )
    solver.solve()
    return solver.result.x.copy()


def polyhedron(factor: int) -> Case:
    rng, n = np.random.default_rng(0), 500 * factor
    # Each row joins four unknowns from a stretch of 60, as the stages of a plan do.
    columns = (np.arange(n)[:, None] + rng.integers(0, 60, (n, 4))).ravel() % n
    A = sp.csr_array((rng.standard_normal(4 * n), (np.arange(n).repeat(4), columns)))
    upper, y = A @ rng.random(n), 3 * rng.standard_normal(n)
    lower = np.where(rng.random(n) < 0.3, upper, -np.inf)
    peers = [Ladder("PIQP", partial(by_piqp, A, lower, upper, y), _TOLERANCES)]
    return _exact(
        "A sparse polyhedron, 500 x 500", partial(CompositeProx, pp.Box(lower, upper), A), y, peers
    )


def _few_rows(rows: int, columns: int, factor: int) -> Case:
    rng, title = np.random.default_rng(0), f"{rows} x {columns} dense constraints, 100 nearby calls"
    A = rng.standard_normal((round(rows * factor**0.5), round(columns * factor**0.5)))
    b, identity = rng.random(len(A)), np.eye(A.shape[1])
    inputs = 3 * rng.standard_normal(A.shape[1]) + 0.1 * rng.standard_normal((100, A.shape[1]))
    model = daqp.Model()
    model.setup(identity, -inputs[0], A, b, np.full(b.size, -1e30))

    def theirs(y: np.ndarray) -> np.ndarray:
        model.update(f=-y)
        return model.solve()[0]

    return _in_a_loop(
        title,
        partial(CompositeProx, pp.Box(upper=b), A),
        inputs,
        "DAQP, with a kept workspace",
        theirs,
    )


few_rows, very_few_rows = partial(_few_rows, 40, 100), partial(_few_rows, 3, 10)


def traffic(factor: int) -> Case:
    """Here the error is the relative gap."""
    *_, free, capacity, demands, counts, C = town() if factor == 1 else town(9, 8, 5112)
    starts = np.cumsum(counts) - counts

    def times(v: np.ndarray) -> np.ndarray:
        return free * (1 + 0.15 * (np.maximum(v, 0) / capacity) ** 4)

    def gap(flows: np.ndarray) -> float:
        costs = C.T @ times(C @ flows)
        return abs(1 - demands @ np.minimum.reduceat(costs, starts) / (costs @ flows))

    def resolvent(a: np.ndarray, tau: float) -> np.ndarray:
        rest, k = a - tau * free, 0.15 * tau * free / capacity**4
        v = np.minimum(rest, (abs(rest) / k) ** 0.25)
        for _ in range(7):
            v -= (v + tau * times(v) - a) / (1 + 4 * k * np.maximum(v, 0) ** 3)
        return v

    def ours(**options: Any) -> np.ndarray:
        trips = pp.VStack(list(map(pp.Simplex, counts, demands)), nn=counts)
        P, flows = (
            SumCompositeProx(trips, MonotoneOperator(resolvent), C, **options),
            np.repeat(demands / counts, counts),
        )
        while gap(flows) > 1e-6:
            flows = P.prox(flows, 3e4)
        return flows

    x, trip = cp.Variable(C.shape[1], nonneg=True), np.repeat(np.arange(counts.size), counts)
    sums = sp.csr_array((np.ones(trip.size), (trip, np.arange(trip.size))))
    cost = free @ (C @ x) + (3e-5 * free * capacity) @ cp.multiply(C @ x, 1e3 / capacity) ** 5
    peer = _by_cvxpy("Clarabel", cp.Problem(cp.Minimize(cost), [sums @ x == demands / 1e3]), x, 1e3)
    peer.settings = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
    return Case("Traffic equilibrium, 528 trips", ours, gap, [peer])

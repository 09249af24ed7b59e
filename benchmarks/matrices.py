"""Explicit matrices against CVXPY: one cold solve, then a sequence of nearby inputs."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp
from scipy.optimize import isotonic_regression, nnls
from scipy.spatial import KDTree

from pyproximal_composite import CompositeProx

from .measure import Entry, Race, clock, fastest, peer
from .problems import checked_reference
from .report import Report

_TARGET = 1e-6
_PATIENCE = 4.0
Solver = Callable[[np.ndarray], np.ndarray]


@dataclass
class Case:
    """``weight * |Ax|_1`` if there is a weight, else ``Ax <= 0``."""

    name: str
    A: Any
    y: np.ndarray
    weight: float | None = None

    @property
    def f(self) -> Any:
        return pp.L1(self.weight) if self.weight else pp.Box(upper=0.0)

    def reference(self, y: np.ndarray) -> np.ndarray:
        if self.weight:
            return checked_reference(self.f, pylops.MatrixMult(self.A), y, _TARGET)
        if sp.issparse(self.A):
            return isotonic_regression(y).x
        return y - self.A.T @ nnls(self.A.T, y, maxiter=10**6)[0]

    def ours(self, **options: Any) -> Solver:
        P = CompositeProx(self.f, self.A, **options)
        return lambda y: P.solve(y, 1.0).x

    def cvxpy(self, solver: str, tolerance: float | None) -> Solver:
        import cvxpy as cp

        x, data = cp.Variable(self.y.size), cp.Parameter(self.y.size)
        # The square is expanded, so that only the linear term changes between calls.
        objective = cp.sum_squares(x) / 2 - data @ x
        if self.weight:
            problem = cp.Problem(cp.Minimize(objective + self.weight * cp.norm1(self.A @ x)))
        else:
            problem = cp.Problem(cp.Minimize(objective), [self.A @ x <= 0])
        names = (
            ("eps_abs", "eps_rel")
            if solver == "OSQP"
            else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        )
        options = {
            "time_limit": _PATIENCE,
            **(dict.fromkeys(names, tolerance) if tolerance else {}),
        }

        def solve(y: np.ndarray) -> np.ndarray:
            data.value = y
            try:
                problem.solve(solver=solver, warm_start=True, **options)
            except cp.SolverError:
                return np.zeros_like(y)
            return np.zeros_like(y) if x.value is None else x.value

        return solve


def _cases(scale: int) -> Iterator[Case]:
    rng, side = np.random.default_rng(0), scale**0.5

    def conditioned(rows: int, columns: int) -> np.ndarray:
        rows, columns = int(rows * side), int(columns * side)
        rank = min(rows, columns)
        left, right = (np.linalg.qr(rng.standard_normal((k, rank)))[0] for k in (rows, columns))
        return left * np.geomspace(1, 1e-6, rank) @ right.T

    A = conditioned(300, 200)
    A = np.vstack([A, A[:20] + A[20:40]])
    yield Case(
        "Generalised lasso, condition 1e6, dependent rows", A, rng.standard_normal(A.shape[1]), 10.0
    )
    A = conditioned(150, 250)
    yield Case("Polyhedron, condition 1e6", A, rng.standard_normal(A.shape[1]))
    points = rng.random((1000 * scale, 2))
    edges = KDTree(points).query_pairs((2.5 / len(points)) ** 0.5, output_type="ndarray")
    starts = np.arange(0, edges.size + 1, 2)
    A = sp.csr_array(
        (np.tile([1.0, -1], len(edges)), edges.ravel(), starts), (len(edges), len(points))
    )
    yield Case("Graph TV", A, (points[:, 0] > 0.5) + 0.3 * rng.standard_normal(len(points)), 0.3)
    n = 1000 * scale
    A = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n), format="csr")
    yield Case("Isotonic regression", A, np.linspace(0, 3, n) + rng.standard_normal(n))


def _sequence(
    name: str, setting: Any, solve: Solver, first: np.ndarray, races: list[Race]
) -> Entry:
    """The mean time and the worst error of the calls after the first."""
    solve(first)
    seconds, errors = [], []
    for race in races:
        x, taken = clock(lambda race=race: solve(race.y))
        seconds.append(taken)
        errors.append(race.error(x))
        if sum(seconds) > _PATIENCE:
            break
    return Entry(name, statistics.mean(seconds), max(errors), setting, max(errors) <= _TARGET)


def _compare(case: Case, report: Report, goals: bool) -> None:
    rng, y = np.random.default_rng(1), case.y
    race = Race(y, case.reference(y))
    inputs = y + 0.01 * y.std() * np.cumsum(rng.standard_normal((10, y.size)), axis=0)
    races = [Race(nearby, case.reference(nearby)) for nearby in inputs]
    ladders = {
        "CompositeProx": [{}, {"rtol": 1e-5}],
        "OSQP": [1e-4, 1e-6, 1e-8],
        "CLARABEL": [1e-6, 1e-8, 1e-10, 1e-12],
    }
    cold, warm = [], []
    for name, ladder in ladders.items():

        def build(setting: Any, name: str = name) -> Solver:
            return case.ours(**setting) if name == "CompositeProx" else case.cvxpy(name, setting)

        cold.append(race.by_settings(name, lambda s: build(s)(y), _TARGET, ladder, _PATIENCE))
        for setting in ladder[ladder.index(cold[-1].setting) :]:
            entry = _sequence(name, setting or "no options", build(setting), y, races)
            if entry.reached or entry.seconds > _PATIENCE / 4:
                break
        warm.append(entry)
        cold[-1].setting = cold[-1].setting or "no options"
    title = "{}, {} x {}, error 1e-06".format(case.name, *case.A.shape)
    if goals:
        report.goal(
            f"{title}: times faster than CVXPY, cold",
            fastest(cold[1:]).seconds / cold[0].seconds,
            least=1,
        )
        report.goal(
            f"{title}: times faster than CVXPY, nearby inputs",
            fastest(warm[1:]).seconds / warm[0].seconds,
            least=5,
        )
        cold.append(race.once("CVXPY with OSQP", lambda: case.cvxpy("OSQP", None)(y)))
        cold.append(
            race.by_settings(
                "the paper's iteration",
                lambda n: case.ours(method="km", rtol=0, niter=n)(y),
                _TARGET,
                [1000, 10_000],
            )
        )
    report.race(f"{title}, cold", cold)
    report.race(f"{title}, each of ten inputs 1% apart", warm)


def run(report: Report) -> None:
    if peer("cvxpy") is None:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for scale in [1] + [10] * report.large:
            for case in _cases(scale):
                _compare(case, report, goals=scale == 1)

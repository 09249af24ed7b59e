"""One-dimensional problems: total variation against prox_tv, trend filtering against Clarabel."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp

from pyproximal_composite import CompositeProx, SumCompositeProx

from .measure import Entry, Race, clock, peer
from .report import Report, duration


def _tv_cases(prox_tv: Any, n: int) -> list[tuple[str, np.ndarray, Any, Any]]:
    rng = np.random.default_rng(0)
    steps = np.repeat(rng.standard_normal(n // 1000), 1000) + 0.3 * rng.standard_normal(n)
    noise, wave = rng.standard_normal(n), np.sin(np.linspace(0, 20, n))
    weights, rows = rng.uniform(0.5, 1.5, n), steps.reshape(1000, -1)
    D = pylops.FirstDerivative(n, kind="forward")

    def plain(y: np.ndarray, w: float) -> tuple[Any, Any, Any]:
        return y, lambda: CompositeProx(pp.L1(w), D).prox(y, 1.0), lambda: prox_tv.tv1_1d(y, w)

    along = pylops.FirstDerivative(rows.shape, kind="forward")
    return [
        ("noisy steps, weight 1", *plain(steps, 1.0)),
        ("noise, weight 0.1", *plain(noise, 0.1)),
        ("noise, weight 100", *plain(noise, 100.0)),
        ("a smooth wave, weight 100", *plain(wave, 100.0)),
        (
            "a weight per edge",
            steps,
            lambda: CompositeProx(pp.L1(weights), D).prox(steps, 1.0),
            lambda: prox_tv.tv1w_1d(steps, weights[:-1]),
        ),
        (
            "along the rows of an array",
            rows,
            lambda: CompositeProx(pp.L1(), along).prox(rows, 1.0),
            lambda: np.array([prox_tv.tv1_1d(row, 1.0) for row in rows]),
        ),
        (
            "fused lasso",
            steps,
            lambda: SumCompositeProx(pp.L1(0.2), pp.L1(), D).prox(steps, 1.0),
            lambda: pp.L1(0.2).prox(prox_tv.tv1_1d(steps, 1.0), 1.0),
        ),
        (
            "with bounds",
            steps,
            lambda: SumCompositeProx(pp.Box(0, 1), pp.L1(), D).prox(steps, 1.0),
            lambda: np.clip(prox_tv.tv1_1d(steps, 1.0), 0, 1),
        ),
    ]


def total_variation(report: Report) -> None:
    prox_tv = peer("prox_tv")
    if prox_tv is None:
        return
    cases = _tv_cases(prox_tv, 10**6) + (_tv_cases(prox_tv, 10**7)[:1] if report.large else [])
    for name, y, ours, theirs in cases:
        # Both are exact, so each is the other's reference.
        race, title = Race(y, theirs()), f"1-D TV, {y.size:.0e} samples, {name}"
        ours()
        entries = [race.once("CompositeProx", ours), race.once("prox_tv", theirs)]
        if y.size == 10**6:
            report.goal(
                f"{title}: times as fast as prox_tv",
                entries[1].seconds / entries[0].seconds,
                least=0.7,
            )
        report.race(title, entries)


def short_calls(report: Report) -> None:
    """Time a kept operator on short signals, as a prox inside a loop is called."""
    prox_tv = peer("prox_tv")
    if prox_tv is None:
        return
    for n, most in ((100, 4), (1000, 2)):
        signals = np.random.default_rng(0).standard_normal((200, n))
        for weight in (0.1, 1.0):
            P = CompositeProx(pp.L1(weight), pylops.FirstDerivative(n, kind="forward"))
            calls = partial(P.prox, tau=1.0), partial(prox_tv.tv1_1d, w=weight)
            # The two take turns, so that a busy spell of the machine slows both.
            rounds = [[clock(partial(list, map(c, signals)))[1] for c in calls] for _ in range(41)]
            ours, theirs = np.median(rounds, axis=0) / len(signals)
            title = f"1-D TV by a kept operator, {n} samples of noise, weight {weight:g}"
            report.goal(f"{title}: time over prox_tv's", ours / theirs, most=most)
            report.figure(title, f"{duration(ours)}, against {duration(theirs)}")


def _trend(n: int, order: int) -> tuple[np.ndarray, Any]:
    s = np.linspace(0, 1, n)
    y = np.sin(12 * s) + 3 * np.abs(s - 0.4) + 0.2 * np.random.default_rng(0).standard_normal(n)
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return y, sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n), format="csr")


def _trend_reference(y: np.ndarray, D: Any, weight: float) -> tuple[np.ndarray, float]:
    """The package's answer, and a bound on its error found again in extended precision."""
    result = CompositeProx(pp.L1(weight), D).solve(y, 1.0)
    x, v = (
        result.x.astype(np.longdouble),
        np.clip(result.dual, -weight, weight).astype(np.longdouble),
    )
    c = D @ x
    bound = np.sqrt(np.sum(weight * np.abs(c) - v * c)) + np.sqrt(np.sum((x - y + D.T @ v) ** 2))
    return result.x, float(bound / np.linalg.norm(y))


def _clarabel(race: Race, D: Any, weight: float) -> Entry:
    import cvxpy as cp

    x = cp.Variable(race.y.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - race.y) / 2 + weight * cp.norm1(D @ x)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="CLARABEL")
    return Entry(
        "Clarabel, its own solve time",
        problem.solver_stats.solve_time,
        race.error(x.value),
        "default",
    )


def trend_filtering(report: Report) -> None:
    has_peer = peer("cvxpy") is not None
    cases = [(10**3, 2, 1e3), (10**5, 2, 50.0), (10**5, 2, 1e4), (10**5, 3, 1e4)]
    for n, order, weight in cases + [(10**6, 2, 50.0)] * report.large:
        y, D = _trend(n, order)
        reference, bound = _trend_reference(y, D, weight)
        race = Race(y, reference)

        def solve(
            D: Any = D, y: np.ndarray = y, weight: float = weight, **options: Any
        ) -> np.ndarray:
            return CompositeProx(pp.L1(weight), D, **options).prox(y, 1.0)

        default = race.once("CompositeProx", solve)
        default.error = bound
        entries, title = (
            [default],
            f"Trend filtering, order {order}, {n:.0e} samples, weight {weight:g}",
        )
        if has_peer:
            theirs = _clarabel(race, D, weight)
            target, ladder = theirs.error, [10.0**-k for k in range(1, 6)] + [None]
            ours = (
                race.by_settings(
                    "CompositeProx at Clarabel's error",
                    lambda rtol: solve(rtol=rtol),
                    target,
                    ladder,
                    20,
                )
                if n == 10**5
                else default
            )
            entries = [ours, theirs, default] if n == 10**5 else [default, theirs]
            if n == 10**5:
                report.goal(
                    f"{title}: times faster than Clarabel", theirs.seconds / ours.seconds, least=10
                )
        if n == 10**3:
            entries.append(
                race.by_settings(
                    "the paper's iteration",
                    lambda k: solve(method="km", rtol=0, niter=k),
                    1e-5,
                    [1000, 50_000],
                )
            )
        report.race(title, entries)
    for order in (2, 3):
        costs = []
        for n in (10**3, 10**4, 10**5, 10**6):
            y, D = _trend(n, order)
            result, seconds = clock(lambda D=D, y=y: CompositeProx(pp.L1(1e4), D).solve(y, 1.0))
            outcome = "" if result.converged else ", missed"
            costs.append(f"{duration(seconds)} ({result.niter} steps{outcome})")
        report.figure(
            f"Trend filtering, order {order}, weight 1e4, at 1e3, 1e4, 1e5 and 1e6 samples",
            ", ".join(costs),
        )

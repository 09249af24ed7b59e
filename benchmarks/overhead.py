"""Costs per iteration and per call."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import pyproximal as pp

from pyproximal_composite import CompositeProx, LureSystem

from .images import LARGE
from .measure import Race, clock, peer
from .problems import photograph
from .report import Report, duration


def ratio(action: Callable[[], Any], baseline: Callable[[], Any], rounds: int) -> float:
    """The median of alternating timings, which cancels the drift of the machine."""
    action(), baseline()
    return statistics.median(clock(action)[1] / clock(baseline)[1] for _ in range(rounds))


def budget(f: Any, C: Any, y: np.ndarray, niter: int, **options: Any) -> Callable[[], Any]:
    P = CompositeProx(f, C, rtol=0, niter=niter, warm=False, **options)
    return lambda: P.prox(y, 1.0)


def kernel_variants(report: Report) -> None:
    for size in [512] + [LARGE] * report.large:
        y = photograph(size=size)
        G, weights = pylops.Gradient(y.shape, kind="forward"), 0.05 + 0.1 * np.abs(y.ravel())
        # So few iterations keep every variant in the same precision.
        for name, f, plain in [
            ("Huber-TV", 0.1 * pp.Huber(0.001), pp.L1(0.1)),
            ("A weight per pixel", pp.L21(2, weights), pp.L21(2, 0.1)),
        ]:
            cost = ratio(budget(f, G, y, 96), budget(plain, G, y, 96), 21 if size == 512 else 3)
            report.goal(f"{name}, {size}²: cost of an iteration over plain TV's", cost, most=1.5)


class _UsersOwn(pp.ProxOperator):
    def __init__(self, f: Any) -> None:
        super().__init__()
        self.prox = f.prox


def general_path(report: Report) -> None:
    for size, niter, rounds in [(512, 100, 5)] + [(LARGE, 30, 1)] * report.large:
        y, f = photograph(size=size).ravel(), pp.L21(2, 0.1)
        G = pylops.Gradient((size, size), kind="forward")
        hidden = pylops.FunctionOperator(G.matvec, G.rmatvec, *G.shape)

        def products(f: Any = f, G: Any = G, y: np.ndarray = y, niter: int = niter) -> None:
            for _ in range(niter):
                G.rmatvec(f.prox(G.matvec(y), 1.0))

        for name, action in [
            ("`Gradient` and `L21`", budget(f, G, y, niter, method="accelerated")),
            ("a user's own C and f", budget(_UsersOwn(f), hidden, y, niter)),
        ]:
            title = f"General path, {size}², {name}: iteration over matvec + rmatvec + prox"
            cost = ratio(action, products, rounds)
            if size == 512:
                report.goal(title, cost, most=1.2)
            else:
                report.figure(title, f"{cost:.2f}")


def tight_frames(report: Report) -> None:
    if peer("pywt") is None:
        return
    for size in [512] + [2048] * report.large:
        y, f = photograph(size=size).ravel(), pp.L1(0.1)
        W = pylops.signalprocessing.DWT2D((size, size), wavelet="db4", level=3)
        theirs, P = pp.Orthogonal(f, W), CompositeProx(f, W, warm=False)
        race = Race(y, theirs.prox(y, 1.0))
        P.prox(y, 1.0)
        entries = [
            race.once("CompositeProx", lambda P=P, y=y: P.prox(y, 1.0)),
            race.once("pyproximal.Orthogonal", lambda theirs=theirs, y=y: theirs.prox(y, 1.0)),
        ]
        report.goal(f"Orthogonal wavelets, {size}²: iterations", P.result.niter, most=2)
        report.race(f"Orthogonal wavelets, {size}²", entries)


_FIRST_CALL = """
import time, numpy as np, pylops, pyproximal
from pyproximal_composite import CompositeProx
y = np.random.default_rng(0).random((512, 512))
P = CompositeProx(pyproximal.L21(2, 0.1), pylops.Gradient(y.shape, kind="forward"))
began = time.perf_counter()
P.prox(y, 1.0)
print(time.perf_counter() - began)
"""


def first_call(report: Report) -> None:
    with tempfile.TemporaryDirectory() as cache:
        for state in ("with compilation", "in a new process, from the cache"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=environment)
            report.figure(f"First TV call, 512², {state}", duration(float(output)))


def lure_steps(report: Report) -> None:
    rng, t = np.random.default_rng(0), np.linspace(0, 20, 10_001)
    one, three, root = (
        np.array([[0.0, 1]]),
        rng.standard_normal((3, 4)),
        rng.standard_normal((4, 4)),
    )
    P, swirl = root @ root.T + np.eye(4), root - root.T
    for name, system, x0 in [
        ("one contact", LureSystem(np.array([[0, -1], [1, 0]]), one.T, one, pp.L1(0.15)), [1, 0]),
        ("three contacts", LureSystem(swirl, three.T, three, pp.L1(0.1)), np.ones(4)),
        (
            "three contacts and a full P",
            LureSystem(
                np.linalg.solve(P, swirl), np.linalg.solve(P, three.T), three, pp.L1(0.1), P
            ),
            np.ones(4),
        ),
    ]:
        seconds = clock(lambda system=system, x0=x0: system.simulate(x0, t))[1]
        report.figure(f"Lur'e system, 10,000 steps, {name}", duration(seconds))

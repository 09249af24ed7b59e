"""Series, Lur'e steps, the first call, and the automatic choice of method."""

import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse as sp

from pyproximal_composite import CompositeProx, LureSystem, TrendFilter
from pyproximal_composite._solving.policy import NAMES

from ..measure import duration, in_turns, ratio
from ..problems import wave
from ..series import lasso
from ..table import CASES


def series() -> Iterator[str]:
    short, long = (
        partial(lambda y: TrendFilter(y.size, 50.0).prox(y, 1.0), wave(n)) for n in (10**5, 10**6)
    )
    yield f"trend filtering, time at 1e6 samples over that at 1e5: {ratio(long, short):.1f}"
    y = wave(10**5)
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(y.size - 2, y.size))
    gain = ratio(partial(lasso(y, D, 50.0, "Clarabel").run, 1e-10), short)
    yield f"trend filtering, 1e5 samples, times faster than Clarabel: {gain:.1f}"
    n, y = 20_000, wave(20_000)
    R = pylops.Roll(n, shift=1) + pylops.Roll(n, shift=-1) - 2 * pylops.Identity(n)
    matrix = sp.diags_array(
        [1.0, 1, -2, 1, 1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)
    ).tocsr()
    cost = ratio(
        *(partial(lambda C: CompositeProx(pp.L1(50.0), C).prox(y, 1.0), C) for C in (R, matrix))
    )
    yield f"a periodic difference built from Roll, time over that of its matrix: {cost:.1f}"
    A, inputs = np.split(np.random.default_rng(0).standard_normal((140, 100)), [40])
    theirs = pp.AffineSet(pylops.MatrixMult(A), A[:, 0], niter=40)
    ours = CompositeProx(pp.Box(A[:, 0], A[:, 0]), A)
    cost = ratio(*(partial(lambda P: [P.prox(y, 1.0) for y in inputs], P) for P in (ours, theirs)))
    yield f"40 x 100 equalities, time over that of PyProximal's AffineSet: {cost:.2f}"


def lure_steps() -> Iterator[str]:
    t, x, tank = 1e-6 * np.arange(5000), np.array([10.0, 0]), np.array([[0, 1e6], [-100, 0]])
    B, C = np.array([[0, 0, -1e6, 1e6], [0, 0, 0, 0]]), np.array([[0, 0], [0, 0], [-1, 0], [1, 0]])
    D = [[1e-3, 1e-3, -1, 0], [1e-3, 1e-3, 0, -1], [1, 0, 0, 0], [0, 1, 0, 0]]
    for name, system in {
        "a diode bridge": LureSystem(tank, B, C, pp.Box(lower=0.0), D=D),
        "dry friction": LureSystem(tank, C[3:].T, C[3:], pp.L1(3e3)),
    }.items():
        cost = ratio(partial(system.simulate, x, t), lambda: [x + 1e-6 * (tank @ x) for _ in t])
        yield f"{name}, time of a step over that of one NumPy step: {cost:.1f}"


def _too_slow(*_: object) -> None:
    raise TimeoutError


def choice() -> Iterator[str]:
    """A forced method counts if it is as accurate as ``auto``, within a factor of 3."""
    signal.signal(signal.SIGALRM, _too_slow)
    warnings.simplefilter("ignore")
    for name, build in CASES.items():
        case, times = build(1), {}
        error = 3 * max(case.error(case.ours()), 1e-6)
        for method in NAMES:
            run = partial(case.ours, method=method)
            with suppress(ValueError, TimeoutError):
                try:
                    signal.setitimer(signal.ITIMER_REAL, 0.3 + 2 * times.get("auto", 30), 0.1)
                    accurate = case.error(run()) <= error
                finally:
                    signal.setitimer(signal.ITIMER_REAL, 0)
                times[method] = in_turns([run], 0.2).min() if accurate else np.inf
        best = min(list(times)[1:], key=times.get, default="auto")
        yield f"{name}, time of auto over that of {best}: {times['auto'] / times[best]:.2f}"


_FIRST_CALL = """
import time, numpy as np
from pyproximal_composite import TotalVariation
y, began = np.random.default_rng(0).random((512, 512)), time.perf_counter()
TotalVariation(y.shape, 0.1).prox(y, 1.0)
print(time.perf_counter() - began)
"""


def first_call() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "PYPROXIMAL_COMPOSITE_CACHE": cache}
        for state in ("with compilation", "in a new process, from the cache"):
            output = subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=environment)
            yield f"TV, 512², {state}: {duration(float(output))}"

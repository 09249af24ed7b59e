"""What it costs to write a problem in the user's way, beside the way that suits the solver."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pyproximal as pp
from skimage.data import astronaut

from pyproximal_composite import (
    CompositeProx,
    TotalGeneralizedVariation,
    TotalVariation,
    TrendFilter,
)

from ..local_problems import by_functions, forms
from ..many_terms import FORMS
from ..measure import clock, duration, in_turns, ratio
from ..problems import photograph

_FIRST_CALL = """
import sys, time, numpy as np, pylops, pyproximal as pp, pyproximal_composite as pc
y, size = np.random.default_rng(0).random((64, 64)), int(sys.argv[1])
h = np.random.default_rng(1).standard_normal((size, size)) / max(size, 1)
C = size and pylops.signalprocessing.Convolve2D(y.shape, h, (size // 2, size // 2))
began = time.perf_counter()
(pc.CompositeProx(pp.L1(0.1), C) if size else pc.TotalVariation(y.shape, 0.1)).prox(y, 1.0)
print(time.perf_counter() - began)
"""


def _first_call(f: Any, C: Any, y: np.ndarray, **options: Any) -> np.ndarray:
    return CompositeProx(f, C, **options).prox(y, 1.0)


def local() -> Iterator[str]:
    y = photograph("camera", 256, 0.1).ravel()
    yield "| Form | First call | Later calls | First call at weight 3 |"
    for name, (written, function, known) in forms((256, 256)).items():
        pair = written(), known()
        kept = [CompositeProx(function(0.1), C, warm=False) for C in pair]
        light, heavy = ([partial(_first_call, function(w), C, y) for C in pair] for w in (0.1, 3.0))
        ratios = ratio(*light), ratio(*(partial(P.prox, y, 1.0) for P in kept)), ratio(*heavy, 0)
        yield f"| {name} | {' | '.join(f'{r:.1f}' for r in ratios)} |"
    dense = np.random.default_rng(0).standard_normal((1500, 1024)) / 32
    solve = partial(
        _first_call, pp.L1(0.1), by_functions(dense.dot, dense.T.dot, 1500, 1024), y[:1024]
    )
    probing = ratio(solve, partial(solve, method="accelerated"), 3)
    yield f"a dense operator, with and without probing: {probing:.2f}"
    for size in (0, 5, 7, 9):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"PYPROXIMAL_COMPOSITE_CACHE": cache}
            command = [sys.executable, "-c", _FIRST_CALL, str(size)]
            seconds = float(subprocess.check_output(command, env=environment))
        yield f"{f'{size} x {size} filter' if size else 'TV'}, empty cache: {duration(seconds)}"


def many_terms() -> Iterator[str]:
    for name, build in FORMS.items():
        *builders, y = build()
        first = [lambda make=make, y=y: make().prox(y, 1.0) for make in builders]
        kept = [make() for make in builders]
        later = [lambda P=P, y=y: (P.reset(), P.prox(y, 1.0)) for P in kept]
        listed, batched = np.median(in_turns(first), axis=0)
        yield f"{name}: {duration(listed)}, {listed / batched:.1f} times; later {ratio(*later):.1f}"


def cube() -> Iterator[str]:
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.integers(3, 12, 100)).astype(float)
    phases = 6 * rng.random((64, 64))
    y = np.sin(t[:, None, None] / 60 + phases) + 0.1 * rng.standard_normal((100, 64, 64))
    y = np.ma.masked_array(y, rng.random(y.shape) < 0.3)
    bends = np.diff(np.diff(np.eye(100), axis=0) / np.diff(t)[:, None], axis=0)
    for sigma in (0.3, 5.0, 100.0):
        theirs = []
        for series in y[:, 0, :20].T:
            x = cp.Variable(100)
            misfit = cp.sum_squares((x - series.data)[~series.mask]) / 2
            problem = cp.Problem(cp.Minimize(misfit + sigma * cp.norm1(bends @ x)))
            problem.solve(cp.CLARABEL)
            theirs.append(problem.solver_stats.solve_time)

        def solve(sigma: float = sigma) -> np.ndarray:
            return TrendFilter(t, sigma, dims=y.shape, axis=0).prox(y, 1.0)

        ours = in_turns([solve], 0, 2).min() / phases.size
        yield f"weight {sigma}: {duration(ours)} each, {ours / np.median(theirs):.2f} of Clarabel"


def colour_tgv() -> Iterator[str]:
    y = (astronaut() / 255 + 0.05 * np.random.default_rng(0).standard_normal((512, 512, 3))).astype(
        "f"
    )
    for w in (0.02, 0.08, 0.3, 1.0):

        def tgv(w: float = w) -> np.ndarray:
            return TotalGeneralizedVariation(y.shape, w, 2 * w, channel_axis=-1).prox(y, 1.0)

        def tv(w: float = w) -> np.ndarray:
            return TotalVariation(y.shape, w, channel_axis=-1).prox(y, 1.0)

        tracemalloc.start()
        tgv()
        memory = tracemalloc.get_traced_memory()[1] / y.nbytes
        tracemalloc.stop()
        seconds, plain = clock(tgv)[1], in_turns([tv], 0).min()
        yield f"weight {w}: {duration(seconds)}, {seconds / plain:.0f} x TV, {memory:.0f} pictures"

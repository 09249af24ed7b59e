"""`minimize` on whole problems, beside a tuned `PrimalDual` and beside Clarabel."""

import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
from pyproximal.optimization.primaldual import PrimalDual

from pyproximal_composite import (
    CompositeProx,
    Poisson,
    Quantile,
    SumCompositeProx,
    TotalVariation,
    TrendFilter,
)

from ..measure import clock, duration, in_turns
from ..peers import Entry, Tuned
from ..whole_problems import PROBLEMS, Reconstruction, noise_ball

#: The peer is not asked for a smaller error, since the reference is not much better.
_FLOOR = 3e-5
#: The reference runs this many times as long as the default call.
_LONGER = 6
#: The shares of the dual step that the peer may give to the gradient.
_SHARES = (0.5, 0.15)
#: A blur, a picture, the noise, and the radius of the ball over the norm of that noise.
_NOISE_BALLS = (
    ("Gaussian", "camera", 0.01, 1.0),
    ("Gaussian", "camera", 0.01, 0.97),
    ("narrow", "astronaut", 0.02, 1.0),
    ("wide", "coins", 0.03, 1.0),
    ("motion", "astronaut", 0.01, 1.0),
    ("box", "camera", 0.005, 1.0),
    ("box", "chelsea", 0.05, 1.02),
    ("Gaussian", "coffee", 0.002, 1.1),
)


class _Free(pp.ProxOperator):
    def __call__(self, x: np.ndarray) -> float:
        return 0.0

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x


class _Stack(_Free):
    """`pyproximal.VStack`, but with each part's own `proxdual`, and for complex values too."""

    def __init__(self, misfit: Any, rows: int, weight: float) -> None:
        super().__init__()
        self.misfit, self.rows, self.weight = misfit, rows, weight

    def proxdual(self, v: np.ndarray, mu: float) -> np.ndarray:
        pairs = v[self.rows :].reshape(2, -1)
        lengths = np.sqrt((pairs * pairs.conj()).real.sum(axis=0))
        pairs = pairs / np.maximum(lengths / self.weight, 1)
        return np.concatenate([self.misfit.proxdual(v[: self.rows], mu), pairs.ravel()])


def _norm(A: Any) -> float:
    x = np.random.default_rng(0).standard_normal(A.shape[1])
    for _ in range(40):
        x = A.rmatvec(A.matvec(x / np.linalg.norm(x)))
    return float(np.linalg.norm(x)) ** 0.5


def _peer(problem: Reconstruction, weight: float, share: float, first: float) -> Tuned:
    A = problem.A
    side = round(A.shape[1] ** 0.5)
    norm = _norm(A)
    gain = norm * (share / (1 - share) / 8) ** 0.5
    G = pylops.Gradient((side, side), 1 / gain, kind="forward", dtype=A.dtype)
    K = pylops.VStack([A, G])
    g = _Free() if problem.lower is None else pp.Box(problem.lower)
    f = _Stack(problem.misfit, A.shape[0], weight / gain)
    start = np.zeros(A.shape[1], A.dtype)

    def run(tau: float, niter: int, callback: Any) -> np.ndarray:
        mu = 0.98 * (1 - share) / (tau * norm**2)
        return PrimalDual(g, f, K, start, tau, mu, niter=niter, callback=callback)

    return Tuned("PrimalDual", run, first)


def _statement(problem: Reconstruction, weight: float, **options: Any) -> SumCompositeProx:
    side = round(problem.A.shape[1] ** 0.5)
    prior = TotalVariation((side, side), weight, lower=problem.lower)
    return SumCompositeProx(prior, problem.misfit, problem.A, **options)


def _race(title: str, problem: Reconstruction, weight: float) -> tuple[float, str]:
    def error(x: np.ndarray) -> float:
        return float(np.linalg.norm(x.ravel() - reference) / np.linalg.norm(reference))

    def ours() -> Any:
        return _statement(problem, weight).minimize()

    result = ours()
    seconds = clock(ours)[1]
    # A tighter tolerance may stop at the very same iterate, so the reference has a fixed budget.
    budget = _LONGER * result.niter
    reference = _statement(problem, weight, rtol=0, niter=budget).minimize().x.ravel()
    target = max(error(result.x), _FLOOR)
    # The search begins at about the step that theory suggests, and walks for as long as it gains.
    first = 0.02 * np.std(reference) / weight
    best: Entry | None = None
    for share in _SHARES:
        patience = best.curve[-1][0] if best else 6 * seconds
        entry = _peer(problem, weight, share, first).tune(error, target, patience)
        best = entry if best is None or entry.rank < best.rank else best
        first = best.setting[0]
    assert best is not None
    times = in_turns([ours, best.run], budget=0, least=2)
    ratio = float(np.median(times[:, 1] / times[:, 0]))
    cells = (
        title,
        f"{'' if best.reached else 'over '}{ratio:.1f}",
        duration(np.median(times[:, 0])),
        f"{result.niter}, {best.setting[1]}",
        f"{error(result.x):.0e}" + ("" if result.converged else f" ({result.status})"),
    )
    return ratio, f"| {' | '.join(cells)} |"


def _cases(side: int, names: tuple[str, ...]) -> Iterator[tuple[str, Reconstruction, float]]:
    for name in names:
        problem = PROBLEMS[name](side)
        heavy = problem._replace(misfit=problem.heavy_misfit or problem.misfit)
        cases = zip(("light", "heavy"), (problem, heavy), problem.weights, strict=True)
        for label, case, weight in cases:
            yield f"{name.replace('_', ' ')}, {label}", case, weight


def _count(title: str, problem: Reconstruction, weight: float) -> str:
    """Describe the default call. Its error is relative to what the tolerance is relative to."""
    _statement(problem, weight, rtol=0, niter=8).minimize()
    began = time.process_time()
    result = _statement(problem, weight).minimize()
    seconds = time.process_time() - began
    reference = _statement(problem, weight, rtol=0, niter=_LONGER * result.niter).minimize().x
    error = np.linalg.norm(result.x - reference) / np.linalg.norm(reference - reference.mean())
    return (
        f"{title}: {result.niter} iterations, {duration(seconds)}, error {error:.0e}, "
        f"{result.status}"
    )


def counts(side: int = 128, names: tuple[str, ...] = tuple(PROBLEMS)) -> Iterator[str]:
    for case in _cases(side, names):
        yield _count(*case)


def noise_balls(side: int = 128) -> Iterator[str]:
    for case in _NOISE_BALLS:
        title = "{} blur of {}, noise {}, radius {}".format(*case)
        yield _count(title, noise_ball(side, *case), 1.0)


def pictures(side: int = 128, names: tuple[str, ...] = tuple(PROBLEMS)) -> Iterator[str]:
    yield "| Problem | Times faster | Our time | Iterations: ours, the peer's | Our error |"
    ratios = []
    for case in _cases(side, names):
        ratio, line = _race(*case)
        ratios.append(ratio)
        yield line
    yield f"median {np.median(ratios):.1f}, from {min(ratios):.1f} to {max(ratios):.1f}"


def large() -> Iterator[str]:
    problem = PROBLEMS["motion_blur"](512)
    yield _race("motion blur, light, 512²", problem, problem.weights[0])[1]
    tracemalloc.start()
    _statement(problem, problem.weights[0]).minimize()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield f"its peak memory is {peak / (8 * sum(problem.A.shape)):.1f} times x and the data"


def _series_problems(n: int) -> Iterator[tuple[str, Any, cp.Problem]]:
    rng = np.random.default_rng(0)
    s = np.linspace(0, 1, n)
    clean = 5 * (np.sin(6 * s) + 2 * s + 1.5)
    y = clean + rng.standard_t(3, n)
    counts = rng.poisson(clean)
    seen = counts > 0
    x = cp.Variable(n)
    constant = counts[seen] @ (np.log(counts[seen]) - 1)
    losses = {
        "L1": (pp.L1(g=y), cp.norm1(x - y)),
        "Huber": (pp.Huber(1.0).precomposition(1.0, -y), cp.sum(cp.huber(x - y)) / 2),
        "quantile": (Quantile(y, 0.1), cp.sum(cp.maximum(0.1 * (y - x), 0.9 * (x - y)))),
        "Poisson": (Poisson(counts), cp.sum(x) - counts[seen] @ cp.log(x[seen]) + constant),
    }
    weight = min(n / 20, 500)
    slope = pylops.FirstDerivative(n, kind="forward")
    bends = weight * cp.norm1(cp.diff(x, 2))
    tube = pp.Box(clean - 0.5, clean + 0.1)
    priors = {
        "trend": (partial(TrendFilter, n, weight), bends, []),
        "monotone": (partial(CompositeProx, pp.Box(0.0), slope), 0, [cp.diff(x) >= 0]),
        "tube": (
            lambda: SumCompositeProx(tube, TrendFilter(n, weight)),
            bends,
            [x >= tube.lower, x <= tube.upper],
        ),
    }
    for loss, (f, value) in losses.items():
        for prior, (make, penalty, constraints) in priors.items():
            problem = cp.Problem(
                cp.Minimize(value + penalty), constraints + [x >= 0] * (loss == "Poisson")
            )
            yield (
                f"{loss}, {prior}",
                lambda f=f, make=make: SumCompositeProx(make(), f).minimize(),
                problem,
            )


def series(sizes: tuple[int, ...] = (1000, 10_000, 100_000)) -> Iterator[str]:
    for n in sizes:
        for title, ours, problem in _series_problems(n):
            ratios = []
            for _ in range(3 if n < 5000 else 1):
                try:
                    least = problem.solve(cp.CLARABEL)
                    theirs = problem.solver_stats.solve_time
                except cp.SolverError:
                    least = theirs = np.nan
                result, seconds = clock(ours)
                ratios.append(seconds / theirs)
            problem.variables()[0].value = result.x
            excess = problem.objective.value / least - 1
            yield (
                f"{n}, {title}: {np.median(ratios):.1f} times Clarabel, {duration(seconds)}, "
                f"objective {excess:+.0e}, {result.status}"
            )

"""`minimize` on series under four losses and three priors, beside Clarabel."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp

from pyproximal_composite import CompositeProx, Poisson, Quantile, SumCompositeProx, TrendFilter

from ..measure import clock, duration


def _problems(n: int) -> Iterator[tuple[str, Any, cp.Problem]]:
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


def run(sizes: tuple[int, ...] = (1000, 10_000, 100_000)) -> Iterator[str]:
    for n in sizes:
        for title, ours, problem in _problems(n):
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
            # Clarabel's monotone fit is slightly infeasible, and can undercut the least value.
            excess = problem.objective.value / least - 1
            yield (
                f"{n}, {title}: {np.median(ratios):.1f} times Clarabel, {duration(seconds)}, "
                f"objective {excess:+.0e}, {result.status}"
            )

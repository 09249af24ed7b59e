"""Projections onto real polyhedra, against PIQP."""

from functools import partial
from typing import Any

import numpy as np
import pyproximal as pp
import scipy.sparse as sp
from scipy.io import loadmat

from pyproximal_composite import CompositeProx, Result

from .measure import clock, median_time, peer
from .report import Report


def _by_piqp(piqp: Any, A: Any, lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> np.ndarray:
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    equal = lower == upper
    unequal = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    E, G = sp.csc_matrix(A[equal]), sp.csc_matrix(A[unequal])
    solver = piqp.SparseSolver()
    solver.setup(
        sp.eye(y.size, format="csc"), -y, E, lower[equal], G, lower[unequal], upper[unequal]
    )
    solver.solve()
    return solver.result.x.copy()


def _ours(A: Any, lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> Result:
    return CompositeProx(pp.Box(lower, upper), A).solve(y, 1.0)


def run(report: Report) -> None:
    """Project a standard normal point onto each set. Both times include building the solver."""
    piqp = peer("piqp")
    if piqp is None or report.sets is None:
        print("skipping the polyhedra: they need PIQP and --sets")
        return
    ratios, times, solved = [], [], 0
    for path in sorted(report.sets.glob("*.mat")):
        data = loadmat(path)
        A, lower, upper = (
            sp.csr_array(data["A"], dtype=float),
            *(data[k].ravel() * 1.0 for k in "lu"),
        )
        y = np.random.default_rng(0).standard_normal(A.shape[1])
        ours, theirs = (
            partial(_ours, A, lower, upper, y),
            partial(_by_piqp, piqp, A, lower, upper, y),
        )
        (result, first), x = clock(ours), theirs()
        solved += result.converged and np.linalg.norm(result.x - x) <= 1e-4 * np.linalg.norm(y - x)
        times.append(median_time(ours, first, 0.3))
        ratios.append(times[-1] / median_time(theirs, budget=0.3))
    title = f"{len(times)} Maros-Meszaros polyhedra"
    report.goal(f"{title}: converged, and within 1e-4 of PIQP", solved, least=len(times))
    report.goal(f"{title}: median time over PIQP's", float(np.median(ratios)), most=3)
    report.goal(f"{title}: longest time, in seconds", max(times), most=15)
    report.figure(
        f"{title}: time over PIQP's, least and most", f"{min(ratios):.1f}, {max(ratios):.1f}"
    )

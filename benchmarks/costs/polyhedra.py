"""Projections onto real polyhedra, against PIQP."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyproximal as pp
import scipy.sparse as sp
from scipy.io import loadmat

from pyproximal_composite import CompositeProx, Result

from ..measure import ratio
from ..series import by_piqp


def _ours(A: Any, lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> Result:
    return CompositeProx(pp.Box(lower, upper), A).solve(y, 1.0)


def run(folder: Path | None) -> Iterator[str]:
    """Project a standard normal point onto each set. Both times include building the solver."""
    if folder is None:
        raise SystemExit("the polyhedra need --sets")
    ratios, solved = [], 0
    for data in map(loadmat, sorted(folder.glob("*.mat"))):
        A, y = (
            sp.csr_array(data["A"], dtype=float),
            np.random.default_rng(0).standard_normal(data["A"].shape[1]),
        )
        ours, theirs = (
            partial(f, A, data["l"].ravel() * 1.0, data["u"].ravel() * 1.0, y)
            for f in (_ours, by_piqp)
        )
        result, x = ours(), theirs()
        solved += result.converged and np.linalg.norm(result.x - x) <= 1e-4 * np.linalg.norm(y - x)
        ratios.append(ratio(ours, theirs, 0.2))
    yield f"{solved} of {len(ratios)} converged, within 1e-4 of PIQP"
    yield "time over PIQP's: least {:.1f}, median {:.1f}, most {:.1f}".format(
        *np.quantile(ratios, [0, 0.5, 1])
    )

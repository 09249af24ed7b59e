"""`minimize` on least squares, beside a formula, a factor, or SciPy's `nnls`."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..measure import duration, in_turns
from ..whole.counting import Counter
from ..whole.least_squares import Fit, gravity, relaxation, tikhonov, unmixing
from ..whole.race import chosen
from ..whole.reference import Reference


def _products(fit: Fit) -> str:
    counter = Counter(fit.A)
    result = fit.statement(counter.operator).minimize()
    error = Reference(fit.direct()).error(result.x)
    return f"{counter.products} products by {result.method}, error {error:.1e}, {result.status}"


def _times(fit: Fit) -> str:
    def ours():
        return fit.statement(fit.A).minimize()

    result, exact = ours(), fit.direct()
    times = in_turns([ours, fit.direct], budget=1.0, least=1)
    excess = ""
    if fit.objective:
        excess = f"objective {fit.objective(result.x) / fit.objective(exact) - 1:+.0e}, "
    return (
        f"{np.median(times[:, 0] / times[:, 1]):.2f} times the peer's time, "
        f"{duration(np.median(times[:, 0]))}, {result.niter} by {result.method}, "
        f"error {Reference(exact).error(result.x):.1e}, {excess}{result.status}"
    )


_ROWS = {
    f"periodic blur, {penalty} {weight:.0e}": (_products, partial(tikhonov, penalty, weight))
    for penalty in ("ridge", "gradient")
    for weight in (1.0, 1e-2, 1e-4, 1e-8, 1e-12)
} | {
    "gravity": (_times, gravity),
    "unmixing": (_times, partial(unmixing, None)),
    "unmixing, sums by Simplex": (_times, partial(unmixing, "Simplex")),
    "unmixing, sums by Box": (_times, partial(unmixing, "Box")),
    "Laplace transforms": (_times, partial(relaxation, 0.0)),
    "Laplace transforms, small ridge": (_times, partial(relaxation, 1e-2)),
}


def run(words: Sequence[str] = ()) -> Iterator[str]:
    for title, (describe, build) in chosen(_ROWS, words):
        yield f"{title}: {describe(build())}"

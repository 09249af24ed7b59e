"""`minimize` on small problems beside CVXPY with Clarabel, and with wild values or a ridge."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp

from pyproximal_composite import CompositeProx, SumCompositeProx, TotalVariation, TrendFilter

from ..measure import clock, duration, in_turns
from ..problems import photograph

#: Each makes our operator, and CVXPY's objective and constraints for a variable.
Pair = tuple[Callable[[], Any], Callable[[cp.Variable], list[Any]]]


def _regressions(A: np.ndarray, d: np.ndarray) -> dict[str, Pair]:
    m, n = A.shape
    radius = 0.15 * m**0.5
    misfit = pp.L2(b=d)

    def squares(x: cp.Variable) -> cp.Expression:
        return cp.sum_squares(A @ x - d) / 2

    def groups(x: cp.Variable) -> cp.Expression:
        return cp.sum(cp.norm(cp.reshape(x, (2, n // 2), order="C"), axis=0))

    pairs: dict[str, Pair] = {
        "a norm": (lambda: CompositeProx(pp.Euclidean(), A, b=-d), lambda x: [cp.norm(A @ x - d)]),
        "lasso": (
            lambda: SumCompositeProx(pp.L1(), misfit, A),
            lambda x: [cp.norm1(x) + squares(x)],
        ),
        "groups": (
            lambda: SumCompositeProx(pp.L21(2, 3.0), misfit, A),
            lambda x: [3 * groups(x) + squares(x)],
        ),
        "noise ball": (
            lambda: SumCompositeProx(pp.L1(), pp.EuclideanBall(d, radius), A),
            lambda x: [cp.norm1(x), cp.norm(A @ x - d) <= radius],
        ),
        "l1 ball": (
            lambda: SumCompositeProx(pp.L1Ball(n, 1.0), misfit, A),
            lambda x: [squares(x), cp.norm1(x) <= 1],
        ),
        "minimax": (
            lambda: CompositeProx(pp.L1Ball(m, 1.0).H, A, b=-d),
            lambda x: [cp.norm_inf(A @ x - d)],
        ),
        "ridge in a ball": (
            lambda: SumCompositeProx(pp.L2(), pp.EuclideanBall(d, radius), A),
            lambda x: [cp.sum_squares(x) / 2, cp.norm(A @ x - d) <= radius],
        ),
    }
    if not np.iscomplexobj(A):
        pairs["simplex"] = (
            lambda: SumCompositeProx(pp.Simplex(n, 1.0), misfit, A),
            lambda x: [squares(x), x >= 0, cp.sum(x) == 1],
        )
        pairs["least deviations"] = (
            lambda: CompositeProx(pp.L1(g=d), A),
            lambda x: [cp.norm1(A @ x - d)],
        )
    return pairs


def _problems() -> Iterator[tuple[str, cp.Variable, Pair]]:
    rng = np.random.default_rng(0)
    for m, n, dtype in [(50, 6, float), (50, 6, complex), (200, 50, float), (600, 200, float)]:
        A = rng.standard_normal((m, n * (1 + (dtype is complex)))).view(dtype)
        d = A @ (rng.standard_normal(n) * (rng.random(n) < 0.5)) + 0.1 * rng.standard_normal(m)
        for name, pair in _regressions(A, d).items():
            x = cp.Variable(n, complex=dtype is complex)
            yield f"{name}, {m} x {n}, {dtype.__name__}", x, pair
    series = np.sin(np.linspace(0, 9, 1000)) + 0.1 * rng.standard_normal(1000)
    ball = pp.EuclideanBall(series, 3.3)
    yield (
        "trend in a ball, 1000",
        cp.Variable(1000),
        (
            lambda: SumCompositeProx(TrendFilter(1000), ball),
            lambda x: [cp.norm1(cp.diff(x, 2)), cp.norm(x - series) <= 3.3],
        ),
    )
    for side in (8, 16, 32):
        y = photograph("camera", 128, 0.1)[:side, :side].ravel()
        D = pylops.Gradient((side, side), kind="forward").tosparse()
        yield (
            f"TV and L1, {side}²",
            cp.Variable(y.size),
            (
                lambda y=y, side=side: SumCompositeProx(
                    TotalVariation((side, side), 0.8), pp.L1(g=y)
                ),
                lambda x, y=y, D=D: [
                    0.8 * cp.sum(cp.norm(cp.reshape(D @ x, (2, y.size), order="C"), axis=0))
                    + cp.norm1(x - y)
                ],
            ),
        )


def run() -> Iterator[str]:
    """Both times include stating the problem."""
    ratios = []
    for title, x, (make, terms) in _problems():

        def theirs(x: cp.Variable = x, terms: Any = terms) -> cp.Problem:
            objective, *constraints = terms(x)
            problem = cp.Problem(cp.Minimize(objective), constraints)
            problem.solve(cp.CLARABEL)
            return problem

        def ours(make: Any = make) -> Any:
            return make().minimize()

        result = ours()
        problem = theirs()
        least = problem.value
        x.value = result.x.ravel()
        excess = problem.objective.value / least - 1
        times = in_turns([ours, theirs], budget=0.5)
        ratios.append(np.median(times[:, 0] / times[:, 1]))
        yield (
            f"{title}: {ratios[-1]:.2f} times CVXPY, {duration(np.median(times[:, 0]))}, "
            f"{result.niter} by {result.method}, objective {excess:+.0e}, {result.status}"
        )
    yield f"median {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"


def _effort(title: str, P: Any) -> str:
    P.minimize()
    P.reset()
    result, seconds = clock(P.minimize)
    bound = "a bound" if result.error_bound else "no bound"
    return f"{title}: {duration(seconds)}, {result.niter} by {result.method}, {bound}"


def wild() -> Iterator[str]:
    for value in (2.0, 10.0, 65535.0, 9.97e36):
        y = photograph("camera", 128, 0.05)
        y[::9, ::7] = value
        yield _effort(f"{value:g}", SumCompositeProx(TotalVariation(y.shape, 0.8), pp.L1(g=y)))


def ridge() -> Iterator[str]:
    y = photograph("camera", 128, 0)
    blur = pylops.Smoothing2D((5, 5), y.shape)
    misfit = pp.L2(blur, blur @ y.ravel())
    for weight in (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
        P = SumCompositeProx(TotalVariation(y.shape, 2e-3), [pp.L2(sigma=weight), misfit])
        yield _effort(f"{weight:g}", P)

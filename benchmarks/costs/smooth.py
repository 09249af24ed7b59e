"""Losses that have only a value and a gradient, beside the same losses with a prox."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pyproximal as pp
from scipy.special import expit, wrightomega
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from pyproximal_composite import CompositeProx, TotalVariation

from ..measure import clock, duration, in_turns
from ..whole import scans
from ..whole.reconstructions import radon


class Transmission(pp.ProxOperator):
    def __init__(self, counts: np.ndarray, blank: np.ndarray) -> None:
        super().__init__(None, True)
        self.counts, self.blank = counts, blank

    def __call__(self, z: np.ndarray) -> float:
        return float(np.sum(self.blank * np.exp(-z) + self.counts * z))

    def grad(self, z: np.ndarray) -> np.ndarray:
        return self.counts - self.blank * np.exp(-z)


class TransmissionWithProx(Transmission):
    def prox(self, a: np.ndarray, tau: float) -> np.ndarray:
        level = np.log(tau * self.blank)
        return level - np.log(wrightomega(level + tau * self.counts - a))


class Logistic(pp.ProxOperator):
    def __init__(self, signs: np.ndarray) -> None:
        super().__init__(None, True)
        self.signs = signs

    def __call__(self, z: np.ndarray) -> float:
        return float(np.logaddexp(0, -self.signs * z).sum())

    def grad(self, z: np.ndarray) -> np.ndarray:
        return -self.signs * expit(-self.signs * z)


class LogisticWithProx(Logistic):
    def prox(self, a: np.ndarray, tau: float) -> np.ndarray:
        """Newton's method, which is monotone from the point of inflection."""
        target = self.signs * a
        margin = np.clip(0.0, target, target + tau)
        for _ in range(100):
            p = expit(-margin)
            step = (margin - target - tau * p) / (1 + tau * p * (1 - p))
            margin -= step
            if abs(step).max() < 1e-8:
                break
        return self.signs * margin


def _distance(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth - truth.mean()))


def _row(title: str, solve: Callable[[Any], Any], losses: list[Any], truth: np.ndarray) -> str:
    results = [solve(loss) for loss in losses]
    times = in_turns([lambda loss=loss: solve(loss) for loss in losses])
    own, with_prox = (
        f"{duration(seconds)}, {r.niter} iterations, {r.status}, error {_distance(r.x, truth):.1e}"
        for seconds, r in zip(np.median(times, axis=0), results, strict=True)
    )
    ratio = np.median(np.divide(*times.T))
    return f"{title}: {ratio:.2f} of the time. By gradient {own}. By prox {with_prox}"


def _transmission(folder: Path, weight: float) -> str:
    A, counts, blank = scans.raw_counts(folder)
    side = math.isqrt(A.shape[1])

    def solve(loss: Any, **options: float) -> Any:
        prior = TotalVariation((side, side), weight, lower=0)
        return (prior + CompositeProx(loss, A)).minimize(**options)

    losses = [Transmission(counts, blank), TransmissionWithProx(counts, blank)]
    truth = solve(losses[1], rtol=1e-5).x
    return _row(f"transmission CT, weight {weight}", solve, losses, truth)


def _labelled(samples: int, features: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return random features, their signs, and the coefficients that made those."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((samples, features))
    steps = np.repeat([0, 2, 0, -1, 0], features // 5) * 2 / math.sqrt(features)
    return X, np.where(rng.random(samples) < expit(X @ steps), 1.0, -1.0), steps


def _decibels_lost(prior: Any, misfit: Any, truth: np.ndarray) -> str:
    weights = prior.choose_weight(misfit).weight * 2.0 ** np.arange(-3, 4)
    errors = [_distance((w * prior + misfit).minimize().x, truth) for w in weights]
    return f"choose_weight loses {20 * math.log10(errors[3] / min(errors)):.2f} dB"


def _chosen_weights(side: int = 64) -> Iterator[str]:
    A = radon(side, np.linspace(0, np.pi, 60, endpoint=False), side, (side - 1) / 2)
    phantom = resize(shepp_logan_phantom(), (side, side))
    for depth, blank in ((2, 1e4), (5, 1e3), (6, 1e2)):
        truth = depth * phantom / (A @ phantom.ravel()).max()
        counts = np.random.default_rng(0).poisson(blank * np.exp(-A @ truth.ravel()))
        misfit = CompositeProx(Transmission(counts, blank), A)
        lost = _decibels_lost(TotalVariation(truth.shape, lower=0), misfit, truth)
        yield f"simulated CT, {blank:g} photons: {lost}"
    for shape in ((400, 100), (2000, 100), (200, 400)):
        X, signs, truth = _labelled(*shape)
        lost = _decibels_lost(TotalVariation(truth.size), CompositeProx(Logistic(signs), X), truth)
        yield f"logistic fused lasso, {shape}: {lost}"


def _logistic(samples: int, features: int) -> str:
    X, signs, _ = _labelled(samples, features)
    fused, sparse = 0.5 * math.sqrt(samples), 0.05 * math.sqrt(samples)

    def solve(loss: Any) -> Any:
        prior = TotalVariation(features, fused) + pp.L1(sparse)
        return (prior + CompositeProx(loss, X)).minimize()

    x = cp.Variable(features)
    loss = cp.sum(cp.logistic(-cp.multiply(signs, X @ x)))
    problem = cp.Problem(cp.Minimize(loss + fused * cp.tv(x) + sparse * cp.norm1(x)))
    _, seconds = clock(lambda: problem.solve(solver="CLARABEL"))
    title = f"logistic fused lasso, {samples} x {features} (CVXPY {duration(seconds)})"
    return _row(title, solve, [Logistic(signs), LogisticWithProx(signs)], x.value)


def run(folder: Path | None) -> Iterator[str]:
    for shape in ((200, 50), (1000, 200), (500, 1000), (4000, 250)):
        yield _logistic(*shape)
    yield from _chosen_weights()
    if folder is None:
        yield "transmission CT is left out, since it needs --data"
        return
    for weight in (10.0, 100.0):
        yield _transmission(folder, weight)

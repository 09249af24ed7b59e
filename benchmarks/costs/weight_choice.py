"""``choose_weight`` beside the discrepancy principle and the corner of the L-curve.

Both peers get a whole sweep of converged solves, and the discrepancy principle gets the true noise.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal as pp
from scipy.interpolate import CubicSpline

from pyproximal_composite import CompositeProx, Poisson, SumCompositeProx

from ..whole.reconstructions import KNOWN_TRUTHS

_SIDE = 96
_DRAWS = 20


class Outcome(NamedTuple):
    """The decibels that each rule loses against the best weight, and our time in solves."""

    ours: float
    discrepancy: float
    corner: float
    solves: float


def _compare(P: Any, misfit: Any, truth: np.ndarray, expected: float, span: np.ndarray) -> Outcome:
    """`expected` is the misfit of the truth. The sweep adds `span` to our weight's logarithm."""
    # The first call compiles the kernels.
    weight = P.choose_weight(misfit).weight
    began = time.process_time()
    choice = P.choose_weight(misfit)
    between = time.process_time()
    (weight * P + misfit).minimize()
    solves = (between - began) / (time.process_time() - between)

    def decibels(x: np.ndarray) -> float:
        return float(20 * np.log10(np.linalg.norm(x.ravel() - truth.ravel())))

    places = np.log(weight) + span
    answers = [(np.exp(at) * P + misfit).minimize(rtol=3e-3).x.ravel() for at in places]
    dense = np.linspace(places[0], places[-1], 500)
    errors = CubicSpline(places, list(map(decibels, answers)))(dense)
    fit, penalty = (CubicSpline(places, np.log(list(map(f, answers)))) for f in (misfit, P))
    turn = fit(dense, 1) * penalty(dense, 2) - fit(dense, 2) * penalty(dense, 1)
    curvature = turn / np.hypot(fit(dense, 1), penalty(dense, 1)) ** 3
    discrepancy = errors[np.argmin(abs(fit(dense) - np.log(expected)))]
    found = np.array([decibels(choice.result.x), discrepancy, errors[np.argmax(curvature)]])
    return Outcome(*(found - min(errors.min(), found[0])), solves)


def pictures(rows: Sequence[str]) -> Iterator[str]:
    outcomes = []
    for name, build in KNOWN_TRUTHS.items():
        if rows and not any(row in name for row in rows):
            continue
        problem = replace(build(_SIDE), weight=1.0)
        loss = {"squares": pp.L2(b=problem.data), "absolute": pp.L1(g=problem.data)}
        misfit = CompositeProx(loss.get(problem.misfit) or Poisson(problem.data), problem.A)
        expected = misfit(problem.truth.ravel())
        found = _compare(problem.prior(), misfit, problem.truth, expected, np.arange(-3, 2.6, 0.5))
        outcomes.append(found)
        yield (
            f"{name}: loses {found.ours:.2f} dB in {found.solves:.1f} solves; discrepancy "
            f"{found.discrepancy:.2f}, L-curve {found.corner:.2f}"
        )
    for title, summary in (("median", np.median), ("largest", np.max)):
        yield f"{title}: {Outcome(*summary(outcomes, axis=0).round(2).tolist())}"


def laplace() -> Iterator[str]:
    """Find two peaks of relaxation times from their decay, under positivity."""
    times = np.geomspace(1e-3, 10, 50)
    A = np.exp(-np.geomspace(5e-4, 20, 120)[:, None] / times)
    truth = sum(np.exp(-(np.log10(times / peak) ** 2) / 0.1) for peak in (0.01, 0.7))
    for order, share in [(order, share) for order in (0, 2) for share in (1e-2, 1e-3)]:
        P = SumCompositeProx(pp.Box(0.0), pp.L2(), np.diff(np.eye(times.size), order, axis=0))
        outcomes = []
        for seed in range(_DRAWS):
            noise = share * truth.sum() * np.random.default_rng(seed).standard_normal(len(A))
            misfit = pp.L2(pylops.MatrixMult(A), A @ truth + noise)
            outcomes.append(_compare(P, misfit, truth, misfit(truth), np.arange(-8, 6.1, 0.5)))
        table = np.array(outcomes)
        ratios = (
            f"{name} {np.median(own):.2f}, and within 2.5 in {np.sum(own <= 2.5)} of {_DRAWS}"
            for name, own in zip(Outcome._fields, 10 ** (table.T[:3] / 20), strict=False)
        )
        yield (
            f"differences of order {order}, noise {share:g}, median error over the best: "
            f"{'; '.join(ratios)}; {np.median(table[:, 3]):.0f} solves"
        )

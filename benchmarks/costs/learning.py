"""Gradients beside an unrolled prox, and the choice of the weight beside scikit-image's."""

import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from skimage import data
from skimage.restoration import calibrate_denoiser, denoise_tv_chambolle

from pyproximal_composite import TotalVariation, TrendFilter

from ..measure import clock, duration, in_turns
from ..problems import photograph

_SIDE = 128
_WEIGHT = 0.1
_PEAK = """
import resource, sys, torch
from benchmarks.costs import learning
prox = learning._unrolled if sys.argv[1] == "theirs" else learning._ours
learning._gradient(prox, 2 if sys.argv[1] == "theirs" else 1e-3, 32)
def resident(name):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if name in line)
open("/proc/self/clear_refs", "w").write("5")
before = resident("VmRSS")
learning._gradient(prox, eval(sys.argv[2]), learning._SIDE)
print(resident("VmHWM") - before)
"""


def _ours(y: Any, rtol: float | None) -> Any:
    return TotalVariation(tuple(y.shape), _WEIGHT, rtol=rtol).prox(y, 1.0)


def _unrolled(y: Any, count: int) -> Any:
    from deepinv.models import TVDenoiser

    return TVDenoiser(n_it_max=count, crit=0.0)(y[None, None], ths=_WEIGHT)[0, 0]


def _gradient(prox: Callable[..., Any], setting: Any, side: int) -> tuple[np.ndarray, float]:
    """Return the gradient in y of the squared error, and the backward time over the forward one."""
    import torch

    y = torch.tensor(photograph("camera", side, 0.1), dtype=torch.float32, requires_grad=True)
    clean = torch.tensor(photograph("camera", side, 0), dtype=torch.float32)
    x, forward = clock(lambda: prox(y, setting))
    backward = clock(((x - clean) ** 2).sum().backward)[1]
    return y.grad.numpy(), backward / forward


def gradients() -> Iterator[str]:
    import torch

    torch.set_num_threads(1)
    y = photograph("camera", _SIDE, 0.1).astype("f").astype(float)
    tight = TotalVariation(y.shape, _WEIGHT, rtol=0, niter=30_000, method="primal_dual", warm=False)
    w = 2 * (tight.prox(y, 1.0) - photograph("camera", _SIDE, 0))
    reference = (tight.prox(y + 2e-5 * w, 1.0) - tight.prox(y - 2e-5 * w, 1.0)) / 4e-5

    def error(prox: Callable[..., Any], setting: Any) -> float:
        found = _gradient(prox, setting, _SIDE)[0]
        return float(np.linalg.norm(found - reference) / np.linalg.norm(reference))

    for rtol in (None, 1e-3):
        target = error(_ours, rtol)
        count = 50
        while not (reached := error(_unrolled, count)) <= target and count < 3000:
            count = int(1.3 * count)
        actions = [partial(_gradient, *pair, _SIDE) for pair in ((_ours, rtol), (_unrolled, count))]
        ours, theirs = np.median(in_turns(actions), axis=0)
        share = np.median([_gradient(_ours, rtol, _SIDE)[1] for _ in range(9)])
        peaks = [
            int(subprocess.check_output([sys.executable, "-c", _PEAK, *given])) / 1024
            for given in (("ours", str(rtol)), ("theirs", str(count)))
        ]
        yield (
            f"rtol {rtol}: error {target:.1%} in {duration(ours)}, backward {share:.1f}x, "
            f"{peaks[0]:.0f} MB; deepinv {reached:.1%} after {count} steps, {theirs / ours:.0f} "
            f"times as long, {peaks[1]:.0f} MB"
        )


def _losses(
    P: Any, y: Any, clean: np.ndarray, answers: list[np.ndarray], near: float
) -> np.ndarray:
    """Return the decibels that each answer loses against the best weight."""

    def decibels(x: np.ndarray) -> float:
        return float(10 * np.log10(np.mean((x - clean) ** 2)))

    coarse = min(
        np.log(near) + np.linspace(-3, 3, 13), key=lambda u: decibels(P.prox(y, np.exp(u)))
    )
    bounds = coarse - 0.5, coarse + 0.5
    best = minimize_scalar(
        lambda u: decibels(P.prox(y, np.exp(u))), bounds=bounds, options={"xatol": 0.02}
    )
    return np.array(list(map(decibels, answers))) - best.fun


def weights() -> Iterator[str]:
    rng = np.random.default_rng(0)
    rows = []
    for name in (
        "camera",
        "coins",
        "moon",
        "brick",
        "grass",
        "text",
        "astronaut",
        "coffee",
        "chelsea",
    ):
        clean = getattr(data, name)()[-300:, :300] / 255
        channel = -1 if clean.ndim == 3 else None
        for noise in (0.02, 0.05, 0.1, 0.2):
            y = clean + noise * rng.standard_normal(clean.shape)
            P = TotalVariation(y.shape, channel_axis=channel, warm=False)
            P.prox(y, noise)
            taus, seconds = zip(
                *(clock(partial(P.choose_tau, y, s)) for s in (noise, None)), strict=True
            )
            plain = clock(partial(P.prox, y, taus[0]))[1]
            answers = [P.prox(y, tau) for tau in taus]
            theirs = np.nan
            if channel is None:
                grid = {"weight": np.geomspace(0.003, 0.5, 12)}
                calibrate = partial(
                    calibrate_denoiser, y, denoise_tv_chambolle, grid, extra_output=True
                )
                (_, (tried, errors)), theirs = clock(calibrate)
                answers.append(P.prox(y, tried[np.argmin(errors)]["weight"]))
            losses = np.append(_losses(P, y, clean, answers, taus[0]), np.nan)[:3]
            rows.append([*losses, *np.divide([*seconds, theirs], plain)])
    titles = "noise given", "noise estimated", "calibrate_denoiser, grey only"
    for k, title in enumerate(titles):
        loss, solves = np.array(rows)[:, k], np.array(rows)[:, 3 + k]
        yield (
            f"photographs, {title}: loses {np.nanmedian(loss):.2f} dB, "
            f"at most {np.nanmax(loss):.2f}; {np.nanmedian(solves):.0f} solves"
        )


def series_weights() -> Iterator[str]:
    rng = np.random.default_rng(0)
    rows = []
    for count in (300, 1000, 3000):
        for order, noise in [(order, noise) for order in (1, 2, 2, 3) for noise in (0.05, 0.3)]:
            t = np.sort(rng.uniform(0, 100, count))
            knots = np.linspace(0, 100, 9), rng.standard_normal(9)
            clean = [knots[1][np.digitize(t, knots[0])], np.interp(t, *knots), np.sin(t**2 / 500)][
                order - 1
            ]
            y = np.ma.masked_array(
                clean + noise * rng.standard_normal(count), rng.random(count) < 0.2
            )
            P = TrendFilter(t, order=order, warm=False)
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                P.prox(y, 1.0)
                taus, seconds = zip(
                    *(clock(partial(P.choose_tau, y, s)) for s in (noise, None)), strict=True
                )
            plain = clock(partial(P.prox, y, taus[0]))[1]
            losses = _losses(P, y, clean, [P.prox(y, tau) for tau in taus], taus[0])
            rows.append([*losses, *np.divide(seconds, plain)])
    for k, title in enumerate(("noise given", "noise estimated")):
        loss, solves = np.array(rows)[:, k], np.array(rows)[:, 2 + k]
        yield (
            f"series, {title}: loses {np.median(loss):.2f} dB, at most {loss.max():.2f}; "
            f"{np.median(solves):.0f} solves"
        )

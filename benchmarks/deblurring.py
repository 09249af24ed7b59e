"""FISTA deblurring with default options, against inner budgets and tuned primal-dual steps."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import pyproximal as pp
from pyproximal.optimization.primal import ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from scipy import fft

from pyproximal_composite import CompositeProx

from .measure import Entry, fastest
from .problems import photograph
from .report import Report

_TARGET = 1e-4
_WINDOW = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
_KERNEL = np.outer(_WINDOW, _WINDOW) / _WINDOW.sum() ** 2


def _periodic_blur(shape: tuple[int, ...]) -> Any:
    spectrum = fft.rfft2(np.roll(np.pad(_KERNEL, (0, shape[0] - 9)), (-4, -4), (0, 1))).real

    def blur(x: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectrum * fft.rfft2(x.reshape(shape)), shape).ravel()

    return pylops.FunctionOperator(blur, blur, shape[0] * shape[1])


class _Reached(Exception):
    pass


class Deblurring:
    """Here the error is the relative excess of the objective."""

    def __init__(self, size: int, weight: float, periodic: bool) -> None:
        clean = photograph(size=size, noise=0)
        self.shape, self.weight = clean.shape, weight
        convolution = pylops.signalprocessing.Convolve2D(self.shape, _KERNEL, offset=(4, 4))
        self.blur = _periodic_blur(self.shape) if periodic else convolution
        noise = 0.01 * np.random.default_rng(0).standard_normal(clean.size)
        self.data = self.blur.matvec(clean.ravel()) + noise
        self.f, self.G = pp.L21(2, weight), pylops.Gradient(self.shape, kind="forward")
        self.optimum = 0.0
        near_exact = CompositeProx(self.f, self.G, rtol=0, niter=max(30, int(15_000 * weight)))
        self.exact = self.history(self.fista(near_exact), 300 if weight < 0.005 else 120)[1]
        self.optimum = self.exact.min()

    def fista(self, prox: Any) -> Callable[..., Any]:
        fit = pp.L2(self.blur, self.data)
        return lambda **more: ProximalGradient(
            fit, prox, self.data, tau=1.0, acceleration="fista", **more
        )

    def primal_dual(self, tau: float, balance: float) -> Callable[..., Any]:
        K = pylops.VStack([self.blur, balance * self.G])
        parts = [pp.L2(b=self.data), pp.L21(2, self.weight / balance)]
        g, mu = (
            pp.VStack(parts, nn=[self.data.size, self.G.shape[0]]),
            0.99 / (tau * (1 + 8 * balance**2)),
        )
        return lambda **more: PrimalDual(pp.Quadratic(), g, K, self.data, tau, mu, **more)

    def history(
        self, solver: Callable[..., Any], steps: int, stop_at: float = 0.0, patience: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solver's own time and the objective after each step."""
        times, costs, resumed = [0.0], [], time.perf_counter()

        def record(x: np.ndarray) -> None:
            nonlocal resumed
            times.append(times[-1] + time.perf_counter() - resumed)
            costs.append(
                np.sum((self.blur.matvec(x) - self.data) ** 2) / 2 + self.f(self.G.matvec(x))
            )
            if costs[-1] <= self.optimum * (1 + stop_at) * (stop_at > 0) or times[-1] > patience:
                raise _Reached
            resumed = time.perf_counter()

        with contextlib.suppress(_Reached):
            solver(niter=steps, callback=record)
        return np.array(times[1:]), np.array(costs)

    def entry(
        self,
        name: str,
        setting: Any,
        solver: Callable[..., Any],
        steps: int,
        patience: float = np.inf,
    ) -> Entry:
        times, costs = self.history(solver, steps, _TARGET, patience)
        excess = costs / self.optimum - 1
        tries = list(zip(times, excess, strict=True))
        return Entry(
            name,
            times[-1],
            excess[-1],
            setting,
            excess[-1] <= _TARGET,
            tries[:: len(tries) // 12 + 1],
        )

    def steps_to(self, costs: np.ndarray, excess: float) -> int:
        return int(np.flatnonzero(costs <= self.optimum * (1 + excess))[0]) + 1

    def ours(self) -> Entry:
        runs = [
            self.entry(
                "CompositeProx", "no options", self.fista(CompositeProx(self.f, self.G)), 300
            )
            for _ in range(3)
        ]
        return sorted(runs, key=lambda entry: entry.seconds)[1]

    def pyproximal_tv(self, budgets: list[int]) -> list[Entry]:
        """Growing inner budgets up to the first that gets there; larger ones only cost more."""
        entries, steps = [], int(1.4 * self.steps_to(self.exact, _TARGET))
        for inner in budgets:
            tv = pp.TV(self.shape, self.weight, niter=inner, rtol=0)
            entries.append(self.entry("pyproximal.TV", f"{inner} inner", self.fista(tv), steps))
            if entries[-1].reached:
                break
        return entries

    def tuned_primal_dual(self) -> Entry:
        entries: list[Entry] = []
        # A wider search on a smaller picture put the best steps among these.
        for factor, balance in [(1, 1), (2, 0.5), (0.5, 1)]:
            steps = (factor * 0.03 / self.weight**0.77, balance)
            patience = fastest(entries).seconds if entries else 12.0
            setting = "tau {:.2g}, gradient scaled by {:.2g}".format(*steps)
            entries.append(
                self.entry("PrimalDual", setting, self.primal_dual(*steps), 10_000, patience)
            )
        return fastest(entries)


def run(report: Report) -> None:
    cases = [
        (256, 0.001, False, [16, 20, 25]),
        (256, 0.001, True, [16, 20, 25]),
        (256, 0.01, False, [90, 110, 135]),
        (256, 0.05, False, [400, 560]),
    ]
    for size, weight, periodic, budgets in cases + [(810, 0.001, True, [20, 25])] * report.large:
        problem = Deblurring(size, weight, periodic)
        blur = "periodic blur by FFT" if periodic else "`Convolve2D`"
        title = f"FISTA deblurring, {size}², {blur}, weight {weight}, objective within 1e-04"
        ours, theirs = problem.ours(), problem.pyproximal_tv(budgets)
        if size == 256:
            report.goal(
                f"{title}: times faster than `pyproximal.TV`",
                fastest(theirs).seconds / ours.seconds,
                least=10,
            )
        if size == 256 and not periodic:
            needed = problem.steps_to(problem.exact, 1e-5)
            costs = problem.history(
                problem.fista(CompositeProx(problem.f, problem.G)), 3 * needed, 1e-5
            )[1]
            what = f"FISTA deblurring, weight {weight}: steps to 1e-05 over a near-exact prox's"
            report.goal(what, problem.steps_to(costs, 1e-5) / needed, most=1.5)
            theirs.append(problem.tuned_primal_dual())
        report.race(title, [ours, *theirs])

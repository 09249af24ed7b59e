"""Total variation of photographs against PyProximal, scikit-image and prox_tv."""

from typing import Any

import numpy as np
import pylops
import pyproximal as pp

from pyproximal_composite import CompositeProx

from .measure import Entry, Race, fastest, peer
from .problems import checked_reference, photograph, volume
from .report import Report

#: The side of a square with ten times the pixels of 512 x 512.
LARGE = 1620


class Denoising(Race):
    def __init__(self, f: Any, y: np.ndarray, accuracy: float) -> None:
        self.f, self.C = f, pylops.Gradient(y.shape, kind="forward")
        super().__init__(y, checked_reference(f, self.C, y, accuracy))

    def solve(self, **options: Any) -> np.ndarray:
        return CompositeProx(self.f, self.C, **options).prox(self.y, 1.0)

    def ours(self, target: float, guess: int) -> Entry:
        return self.by_iterations(
            "CompositeProx", lambda n: self.solve(rtol=0, niter=n), target, guess
        )

    def paper(self, target: float) -> Entry:
        def run(n: int) -> np.ndarray:
            return self.solve(rtol=0, niter=n, method="km")

        return self.by_settings("the paper's iteration", run, target, [100, 400, 1000], patience=3)

    def pyproximal_tv(self, target: float, guess: int) -> Entry:
        def run(n: int) -> np.ndarray:
            return pp.TV(self.y.shape, self.f.sigma, niter=n, rtol=0).prox(self.y.ravel(), 1.0)

        return self.by_iterations("pyproximal.TV", run, target, guess)

    def chambolle(self, target: float, guess: int) -> Entry:
        from skimage.restoration import denoise_tv_chambolle

        def run(n: int) -> np.ndarray:
            return denoise_tv_chambolle(self.y, self.f.sigma, eps=0, max_num_iter=n)

        return self.by_iterations("scikit-image", run, target, guess, slope=1.0)

    def defaults(self) -> list[Entry]:
        from skimage.restoration import denoise_tv_chambolle

        y, weight = self.y, self.f.sigma
        return [
            self.once("CompositeProx", self.solve),
            self.once("pyproximal.TV", lambda: pp.TV(y.shape, weight).prox(y.ravel(), 1.0)),
            self.once("scikit-image", lambda: denoise_tv_chambolle(y, weight)),
        ]


def isotropic(report: Report) -> None:
    # Starting guesses only save tries; the search corrects them.
    guesses = {
        "camera": {1e-3: (52, 75, 700), 1e-4: (152, 220, 6300)},
        "astronaut": {1e-3: (48, 68, 594), 1e-4: (136, 196, 4818)},
    }
    cases = [("camera", 512, (1e-3, 1e-4)), ("astronaut", 512, (1e-3, 1e-4))]
    for name, size, targets in cases + [("camera", LARGE, (1e-3,))] * report.large:
        problem = Denoising(pp.L21(2, 0.1), photograph(name, size), min(targets) / 2)
        for target in targets:
            ours, theirs, chambolle = entries = [
                contender(target, guess)
                for contender, guess in zip(
                    (problem.ours, problem.pyproximal_tv, problem.chambolle),
                    guesses[name][target],
                    strict=True,
                )
            ]
            title = f"Isotropic TV, {name} {size}², weight 0.1, error {target:.0e}"
            if size == 512:
                report.goal(
                    f"{title}: times faster than `pyproximal.TV`",
                    theirs.seconds / ours.seconds,
                    least=50,
                )
                report.goal(
                    f"{title}: times faster than scikit-image",
                    chambolle.seconds / ours.seconds,
                    least=150,
                )
            if (name, size, target) == ("camera", 512, 1e-3):
                entries = [*entries, problem.paper(target), *problem.defaults()]
            report.race(title, entries)


def heavy(report: Report) -> None:
    for size in [512] + [LARGE] * report.large:
        problem = Denoising(pp.L21(2, 0.5), photograph(size=size), 5e-4 if size == LARGE else 2e-4)
        ours, theirs = problem.ours(1e-3, 112), problem.pyproximal_tv(1e-3, 530)
        title = f"Isotropic TV, camera {size}², weight 0.5, error 1e-03"
        if size == 512:
            report.goal(
                f"{title}: times faster than `pyproximal.TV`",
                theirs.seconds / ours.seconds,
                least=80,
            )
        report.race(title, [ours, theirs, *(problem.defaults() if size == 512 else [])])


def anisotropic(report: Report) -> None:
    prox_tv = peer("prox_tv")
    if prox_tv is None:
        return
    methods = ["dr", "pd", "yang", "kolmogorov"]
    ladder = [8, 12, 16, 20, 25, 32, 40, 50, 64, 80, 128, 200]
    for size in [512] + [LARGE] * report.large:
        problem = Denoising(pp.L1(0.1), photograph(size=size), 5e-5)
        y, ours, peers = problem.y, problem.ours(1e-4, 192), []
        for method in methods:

            def run(n: int, method: str = method, y: np.ndarray = y) -> np.ndarray:
                return prox_tv.tv1_2d(y, 0.1, n_threads=2, max_iters=n, method=method)

            peers.append(
                problem.by_settings(
                    f"prox_tv.tv1_2d, {method}", run, 1e-4, ladder, 1 if size == 512 else 20
                )
            )
        best = fastest(peers)
        # The larger picture is left to the method and the budget that won here.
        methods, ladder = [best.name.split()[-1]], ladder[ladder.index(best.setting) :]
        title = f"Anisotropic TV, camera {size}², weight 0.1, error 1e-04"
        if size == 512:
            report.goal(
                f"{title}: times faster than prox_tv's best", best.seconds / ours.seconds, least=2
            )
            peers += [
                problem.paper(1e-4),
                problem.once("CompositeProx", problem.solve),
                problem.once("prox_tv.tv1_2d", lambda y=y: prox_tv.tv1_2d(y, 0.1)),
            ]
        report.race(title, [ours, *peers])

    problem = Denoising(pp.L1(0.1), volume(64, "float64"), 5e-5)

    def run_volume(n: int) -> np.ndarray:
        return prox_tv.tvgen(problem.y, [0.1] * 3, [1, 2, 3], [1] * 3, n_threads=2, max_iters=n)

    entries = [
        problem.ours(1e-4, 140),
        problem.by_settings("prox_tv.tvgen", run_volume, 1e-4, [35, 100, 200, 400]),
    ]
    report.race("Anisotropic TV, 64³, weight 0.1, error 1e-04", entries)

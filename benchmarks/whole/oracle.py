"""A peer at its best steps, stopped by an oracle at the error that `minimize` promises."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..measure import Action
from .cache import remembered
from .reference import Reference

PROMISE = 1e-3
_DIVERGED = 1e4


class _Stop(Exception):
    pass


class Outcome(NamedTuple):
    """Where a run stopped. Outcomes sort from best to worst."""

    niter: int
    error: float


@dataclass(frozen=True)
class Peer:
    """`run` takes positive steps, a number of iterations and a callback. It includes the set-up."""

    name: str
    run: Callable[[tuple[float, ...], int, Any], np.ndarray]
    first: tuple[float, ...]
    most: int = 5000

    def follow(self, steps: tuple[float, ...], truth: Reference, most: int) -> Outcome:
        errors = []

        def watch(x: np.ndarray) -> None:
            errors.append(truth.error(x))
            if not PROMISE < errors[-1] < _DIVERGED:
                raise _Stop

        with suppress(_Stop):
            self.run(steps, most, watch)
        if errors[-1] <= PROMISE:
            return Outcome(len(errors), errors[-1])
        return Outcome(most, np.nan_to_num(errors[-1], nan=np.inf))

    def search(self, truth: Reference) -> tuple[float, ...]:
        """Walk while the iterations fall: each step by factors of 2, and then all by 1.4."""

        def steps(place: tuple[float, ...]) -> tuple[float, ...]:
            return tuple(first * 2**power for first, power in zip(self.first, place, strict=True))

        best = (0.0,) * len(self.first)
        seen = {best: self.follow(self.first, truth, self.most)}
        around = [way for way in product((1, 0, -1), repeat=len(best)) if any(way)]
        along = [way for way in around if np.count_nonzero(way) == 1]
        for moves in (np.array(along), np.array(around) / 2):
            began = None
            while best != began:
                began = best
                for move in moves:
                    while (place := tuple((best + move).tolist())) not in seen:
                        seen[place] = self.follow(steps(place), truth, seen[best].niter)
                        best = min(best, place, key=seen.get)
        return steps(best)

    def tuned(self, key: str, truth: Reference) -> tuple[Action, Outcome]:
        """Return the call that just keeps the promise. Only its steps come from the cache."""
        stored = remembered(f"{self.name}-{key}", lambda: {"steps": self.search(truth)})
        steps = tuple(stored["steps"].tolist())
        outcome = self.follow(steps, truth, self.most)
        return partial(self.run, steps, outcome.niter, None), outcome

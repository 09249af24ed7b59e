"""Finding the cheapest setting at which a peer reaches a given true error."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .measure import Action, clock

Error = Callable[[np.ndarray], float]


@dataclass
class Entry:
    """A peer's call at one setting, and the pairs of time and error that were seen on the way."""

    name: str
    setting: Any
    run: Action
    reached: bool
    curve: list[tuple[float, float]] = field(default_factory=list)

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better: the time if it reached the error, and otherwise its last error."""
        return not self.reached, self.curve[-1][0 if self.reached else 1]


@dataclass
class Ladder:
    """A peer whose `settings` are tried in order. A direct solver has just one."""

    name: str
    run: Callable[[Any], np.ndarray]
    settings: tuple[Any, ...] = (None,)

    def tune(self, error: Error, target: float, patience: float, start: Any = None) -> Entry:
        curve = []
        for setting in self.settings[self.settings.index(start) if start else 0 :]:
            x, seconds = clock(partial(self.run, setting))
            curve.append((seconds, error(x)))
            if curve[-1][1] <= target or seconds > patience:
                break
        return Entry(self.name, setting, partial(self.run, setting), curve[-1][1] <= target, curve)


@dataclass
class Budget:
    """A peer that takes a number of iterations. The least that will do is found within 10%."""

    name: str
    run: Callable[[int], np.ndarray]

    def tune(self, error: Error, target: float, patience: float, start: int | None = None) -> Entry:
        count, tried, slope = start or 4, {}, 1.5
        while True:
            x, seconds = clock(partial(self.run, count))
            tried[count] = seconds, (now := error(x))
            if len(tried) > 1 and (other := list(tried)[-2]) != count and now > 0:
                slope = math.log(tried[other][1] / now) / math.log(count / other)
                slope = min(max(slope, 0.5), 6)
            needed = math.ceil(count * (max(now, target / 30) / (0.95 * target)) ** (1 / slope))
            enough = now <= target and (needed >= 0.9 * count or needed in tried)
            if enough or len(tried) > 11 or (now > target and seconds > patience / 1.5):
                break
            longest = math.ceil(count * patience / seconds)
            count = min(needed if now <= target else max(needed, count + 1), 3 * count, longest)
            if count in tried:
                break
        count = min((n for n in tried if tried[n][1] <= target), default=max(tried))
        curve = [tried[n] for n in sorted(tried) if n <= count]
        return Entry(self.name, count, partial(self.run, count), curve[-1][1] <= target, curve)


class _Stop(Exception):
    pass


@dataclass
class Tuned:
    """A peer with a step to tune. `run` takes that step, a number of iterations and a callback."""

    name: str
    run: Callable[[Any, int, Any], np.ndarray]
    first: float

    def _follow(self, step: Any, error: Error, target: float, patience: float) -> Entry:
        curve, resumed = [], time.perf_counter()

        def watch(x: np.ndarray) -> None:
            nonlocal resumed
            seconds = time.perf_counter() - resumed + (curve[-1][0] if curve else 0)
            curve.append((seconds, error(x)))
            if curve[-1][1] <= target or seconds > patience:
                raise _Stop
            resumed = time.perf_counter()

        with suppress(_Stop):
            self.run(step, 10**6, watch)
        run = partial(self.run, step, len(curve), None)
        return Entry(self.name, (step, len(curve)), run, curve[-1][1] <= target, curve)

    def tune(self, error: Error, target: float, patience: float, start: Any = None) -> Entry:
        """Double the step for as long as that helps, or else halve it."""
        best = self._follow(start[0] if start else self.first, error, target, patience)
        for factor in (2, 0.5):
            began = best
            while True:
                other = self._follow(factor * best.setting[0], error, target, best.curve[-1][0])
                if not other.rank < best.rank:
                    break
                best = other
            if best is not began or (start and not best.reached):
                break
        return best


@dataclass
class Case:
    """One problem at one size.

    `ours` takes the options of a prox. `error` is the true error of an answer, and no peer is asked
    for less than `floor`. With an infinite `floor`, each runs at its first setting.
    """

    title: str
    ours: Callable[..., np.ndarray]
    error: Error
    peers: list[Ladder | Budget | Tuned]
    floor: float = 1e-6
    #: Gives our answer after so many iterations, if the case is drawn.
    curve: Callable[[int], np.ndarray] | None = None


def distance_to(reference: np.ndarray, y: np.ndarray, known: Any = True) -> Error:
    """Return the error on the `known` entries, as a part of ``norm(y)``."""
    size, count = np.linalg.norm(y * known), np.size(reference)
    return lambda x: (
        np.linalg.norm((np.ravel(x)[:count].reshape(y.shape) - reference) * known) / size
    )

"""Timing contenders at equal true error."""

import importlib
import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np


def peer(module: str) -> Any:
    """The peer's module, or None with a message if it is not installed."""
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"skipping {module}: not installed")
        return None


def clock(action: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    output = action()
    return output, time.perf_counter() - began


def median_time(
    action: Callable[[], Any], first: float | None = None, budget: float = 1.5
) -> float:
    """The median of as many runs as fit in `budget` seconds, up to 41.

    The `first` run is a warm-up, and counts only if it is too long to repeat.
    """
    first = clock(action)[1] if first is None else first
    repeats = min(int(budget / first), 41)
    return statistics.median([clock(action)[1] for _ in range(repeats)] or [first])


@dataclass
class Entry:
    """A contender's time and true error, and the (time, error) of its other tries."""

    name: str
    seconds: float
    error: float
    setting: Any = ""
    reached: bool = True
    tries: list[tuple[float, float]] = field(default_factory=list)


@dataclass
class Race:
    """One problem. Errors are distances from `reference`, relative to ``norm(y)``."""

    y: np.ndarray
    reference: np.ndarray

    def error(self, x: np.ndarray) -> float:
        # No BLAS here: its threads would still be spinning during the next timing.
        squares = np.sum((np.ravel(x) - self.reference.ravel()) ** 2) / np.sum(self.y**2)
        return math.sqrt(squares)

    def once(self, name: str, run: Callable[[], np.ndarray], setting: Any = "default") -> Entry:
        x, seconds = clock(run)
        return Entry(name, median_time(run, seconds), self.error(x), setting)

    def by_iterations(
        self,
        name: str,
        run: Callable[[int], np.ndarray],
        target: float,
        guess: int,
        slope: float = 1.5,
    ) -> Entry:
        """The fewest iterations that reach `target`, by secant steps on a power law."""
        count, tries, counts = guess, [], []
        while True:
            x, seconds = clock(partial(run, count))
            error = self.error(x)
            tries.append((seconds, error))
            counts.append(count)
            if len(tries) > 1 and counts[-2] != count and tries[-2][1] > 0 < error:
                observed = math.log(tries[-2][1] / error) / math.log(count / counts[-2])
                slope = min(max(observed, 0.5), 4.0)
            better = math.ceil(count * (max(error, target / 10) / (0.98 * target)) ** (1 / slope))
            if error <= target and (better >= 0.95 * count or len(tries) > 6):
                return Entry(
                    name, median_time(partial(run, count), seconds), error, count, tries=tries
                )
            if len(tries) > 9:
                return Entry(name, seconds, error, count, False, tries)
            count = min(better, 4 * count)

    def by_settings(
        self,
        name: str,
        run: Callable[[Any], np.ndarray],
        target: float,
        settings: Sequence[Any],
        patience: float = 5.0,
    ) -> Entry:
        """The first of ever costlier `settings` to reach `target` or take `patience` seconds."""
        tries = []
        for setting in settings:
            x, seconds = clock(lambda setting=setting: run(setting))
            tries.append((seconds, self.error(x)))
            if tries[-1][1] <= target or seconds > patience:
                break
        error, reached = tries[-1][1], tries[-1][1] <= target
        seconds = median_time(lambda: run(setting), seconds) if reached else seconds
        return Entry(name, seconds, error, setting, reached, tries)


def fastest(entries: list[Entry]) -> Entry:
    return min(entries, key=lambda entry: (not entry.reached, entry.seconds))

"""Clocks, and the description of the machine."""

import os
import platform
import re
import time
import tracemalloc
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGES = "numpy scipy numba pylops pyproximal scikit-image prox-tv-sdist clarabel osqp piqp daqp"
Action = Callable[[], Any]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES.split())
    system = f"{platform.system()}, Python {platform.python_version()}"
    processor = model[1] if model else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, {system}; {versions}."


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


class Timed(np.ndarray):
    """An answer that carries its solver's own time, which leaves a modelling layer out."""

    seconds: float


def clock(action: Action) -> tuple[Any, float]:
    began = time.perf_counter()
    output = action()
    return output, output.seconds if isinstance(output, Timed) else time.perf_counter() - began


def peak_memory(action: Action) -> tuple[Any, int]:
    """Return the output, and the most bytes that the call held at once."""
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def in_turns(actions: list[Action], budget: float = 2.0, least: int = 3) -> np.ndarray:
    """Return a row of times for each round. Taking turns lets a busy spell slow all alike."""
    rounds, began = [], time.perf_counter()
    while len(rounds) < least or (time.perf_counter() - began < budget and len(rounds) < 21):
        rounds.append([clock(action)[1] for action in actions])
    return np.array(rounds)


def ratio(action: Action, baseline: Action, budget: float = 1.0) -> float:
    """Return the median time of `action` over that of `baseline`, after a warm-up of each."""
    action(), baseline()
    return float(np.median(np.divide(*in_turns([action, baseline], budget).T)))

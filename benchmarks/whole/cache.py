"""Arrays that are costly to compute, kept outside the repository."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

VARIABLE = "PYPROXIMAL_COMPOSITE_BENCHMARK_CACHE"


def folder() -> Path:
    default = Path(tempfile.gettempdir()) / "pyproximal-composite-benchmarks"
    return Path(os.environ.get(VARIABLE, default))


def digest(parts: Iterable[Any]) -> str:
    """Hash arrays in single precision, so that a change in their last digits seldom counts."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        total.update(part.astype(np.complex64).tobytes() if is_array else repr(part).encode())
    return total.hexdigest()[:16]


def remembered(name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, np.ndarray]:
    """Return what `compute` gave under this name, and call it only the first time."""
    path = folder() / f"{name}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Another run must never see half a file.
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, **compute())
        unfinished.replace(path)
    with np.load(path) as stored:
        return dict(stored)

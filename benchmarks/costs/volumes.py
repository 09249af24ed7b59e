"""3-D total variation in single precision: scaling, memory, threads and ranks.

``python -m benchmarks.costs.volumes SIZE KIND [mpi]`` prints the seconds per iteration.
"""

import importlib.util
import os
import shutil
import statistics
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pylops
import pyproximal as pp

from pyproximal_composite import CompositeProx

from ..measure import clock, duration
from ..problems import volume

_F = pp.L21(3, 0.05)


def _per_iteration(C: Any, y: Any, size: int) -> float:
    """The difference of two budgets leaves out the set-up and the final certificate."""
    extra = max(2**30 // size**3, 12)

    def seconds(niter: int) -> float:
        P = CompositeProx(_F, C, rtol=0, niter=niter)
        return clock(lambda: P.solve(y, 1.0))[1]

    seconds(1)
    return statistics.median(
        (seconds(4 + extra) - seconds(4)) / extra for _ in range(3 if size < 512 else 1)
    )


def _in_process(
    size: int, threads: int, launcher: tuple[str, ...] = (), kind: str = "forward"
) -> float:
    command = [
        *launcher,
        sys.executable,
        "-m",
        "benchmarks.costs.volumes",
        str(size),
        kind,
        *["mpi"] * bool(launcher),
    ]
    environment = {**os.environ, "NUMBA_NUM_THREADS": str(threads)}
    return float(subprocess.check_output(command, env=environment, timeout=600))


def one_machine() -> Iterator[str]:
    costs = {size: _in_process(size, 2) / size**3 for size in (128, 256, 512)}
    yield (
        ", ".join(f"{k}³: {1e9 * cost:.2f}" for k, cost in costs.items())
        + " ns a voxel and iteration"
    )
    yield f"256³, gain from the second thread: {_in_process(256, 1) / 256**3 / costs[256]:.2f}"
    y = volume(512)
    P = CompositeProx(_F, pylops.Gradient(y.shape, kind="forward"))
    tracemalloc.start()
    x, seconds = clock(lambda: P.prox(y, 1.0))
    yield f"512³, the default call: {duration(seconds)}, {P.result.niter} iterations, {x.dtype}"
    x = P.prox(y, 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    yield f"512³, peak memory of two calls, in volumes: {peak / y.nbytes:.1f}"
    tracemalloc.stop()


def ranks() -> Iterator[str]:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=path)
    if mpiexec is None or importlib.util.find_spec("pylops_mpi") is None:
        raise SystemExit("this suite needs pylops-mpi and mpiexec")
    launchers = [(), (mpiexec, "-n", "1"), (mpiexec, "-n", "2")]
    for kind in ("forward", "centered"):
        serial, one, two = (_in_process(256, 1, launcher, kind) for launcher in launchers)
        yield f"256³, {kind}: time on one rank over the serial time: {one / serial:.2f}"
        yield f"256³, {kind}: two ranks, times faster than one: {one / two:.2f}"


def _main(size: int, kind: str, distributed: bool) -> None:
    y, make, rank = volume(size), pylops.Gradient, 0
    if distributed:
        import pylops_mpi

        y, make = pylops_mpi.DistributedArray.to_dist(y), pylops_mpi.MPIGradient
        rank = y.rank
    seconds = _per_iteration(make((size,) * 3, kind=kind), y, size)
    if rank == 0:
        print(seconds)


if __name__ == "__main__":
    _main(int(sys.argv[1]), sys.argv[2], "mpi" in sys.argv)

"""3-D total variation in single precision: scaling, memory, bandwidth, threads and ranks.

``python -m benchmarks.volumes SIZE [mpi]`` prints the seconds per iteration of one run.
"""

import importlib.util
import os
import shutil
import statistics
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pylops
import pyproximal as pp

from pyproximal_composite import CompositeProx

from .measure import clock, median_time
from .problems import volume
from .report import Report, duration

_F = pp.L21(3, 0.05)
#: An iteration reads y, and reads and writes the dual and the extrapolated point.
_BYTES_PER_VOXEL = 4 * (1 + 4 * 3)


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


def _in_process(size: int, threads: int, launcher: tuple[str, ...] = ()) -> float:
    command = [
        *launcher,
        sys.executable,
        "-m",
        "benchmarks.volumes",
        str(size),
        *["mpi"] * bool(launcher),
    ]
    environment = {**os.environ, "NUMBA_NUM_THREADS": str(threads)}
    return float(subprocess.check_output(command, env=environment, timeout=600))


def _copy_bandwidth() -> float:
    """Bytes read plus written per second, by two threads."""
    source, target = np.ones((2, 2**26), "f4"), np.ones((2, 2**26), "f4")
    with ThreadPoolExecutor(2) as pool:
        return 2 * source.nbytes / median_time(lambda: list(pool.map(np.copyto, target, source)))


def one_machine(report: Report) -> None:
    bandwidth, costs = _copy_bandwidth(), []
    report.figure("Copy bandwidth, two threads", f"{bandwidth / 1e9:.0f} GB/s")
    for size in (128, 256, 512):
        costs.append(_in_process(size, 2) / size**3)
        share = _BYTES_PER_VOXEL / costs[-1] / bandwidth
        text = (
            f"{1e9 * costs[-1]:.2f} ns per voxel and iteration, {share:.0%} of the copy bandwidth"
        )
        report.figure(f"3-D TV, {size}³", text)
    report.goal(
        "3-D TV, 128³ to 512³: largest over least time per voxel", max(costs) / min(costs), most=1.5
    )
    report.figure(
        "3-D TV, 256³, gain from the second thread",
        f"{_in_process(256, 1) / 256**3 / costs[1]:.2f}",
    )

    y = volume(512 if report.large else 256)
    P = CompositeProx(_F, pylops.Gradient(y.shape, kind="forward"))
    tracemalloc.start()
    x, seconds = clock(lambda: P.prox(y, 1.0))
    steps = P.result.niter
    x = P.prox(y, 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    report.figure(
        f"3-D TV, {len(y)}³, no options",
        f"{duration(seconds)}, {steps} iterations, {P.result.status}, {x.dtype}",
    )
    report.goal(
        f"3-D TV, {len(y)}³: peak memory of two calls over the volume's", peak / y.nbytes, most=10
    )


def ranks(report: Report) -> None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=path)
    if mpiexec is None or importlib.util.find_spec("pylops_mpi") is None:
        print("skipping MPI: pylops-mpi or mpiexec is not installed")
        return
    serial, one, two = (
        _in_process(256, 1, launcher)
        for launcher in [(), (mpiexec, "-n", "1"), (mpiexec, "-n", "2")]
    )
    report.goal(
        "MPI, 256³, one thread a rank: one rank's time over the serial kernel's",
        one / serial,
        most=1.3,
    )
    report.goal(
        "MPI, 256³, one thread a rank: two ranks, times faster than one", one / two, least=1.5
    )


def _main(size: int, distributed: bool) -> None:
    y, make, rank = volume(size), pylops.Gradient, 0
    if distributed:
        import pylops_mpi

        y, make = pylops_mpi.DistributedArray.to_dist(y), pylops_mpi.MPIGradient
        rank = y.rank
    seconds = _per_iteration(make((size,) * 3, kind="forward"), y, size)
    if rank == 0:
        print(seconds)


if __name__ == "__main__":
    _main(int(sys.argv[1]), "mpi" in sys.argv)

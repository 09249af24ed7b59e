"""Runs `mpi_cases.py` under a real ``mpiexec``."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
MPIEXEC = shutil.which("mpiexec", path=SEARCH_PATH)

pytestmark = pytest.mark.skipif(
    MPIEXEC is None or importlib.util.find_spec("pylops_mpi") is None,
    reason="needs the 'mpi' extra and mpiexec",
)


def run(ranks, script):
    # Through mpi4py's launcher, a failure on one rank aborts them all.
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", str(script)]
    environment = {
        **os.environ,
        "MPIEXEC_TIMEOUT": "200",
        "OPENBLAS_NUM_THREADS": "1",
        "MPLBACKEND": "Agg",
    }
    done = subprocess.run(command, capture_output=True, text=True, timeout=220, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_match_the_serial_result(ranks):
    assert f"all cases passed on {ranks} ranks" in run(
        ranks, Path(__file__).with_name("mpi_cases.py")
    )

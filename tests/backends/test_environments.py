"""Installations that cannot be written to, and threads that outlive the main one."""

import subprocess
import sys

import pytest
from oracles import needs_numba

pytestmark = needs_numba


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    import numba

    from pyproximal_composite._backends.handwritten import compiled

    def refuse(*_, **__):
        raise PermissionError("read-only file system")

    def double(x):
        return 2 * x

    monkeypatch.setattr("os.makedirs", refuse)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    assert compiled()(double)(21) == 42


LATE = """
import threading
import numpy as np, pylops, pyproximal
from pyproximal_composite import CompositeProx

def solve():
    threading.main_thread().join()
    from pyproximal_composite._backends import threads

    threads.thread_count = lambda: 2
    y = np.random.default_rng(0).random((512, 512))
    P = CompositeProx(pyproximal.L21(2, 0.1), pylops.Gradient(y.shape, kind="forward"))
    result = P.solve(y, 1.0)
    print(result.method, result.status)

threading.Thread(target=solve).start()
"""


@pytest.mark.slow
def test_a_solve_after_the_main_thread_has_ended():
    done = subprocess.run([sys.executable, "-c", LATE], capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["fused", "converged"], done.stderr


def test_a_task_that_was_queued_and_then_refused_runs_once(monkeypatch):
    from pyproximal_composite._backends import threads

    queued, done = [], []

    class Pool:
        def submit(self, task):
            queued.append(task)
            raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", Pool)
    assert threads.each(lambda k: done.append(k) or -k, [1, 2, 3]) == [-1, -2, -3]
    for task in queued:
        task()
    assert done == [1, 2, 3]

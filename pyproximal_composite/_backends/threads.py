"""Serial kernels that release the GIL, run side by side on Python threads.

Numba's own threading layers are avoided: one aborts when two threads use it at once, and
another after a fork.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import numba

Item = TypeVar("Item")
Output = TypeVar("Output")


def thread_count() -> int:
    """Return the number that ``NUMBA_NUM_THREADS`` or ``numba.set_num_threads`` asks for."""
    try:
        numba.threading_layer()
    except ValueError:
        # Asking Numba for the count would start one of its threading layers.
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "pyproximal-composite")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def each(task: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Return ``task(item)`` for every item. The first runs on the calling thread."""
    if len(items) == 1:
        return [task(items[0])]
    futures = [_pool().submit(task, item) for item in items[1:]]
    try:
        outputs = [task(items[0])]
        # On a busy machine a worker may not even have woken by now.
        pending = zip(futures, items[1:], strict=True)
        return outputs + [
            task(item) if future.cancel() else future.result() for future, item in pending
        ]
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise

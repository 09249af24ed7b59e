"""Serial kernels that release the GIL, run side by side on Python threads.

Numba's own threading layers are avoided: one aborts when two threads use it at once, and
another after a fork.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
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
def _pool() -> Executor:
    # This import raises once the main thread has ended.
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "pyproximal-composite")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _offer(task: Callable[[Item], Output], item: Item) -> Future[Output]:
    """Offer a task to the workers. If none takes it, the future stays open to be cancelled."""
    future = Future[Output]()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(task(item))
            except BaseException as error:
                future.set_exception(error)

    # The pool refuses after the main thread has ended, and when no thread can be started. In the
    # second case it has queued the task already, which is why the future is our own.
    with suppress(RuntimeError):
        _pool().submit(run)
    return future


def each(task: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Return ``task(item)`` for every item. The first runs on the calling thread."""
    if len(items) == 1:
        return [task(items[0])]
    futures = [_offer(task, item) for item in items[1:]]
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

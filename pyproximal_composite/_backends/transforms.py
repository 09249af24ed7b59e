"""Sharing SciPy's fast transforms among the threads that the kernels use."""

from contextlib import AbstractContextManager, nullcontext

from scipy import fft

from .compilation import has_numba

#: Threads pay from this many entries on. Suite: whole-spectral.
_THREADED = 2**15


def threaded_transforms(size: int) -> AbstractContextManager[object]:
    """Return a context for arrays of this `size`. It also serves an operator's own transforms."""
    if size < _THREADED or not has_numba():
        return nullcontext()
    from .threads import thread_count

    context: AbstractContextManager[object] = fft.set_workers(
        max(thread_count(), fft.get_workers())
    )
    return context

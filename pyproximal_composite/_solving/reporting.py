"""What ``show=True`` prints."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .._backends.compilation import on_compiling
from .._backends.space import Space

#: The seconds between two lines.
_PACE = 0.5


class Report:
    """Prints the first and the last check of each method, and others at a steady pace."""

    def __init__(self, space: Space, shown: bool) -> None:
        self._prints = shown and space.leads
        # Ranks must agree on their checks, so only a lone process may take them from its clock.
        self._paces = shown and space.alone
        self._began = self._printed = self._checked = time.perf_counter() if shown else 0.0
        self._method = ""
        self._done = 0
        self._rate = 0.0
        self._compiling = False

    def _print(self, text: str) -> None:
        if self._prints:
            print(text, flush=True)

    def _say_compiling(self) -> None:
        if not self._compiling:
            self._print("compiling a kernel; this happens once for each kind of problem")
        self._compiling = True

    @contextmanager
    def opened(self) -> Iterator[None]:
        names = "".join(f"{name:>12}" for name in ("error", "tolerance", "residual"))
        self._print(f"{'iteration':>9}{'seconds':>9}  {'method':<12}{names}")
        with on_compiling(self._say_compiling):
            yield

    def limited(self, check_interval: int) -> int:
        """Shorten an interval that would keep the reader waiting."""
        return (
            min(check_interval, max(int(self._rate * _PACE), 1)) if self._rate else check_interval
        )

    def check(self, done: int, method: str, figures: tuple[float | None, ...], last: bool) -> None:
        if not (self._prints or self._paces):
            return
        now = time.perf_counter()
        if self._paces and not self._compiling:
            self._rate = max((done - self._done) / (now - self._checked or 1e-9), 8 / _PACE)
        self._done = done
        self._checked = now
        self._compiling = False
        if last or method != self._method or now - self._printed >= _PACE:
            self._method = method
            self._printed = now
            columns = "".join(f"{'unknown' if v is None else f'{v:.3e}':>12}" for v in figures)
            self._print(f"{done:9d}{now - self._began:9.2f}  {method:<12}{columns}")

    def close(self, status: str | None, niter: int, criterion: str | None) -> None:
        reason = f"; the criterion: {criterion}" if status == "converged" else ""
        seconds = time.perf_counter() - self._began
        self._print(f"{status} after {niter} iterations and {seconds:.2f} s{reason}")


SILENT = Report(Space(), shown=False)

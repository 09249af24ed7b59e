"""What ``show=True`` prints."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .._backends.compilation import on_compiling
from .._backends.space import Space

#: The seconds between two lines.
_PACE = 0.5


class Report:
    """Prints the first and the last check of each method, and other lines at a steady pace."""

    def __init__(self, space: Space, shown: bool) -> None:
        self._prints = shown and space.leads
        self._began = self._printed = time.perf_counter() if shown else 0.0
        self._method = ""
        self._ticked = False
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

    def _line(self, done: int, method: str, figures: tuple[float | None, ...]) -> None:
        columns = "".join(f"{'unknown' if v is None else f'{v:.3e}':>12}" for v in figures)
        self._printed = time.perf_counter()
        self._compiling = False
        self._print(f"{done:9d}{self._printed - self._began:9.2f}  {method:<12}{columns}")

    def _is_due(self) -> bool:
        return time.perf_counter() - self._printed >= _PACE

    def tick(self, done: int, method: str) -> None:
        """Show the count without figures, if the next check would keep the reader waiting."""
        if self._prints and self._is_due():
            self._line(done, method, (None, None, None))
            self._ticked = True

    def check(self, done: int, method: str, figures: tuple[float | None, ...], last: bool) -> None:
        if self._prints and (last or self._ticked or method != self._method or self._is_due()):
            self._method = method
            self._ticked = False
            self._line(done, method, figures)

    def close(self, status: str | None, niter: int, criterion: str | None) -> None:
        reason = f"; the criterion: {criterion}" if status == "converged" else ""
        seconds = time.perf_counter() - self._began
        self._print(f"{status} after {niter} iterations and {seconds:.2f} s{reason}")


SILENT = Report(Space(), shown=False)

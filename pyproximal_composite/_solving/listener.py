"""What follows a run between its checks. It only looks, so the run goes the same way without it."""

from collections.abc import Callable

from .._backends.arrays import Array
from .._backends.layout import Observer
from .reporting import SILENT, Report


class Listener:
    """Passes each iterate to `observe`, and lets `report` show that the run goes on.

    Attributes
    ----------
    done : int
        The iterations of the solve that have begun.
    refused : array or None
        The iterate on which `observe` raised an exception.
    """

    def __init__(self, observe: Observer | None = None, report: Report = SILENT) -> None:
        self._observe = observe
        self._report = report
        self._current: Callable[[], Array] | None = None
        self._method = ""
        self._passed = 0
        self.done = 0
        self.refused: Array | None = None

    @property
    def wants_each(self) -> bool:
        """Whether a run must take its iterations one at a time."""
        return self._observe is not None

    def follow(self, current: Callable[[], Array] | None, done: int, method: str = "") -> None:
        """Turn to a run that begins after `done` iterations, and gives its points by `current`."""
        self._current = current
        self._method = method
        self._passed = self.done = done

    def before(self, count: int) -> None:
        """Hear that `count` iterations begin."""
        if self._current and self.done > self._passed:
            self._report.tick(self.done, self._method)
            self.after(self.done, self._current)
        self.done += count

    def after(self, done: int, current: Callable[[], Array]) -> None:
        """Pass on the point of iteration `done`, unless that has happened."""
        self.done = done
        if self._observe and done > self._passed:
            x = current()
            try:
                self._observe(x.copy())
            except BaseException:
                self.refused = x.copy()
                raise
        self._passed = done

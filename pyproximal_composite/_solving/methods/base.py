"""What the solver asks of a method, and what the driver asks of one run of it."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ..._backends.arrays import Array
from ..._model.formulation import Formulation
from ..._model.problem import Problem, Resumption
from ..options import Options
from ..progress import Progress


class NotApplicable(Exception):
    """A method cannot solve a formulation. The message says what it needs."""

    def error(self, name: str) -> ValueError:
        return ValueError(f"method={name!r} does not apply here: it needs {self}")


def require(condition: object, need: str) -> None:
    if not condition:
        raise NotApplicable(need)


class Run(ABC):
    """The state of one solve. It advances and measures, but never decides to stop."""

    def check_interval(self, asked: int) -> int:
        """Say how many iterations to run before the next measurement. The rule wants `asked`."""
        return asked

    @abstractmethod
    def advance(self, count: int) -> int:
        """Run from 1 to `count` iterations, and say how many."""

    @abstractmethod
    def measure(self) -> Progress:
        """Return the current `x` and what is known of its error."""

    def answer(self, progress: Progress) -> Array:
        """Return the `x` of the last measurement, which a run may put off computing."""
        return progress.x

    def resumption(self) -> Resumption | None:
        return None

    @abstractmethod
    def duals(self) -> list[Array]:
        """Return the duals of the last measurement, one for each block. This ends the run."""


class Method(ABC):
    """A method that is ready for one formulation. It holds what lasts between calls.

    The constructor raises `NotApplicable` if the method cannot solve `form`. It may take over
    factors or workspace from `previous`, the method that was ready before the model changed.
    """

    name: ClassVar[str]
    fills_missing: ClassVar[bool] = False
    #: Whether NumPy data in single precision are widened for it.
    needs_double: ClassVar[bool] = False

    def __init__(self, form: Formulation, previous: "Method | None" = None) -> None:
        self.form = form
        require(
            self.fills_missing or not form.spec.has_missing, "a finite tau, and no missing data"
        )


class Exact(Method):
    """A method that needs neither a start nor iterations."""

    @abstractmethod
    def solve(self, problem: Problem) -> tuple[Progress, list[Array]]:
        """Return the answer with its error, and a dual for each block."""


class Iterative(Method):
    def shortcut(self, problem: Problem, warm: bool) -> tuple[Progress, list[Array]] | None:
        """Return what `Exact.solve` would, if this input happens to need no iterations."""
        return None

    @abstractmethod
    def start(self, problem: Problem, options: Options, duals: list[Array] | None) -> Run:
        """Begin a solve, from any finite `duals` if they are given.

        Their arrays must be neither changed nor kept, but the list may be emptied.
        """


class Stage(NamedTuple):
    method: Iterative
    #: The iterations after which the next stage takes over. None means to run to the end.
    budget: int | None = None
    #: Whether a start that turns out worse than none may be dropped.
    may_restart: bool = True
    #: Whether an estimate may end the solve. It may not where another stage can finish exactly.
    may_estimate: bool = True
    #: The next stage also takes over once this one is forecast to need more iterations than this.
    patience: int | None = None

"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from pyproximal_composite._backends.arrays import Array
from pyproximal_composite._model.problem import Problem

from ..options import Options
from ..stopping import Progress


class Method(ABC):
    """The state of one solve. It advances and measures, and never decides to stop.

    Parameters
    ----------
    start : list of arrays, optional
        A dual for each block. It may be any finite point. The arrays must be neither changed
        nor kept, but the list may be emptied.
    """

    name: ClassVar[str]

    @abstractmethod
    def __init__(self, problem: Problem, options: Options, start: list[Array] | None) -> None: ...

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        """What the method needs and `problem` lacks; None if it applies."""
        return None

    @classmethod
    def stages(cls, problem: Problem) -> "list[Stage]":
        """What ``method="auto"`` runs if this is the first method that applies."""
        return [Stage(cls)]

    def stride(self, asked: int) -> int:
        """Iterations until the next measurement, given the stopping rule's wish."""
        return asked

    @abstractmethod
    def advance(self, count: int) -> int:
        """Run from 1 to `count` iterations, and say how many."""

    @abstractmethod
    def measure(self) -> Progress:
        """The current `x` and what is known of its error."""

    @abstractmethod
    def duals(self) -> list[Array]:
        """The duals of the last measurement, one for each block. This ends the solve."""


class Stage(NamedTuple):
    method: type[Method]
    #: Iterations after which the next stage takes over; None to run to the end.
    budget: int | None = None
    #: Whether a start that turns out worse than none may be dropped.
    may_restart: bool = True
    #: Whether a verdict without proof is left to the next stage.
    tentative: bool = False

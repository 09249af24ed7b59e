"""The settings of a solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from .._backends.arrays import EPS, Array
from .._backends.layout import Callback
from .._model.problem import Problem
from .evidence.finish import UNMOVED
from .evidence.progress import ROUNDING

#: A relaxation, or a function that gives one for each iteration.
Alpha: TypeAlias = float | Callable[[int], float]

DEFAULT_CAP = 100_000
#: What the automatic tolerance demands, relative to ``norm(y - x)``.
AUTO_RTOL = 1e-2
_SHORT_RUN = 128


@dataclass(frozen=True)
class Options:
    """The keyword options. `CompositeProx` documents each."""

    automatic_rtol: ClassVar[float] = AUTO_RTOL
    #: Whether a run may fit its steps and its momentum to the iterates.
    adapts: ClassVar[bool] = True
    #: Whether a kernel may begin in single precision.
    allows_single: ClassVar[bool] = True
    #: What warnings call the solve.
    subject: ClassVar[str] = "the prox"
    #: Entries times iterations that a small problem may spend beyond the automatic tolerance.
    spare_work: ClassVar[int] = 10_000_000
    #: The part of ``norm(y)`` that the automatic tolerance accepts once rounding stops a solve.
    #: The root of a duality gap resolves no more in double precision.
    resolution: ClassVar[float] = ROUNDING * math.sqrt(EPS)

    rtol: float | None = None
    atol: float = 0.0
    niter: int | None = None
    method: str = "auto"
    mu: float | None = None
    alpha: Alpha | None = None
    warm: bool = True
    check_adjoint: bool = True
    callback: Callback | None = None
    show: bool = False

    @property
    def fixed_budget(self) -> bool:
        return self.rtol == 0 and self.atol == 0 and self.niter is not None

    @property
    def takes_long_steps(self) -> bool:
        """Whether a kernel may cycle through steps beyond the proved length."""
        return True

    @property
    def cap(self) -> int:
        return self.niter or DEFAULT_CAP

    def scale(self, problem: Problem, displacement: float, point: Callable[[], Array]) -> float:
        """Return what `rtol` is relative to. The `point` may cost something to compute."""
        return displacement

    def tolerance(self, scale: float, automatic: float | None = None) -> float:
        """Return the error that counts as success, at this `scale`."""
        automatic = self.automatic_rtol if automatic is None else automatic
        return self.atol + (automatic if self.rtol is None else self.rtol) * scale


class MinimizingOptions(Options):
    """The same, for a minimiser. No outer solver will refine it."""

    automatic_rtol = 1e-3
    subject = "minimize"
    spare_work = 0
    resolution = UNMOVED * EPS

    def scale(self, problem: Problem, displacement: float, point: Callable[[], Array]) -> float:
        return problem.scale_of(point())


class LockstepOptions(Options):
    """The same, for two solves of nearby inputs that must take the very same steps."""

    adapts = False

    @property
    def takes_long_steps(self) -> bool:
        # Over many iterations they would magnify the difference between the two solves.
        return self.cap <= _SHORT_RUN


class FineLockstepOptions(LockstepOptions):
    """The same, for inputs that single precision could not tell apart."""

    allows_single = False

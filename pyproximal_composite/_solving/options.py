"""The settings of a solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from .._backends.layout import Callback

#: A relaxation, or a function that gives one for each iteration.
Alpha: TypeAlias = float | Callable[[int], float]


@dataclass(frozen=True)
class Options:
    """The keyword options. `CompositeProx` documents each."""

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

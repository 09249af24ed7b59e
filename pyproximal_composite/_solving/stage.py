"""One stage of a plan, which the policy writes and the driver runs."""

import math
from typing import NamedTuple

from .methods.base import Iterative


class Stage(NamedTuple):
    method: Iterative
    #: The iterations after which the next stage takes over. None means to run to the end.
    budget: int | None = None
    #: The next stage also takes over once this one is forecast to need more iterations than this.
    patience: int | None = None
    #: Whether an estimate may end the solve. It may not where another stage can finish exactly.
    may_estimate: bool = True
    #: Whether it ignores the point of the stage before.
    is_cold: bool = False

    def iterations_left(self, done: int) -> float:
        """Return the forecast beyond which to hand over. It shrinks to a third of `patience`."""
        return max(self.patience - done, self.patience / 3) if self.patience else math.inf

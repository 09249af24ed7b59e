"""What passes from one stage of a solve to the next, and from one call to the next."""

from collections.abc import Callable
from typing import NamedTuple

from .._backends.arrays import Array
from .._stencil.generator import Scheme


class Balance(NamedTuple):
    """The dual step that a primal-dual run settled on, which suits only its own metric."""

    scheme: Scheme
    dual_step_scale: float
    #: Each block's share of it, unless they are equal.
    shares: tuple[float, ...] = ()
    #: The length of an inner iteration, if its primal step has one.
    inner_cycles: int = 0


class Iterate(NamedTuple):
    #: One dual for each block, or none for a cold start. A run neither changes nor keeps the
    #: arrays, but it may empty the list to free them.
    duals: list[Array]
    #: The primal point, from the methods for which the duals do not determine it.
    x: Array | None = None
    balance: Balance | None = None

    def after(self, earlier: "Iterate") -> "Iterate":
        """Return a start from these duals, with the `earlier` primal point if there is no later."""
        return (earlier if self.x is None else self)._replace(duals=list(self.duals))


class Chain(NamedTuple):
    """Calls that each take the last one's output as their input, and facts of the first."""

    length: int
    tolerance: float
    niter: int
    cold_residual: float


class PreviousCall(NamedTuple):
    """What the last call tells of this one."""

    #: The class of the method that ended it.
    method: type | None = None
    #: The distance from its input, or None if that is not known.
    moved: float | None = None
    niter: int = 0
    #: Its ``norm(y - x)``.
    displacement: float = 0.0
    #: Whether the input is the answer of that call, and the chain that this call then continues.
    own_output: bool = False
    chain: Chain | None = None
    #: The iterations that the test of an estimate lasted after a cold start.
    test_length: int = 0
    #: The error of a point, by its distance from an earlier answer that had an estimate.
    error_of: Callable[[Array], float] | None = None


FIRST_CALL = PreviousCall()

"""A distributed input and a distributed operator, each as one rank sees it."""

import numpy as np
from pylops_mpi import MPILinearOperator, StackedDistributedArray

from ..arrays import Array, Values
from ..layout import Callback, Layout, Observer, UserArray
from .form import Partitioning
from .ranks import Ranks


class DistributedLayout(Layout):
    """An input in the form `given`, whose entries `local` were moved into the form `working`.

    The operators work in that form, and give their outputs in the forms `ranges`.
    """

    space: Ranks

    def __init__(
        self, local: Array, given: Partitioning, working: Partitioning, ranges: list[Partitioning]
    ) -> None:
        self._given = given
        self._working = working
        self._ranges = ranges
        self.space = Ranks(working.comm, working.replicated)
        dtype = np.result_type(*working.comm.allgather(local.dtype))
        super().__init__(local.astype(dtype, copy=False))

    def restore(self, flat: Array) -> UserArray:
        array = self._working.build(flat.astype(self.dtype, copy=False))
        given = self._given
        return array if given == self._working else given.build(given.flatten(array))

    def flatten(self, value: UserArray) -> Array:
        return self._working.flatten(value)

    def shared_step(self, tau: Values) -> Values:
        """Return one number if all ranks have the same step, and otherwise an array on each."""
        largest = self.space.max(float(np.max(tau)))
        if largest == self.space.min(float(np.min(tau))):
            return largest
        return np.full(self.flat.size, tau, self.flat.real.dtype)

    def join(self, duals: list[Array]) -> UserArray:
        each = zip(self._ranges, duals, strict=True)
        first, *others = [form.build(Layout.join(self, [v])) for form, v in each]
        return StackedDistributedArray([first, *others], self._working.comm) if others else first

    def observer(self, callback: Callback | None) -> Observer | None:
        # Restoring an iterate takes every rank, even if only one of them has a callback.
        def observe(flat: Array) -> None:
            x = self.restore(flat)
            with self.space.together():
                if callback is not None:
                    callback(x)

        return observe if self.space.any(callback is not None) else None


class LocalView:
    """A distributed operator that takes and gives this rank's flat entries."""

    def __init__(
        self, operator: MPILinearOperator, domain: Partitioning, codomain: Partitioning
    ) -> None:
        self._operator = operator
        self._domain = domain
        self._codomain = codomain
        self.shape = (codomain.size, domain.size)
        self.dtype = operator.dtype
        self.clinear = getattr(operator, "clinear", True)

    def _promoted(self, x: Array) -> Array:
        # Distributed arithmetic keeps the left operand's dtype, and would drop imaginary parts.
        return x.astype(np.result_type(x, self.dtype), copy=False)

    def matvec(self, x: Array) -> Array:
        return self._codomain.flatten(self._operator.matvec(self._domain.build(self._promoted(x))))

    def rmatvec(self, v: Array) -> Array:
        return self._domain.flatten(self._operator.rmatvec(self._codomain.build(self._promoted(v))))

"""Operators that are not taken apart any further."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pylops
import scipy.sparse as sp

from .._backends.arrays import Array, Matrix, is_complex, namespace
from .._model.linear.nodes import Difference, Node, Stencil
from .accepted import HasProducts

#: No row of a PyLops derivative reaches further than two samples from the diagonal.
_REACH = 2


class Leaf(Node):
    """An operator known only by its products."""

    def __init__(self, operator: HasProducts) -> None:
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self._keeps_input: dict[str, bool] = {}

    @cached_property
    def _real(self) -> bool:
        """Say whether it maps reals to reals. Many such operators drop imaginary parts."""
        if np.dtype(self.operator.dtype).kind == "c" or not getattr(self.operator, "clinear", True):
            return False
        return not is_complex(self.operator.matvec(np.linspace(1, 2, self.shape[1])))

    def _apply(self, name: str, x: Array) -> Array:
        if is_complex(x) and self._real:
            return self._apply(name, x.real).copy() + 1j * self._apply(name, x.imag)
        product = getattr(self.operator, name)
        if self._keeps_input.get(name):
            return namespace(x).asarray(product(x)).ravel()
        # The first call with a non-zero input shows whether the operator overwrites its input.
        scratch = x.copy()
        output = namespace(x).asarray(product(scratch)).ravel()
        if name not in self._keeps_input and x.any():
            self._keeps_input[name] = bool((scratch == x).all())
        return output

    def forward(self, x: Array) -> Array:
        return self._apply("matvec", x)

    def adjoint(self, v: Array) -> Array:
        return self._apply("rmatvec", v)

    def signature(self) -> Hashable:
        return id(self.operator)


class Derivative(Leaf):
    """A `FirstDerivative` or `SecondDerivative`."""

    explicit = True
    operator: pylops.LinearOperator

    def __init__(self, operator: pylops.LinearOperator) -> None:
        super().__init__(operator)
        self._dims = tuple(map(int, operator.dims))
        self._axis = int(operator.axis)
        self._sampling = float(operator.sampling)
        # Assigning to `kind` or `order` has no effect in PyLops, so we look at the product.
        self._scheme = operator._hmatvec.__name__.removeprefix("_matvec_")

    def signature(self) -> Hashable:
        settings = self._dims, self._axis, self._sampling, self._scheme, self.operator.edge
        return id(self.operator), settings

    def _apply(self, name: str, x: Array) -> Array:
        stencil = self.stencil()
        if stencil is None:
            return super()._apply(name, x)
        # PyLops' own product transposes the array and rounds to the operator's dtype.
        return stencil.differences[0].apply(x.reshape(self._dims), name == "rmatvec").ravel()

    def stencil(self) -> Stencil | None:
        if type(self.operator) is pylops.SecondDerivative or self._scheme.startswith("centered"):
            return None
        forward, length = self._scheme == "forward", self._dims[self._axis]
        difference = Difference(self._axis, forward, 1 / self._sampling, length)
        return Stencil(self._dims, (difference,))

    def matrix(self) -> Matrix:
        length = self._dims[self._axis]
        order = {"order": 5} if self._scheme == "centered5" else {}
        line = type(self.operator)(
            length, -1, self._sampling, self._scheme.rstrip("35"), self.operator.edge, **order
        )
        # Columns that are further apart than the band do not overlap, so one product reads many.
        period = 2 * _REACH + 1
        rows = np.arange(length)
        combs = np.array([line.matvec((rows % period == k) * 1.0) for k in range(period)])
        columns = rows[:, None] + np.arange(-_REACH, _REACH + 1)
        values = combs[columns % period, rows[:, None]]
        stored = values != 0
        starts = np.concatenate([[0], np.cumsum(stored.sum(axis=1))])
        band = sp.csr_array((values[stored], columns[stored], starts), shape=(length, length))
        if length == self.shape[0]:
            return band
        before, after = self._dims[: self._axis], self._dims[self._axis + 1 :]
        band = sp.kron(sp.eye_array(math.prod(before)), band, format="csr")
        return sp.kron(band, sp.eye_array(math.prod(after)), format="csr")

"""Operators that are not taken apart any further."""

from collections.abc import Iterator

import numpy as np

from ..._backends.arrays import Array, Namespace, Shape, is_complex, namespace
from ..._backends.transfer import other_library, to_library
from ..._model.linear.coefficients import NotLocal
from ..._model.linear.nodes import Node
from ..._model.linear.taps import Shifts, Traced
from ..accepted import HasProducts


class Leaf(Node):
    """An operator known only by its products."""

    traceable = False

    def __init__(self, operator: HasProducts) -> None:
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.forget()

    def forget(self) -> None:
        self._real: bool | None = None

    def _is_real(self, xp: Namespace) -> bool:
        """Say whether it maps reals to reals. Many such operators drop imaginary parts."""
        if self._real is None:
            op = self.operator
            declared = np.dtype(op.dtype).kind != "c" and getattr(op, "clinear", True)
            probe = xp.linspace(1, 2, self.shape[1])
            self._real = declared and not is_complex(self._apply("matvec", probe))
        return self._real

    def _apply(self, name: str, x: Array) -> Array:
        if is_complex(x) and self._is_real(namespace(x)):
            return self._apply(name, x.real).copy() + 1j * self._apply(name, x.imag)
        product = getattr(self.operator, name)
        try:
            # Some operators overwrite their input.
            output = product(x.copy())
        except TypeError:
            # An operator that holds arrays of one library may refuse those of another.
            if (other := other_library(x)) is None:
                raise
            output = product(to_library(x, other).copy())
        return to_library(output, namespace(x)).ravel()

    def forward(self, x: Array) -> Array:
        return self._apply("matvec", x)

    def adjoint(self, v: Array) -> Array:
        return self._apply("rmatvec", v)


class LocalLeaf(Leaf):
    """An operator from an array of shape `dims` to another, whose taps may be found."""

    dims: Shape
    #: Taps that its own products confirm.
    shifts: Shifts | None = None
    traceable = True

    def grids(self) -> Iterator[Shape]:
        yield self.dims

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        if (shifts := self.shifts) is None:
            raise NotLocal
        return vector.shifted(shifts.adjoint() if adjoint else shifts)


class Verbatim(Leaf):
    """The products just as PyLops gives them, even where it drops imaginary parts."""

    def _is_real(self, xp: Namespace) -> bool:
        return False


class ManyBlocks(Leaf):
    """A block-diagonal operator that is applied whole. Its `tree` only tells of its structure."""

    def __init__(self, operator: HasProducts, tree: Node) -> None:
        super().__init__(operator)
        self._tree = tree
        self.has_derivative = tree.has_derivative
        self.traceable = tree.traceable

    def forget(self) -> None:
        super().forget()
        if hasattr(self, "_tree"):
            self._tree.forget()

    def padding(self, xp: Namespace) -> Array:
        return self._tree.padding(xp)

    def grids(self) -> Iterator[Shape]:
        return self._tree.grids()

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        return self._tree.trace(vector, adjoint)

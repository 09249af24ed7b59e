"""PyLops' convolutions. Their taps are read from their response to impulses."""

from itertools import product

import numpy as np
from pylops import LinearOperator, Smoothing1D, Smoothing2D, SmoothingND, signalprocessing

from ..._backends.arrays import EPS, Array, Shape
from ..._model.linear.coefficients import SHORT, constant, inside
from ..._model.linear.taps import Shifts
from .confirmation import has_shifts
from .leaves import LocalLeaf

CONVOLUTIONS = (
    signalprocessing.Convolve1D,
    signalprocessing.Convolve2D,
    signalprocessing.ConvolveND,
    Smoothing1D,
    Smoothing2D,
    SmoothingND,
)
#: A longer filter is applied sooner by an FFT.
_MOST_TAPS = 81
#: A convolution by FFT leaves noise of up to this many roundings where it has no tap.
_NOISE = 64


class Convolution(LocalLeaf):
    operator: LinearOperator

    def __init__(self, op: LinearOperator) -> None:
        super().__init__(op)
        self.dims = tuple(map(int, op.dims))

    def find_shifts(self) -> Shifts | None:
        op = self.operator
        dims = self.dims
        if op.shape[0] != op.shape[1]:
            return None
        found: dict[Shape, complex] = {}
        # On a short axis the middle may be too near the ends to show the whole filter.
        for spot in product(*({0, n - 1} if n < SHORT // 2 else {n // 2} for n in dims)):
            impulse = np.zeros(dims, np.result_type(op.dtype, float))
            impulse[spot] = 1
            response = np.reshape(op.matvec(impulse.ravel()), dims)
            moduli = np.abs(response)
            seen = np.argwhere(moduli > _NOISE * EPS * moduli.max())
            if len(seen) > _MOST_TAPS:
                return None
            found |= {tuple((spot - at).tolist()): response[tuple(at)] for at in seen}
        shifts = Shifts(
            dims, {offset: self._cut_off(offset, found[offset]) for offset in sorted(found)}
        )
        # The bound needs the taps to double precision, whatever dtype the operator declares.
        return shifts if found and has_shifts(op, shifts, np.dtype(float)) else None

    def _cut_off(self, offset: Shape, value: complex) -> Array:
        values = constant(value, len(offset))
        for axis, step in enumerate(offset):
            values = values * inside(axis, step, self.dims) if step else values
        return values

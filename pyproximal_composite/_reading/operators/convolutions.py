"""PyLops' convolutions. Their taps are read from their response to impulses."""

import copy
from itertools import product

import numpy as np
import pylops
from pylops import LinearOperator, signalprocessing

from ..._backends.arrays import EPS, Array, Shape
from ..._model.linear.coefficients import SHORT, constant, inside
from ..._model.linear.convolution import FFTConvolution
from ..._model.linear.nodes import Node
from ..._model.linear.taps import Shifts
from ..classes import classes_of
from .confirmation import has_shifts
from .leaves import Leaf, LocalLeaf

CONVOLUTIONS = (
    *classes_of(signalprocessing, "Convolve1D", "Convolve2D", "ConvolveND"),
    *classes_of(pylops, "Smoothing1D", "Smoothing2D", "SmoothingND"),
)
#: A longer filter is applied sooner by an FFT.
_MOST_TAPS = 81
#: A convolution by FFT leaves noise of up to this many roundings where it has no tap.
_NOISE = 64
_AGREEMENT = 1e-13
#: A smaller array is not worth preparing for.
_SMALLEST_FFT = 1024


def _with_double_filter(op: LinearOperator) -> LinearOperator:
    """Return a copy that holds the same filter in double precision.

    SciPy transforms a filter in its own precision, and that rounding would hide the taps.
    """
    wide = copy.copy(op)
    for name, value in vars(op).items():
        if name in ("h", "hstar") and isinstance(value, np.ndarray):
            setattr(wide, name, value.astype(np.result_type(value, float)))
        elif name == "Op" and isinstance(value, LinearOperator):
            wide.Op = _with_double_filter(value)
    return wide


class Convolution(LocalLeaf):
    operator: LinearOperator

    def __init__(self, op: LinearOperator) -> None:
        super().__init__(op)
        self.dims = tuple(map(int, op.dims))
        if isinstance(taps := getattr(op, "h", None), np.ndarray):
            self.filter_size = int(np.count_nonzero(taps))

    def prepared(self) -> Node:
        """PyLops transforms the filter again at every product, so we read it from an impulse."""
        if self.shape[0] != self.shape[1] or self.shape[0] < _SMALLEST_FFT:
            return self
        exact = Leaf(_with_double_filter(self.operator))
        impulse = np.zeros(self.dims)
        middle = np.array(self.dims) // 2
        impulse[*middle] = 1
        response = exact.forward(impulse.ravel()).reshape(self.dims)
        moduli = np.abs(response)
        seen = np.argwhere(moduli > _NOISE * EPS * moduli.max())
        if np.iscomplexobj(response) or not seen.size:
            return self
        first = np.minimum(seen.min(axis=0), middle)
        last = np.maximum(seen.max(axis=0), middle)
        taps = response[*map(slice, first, last + 1)].astype(float)
        fast = FFTConvolution(self.dims, taps, tuple((middle - first).tolist()))
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        image = exact.forward(probe)
        agrees = np.abs(fast.forward(probe) - image).max() <= _AGREEMENT * np.abs(image).max()
        return fast if agrees else self

    def find_shifts(self) -> Shifts | None:
        op = _with_double_filter(self.operator)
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

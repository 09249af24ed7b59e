"""PyLops' convolutions. Their taps are read from their response to impulses."""

import copy
from contextlib import suppress
from itertools import product

import numpy as np
import pylops
from pylops import LinearOperator, signalprocessing

from ..._backends.arrays import EPS, Array, Shape
from ..._model.linear.coefficients import SHORT, within
from ..._model.linear.combs import NOISE
from ..._model.linear.convolution import FFTConvolution
from ..._model.linear.nodes import Node
from ..._model.linear.taps import Shifts, Traced
from ..classes import classes_of
from .confirmation import has_shifts
from .leaves import Leaf, LocalLeaf

CONVOLUTIONS = (
    *classes_of(signalprocessing, "Convolve1D", "Convolve2D", "ConvolveND"),
    *classes_of(pylops, "Smoothing1D", "Smoothing2D", "SmoothingND"),
)
#: A longer filter is applied sooner by an FFT.
_MOST_TAPS = 81
#: Our FFT stands in for PyLops' if their products agree to this part of the largest entry.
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


def _response(op: LinearOperator, spot: Shape) -> tuple[Array, Array]:
    """Return the response to an impulse at `spot`, and the places where it is more than noise."""
    impulse = np.zeros(op.dims)
    impulse[spot] = 1
    response = Leaf(op).forward(impulse.ravel()).reshape(op.dims)
    moduli = np.abs(response)
    return response, np.argwhere(moduli > NOISE * EPS * moduli.max())


def _find_shifts(op: LinearOperator, dims: Shape) -> Shifts | None:
    found: dict[Shape, complex] = {}
    # On a short axis the middle may be too near the ends to show the whole filter.
    for spot in product(*({0, n - 1} if n < SHORT // 2 else {n // 2} for n in dims)):
        response, seen = _response(op, spot)
        if len(seen) > _MOST_TAPS:
            return None
        found |= {tuple((spot - at).tolist()): response[tuple(at)] for at in seen}
    shifts = Shifts(dims, {at: within(found[at], at, dims) for at in sorted(found)})
    # The bound needs the taps to double precision, whatever dtype the operator declares.
    return shifts if found and has_shifts(op, shifts, np.dtype(float)) else None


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
        exact = _with_double_filter(self.operator)
        middle = np.array(self.dims) // 2
        response, seen = _response(exact, tuple(middle))
        if np.iscomplexobj(response) or not seen.size:
            return self
        first = np.minimum(seen.min(axis=0), middle)
        last = np.maximum(seen.max(axis=0), middle)
        taps = response[*map(slice, first, last + 1)].astype(float)
        fast = FFTConvolution(self.dims, taps, tuple((middle - first).tolist()))
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        image = Leaf(exact).forward(probe)
        agrees = np.abs(fast.forward(probe) - image).max() <= _AGREEMENT * np.abs(image).max()
        return fast if agrees else self

    def forget(self) -> None:
        super().forget()
        self.shifts = None
        self._is_read = False

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        if not self._is_read and self.shape[0] == self.shape[1]:
            with suppress(ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
                self.shifts = _find_shifts(_with_double_filter(self.operator), self.dims)
            self._is_read = True
        return super().trace(vector, adjoint)

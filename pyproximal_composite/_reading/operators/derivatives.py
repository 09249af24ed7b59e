"""PyLops' derivatives. Their attributes may be out of date, so their products tell the scheme."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pylops
import scipy.sparse as sp
from pylops import LinearOperator

from ..._backends.arrays import Array, Matrix, Namespace, Shape
from ..._model.linear.coefficients import SHORT, spread
from ..._model.linear.stencil import Difference, Stencil
from ..._model.linear.taps import Shifts, strides_of
from ..classes import classes_of
from ..state import once, runs_other_code
from .confirmation import has_shifts, is_unmodified, matches, probe
from .leaves import LocalLeaf

DERIVATIVES = classes_of(pylops, "FirstDerivative", "SecondDerivative")
#: No row of a PyLops derivative reaches further than two samples from the diagonal.
_REACH = 2


class _Reading(NamedTuple):
    shifts: Shifts
    #: What the taps amount to, if that is a one-sided difference.
    difference: Difference | None
    #: PyLops' own is wrong for order 5 with edges, on an axis of three samples.
    has_true_adjoint: bool


def _settings(op: LinearOperator) -> dict[str, object]:
    names = ("axis", "sampling", "kind", "edge", "order", "dtype")
    return {name: getattr(op, name) for name in names if hasattr(op, name)}


def _rebuilt(op: LinearOperator, dims: Shape | None = None) -> LinearOperator:
    return type(op)(dims or op.dims, name=op.name, **_settings(op))


def _real_sampling(op: LinearOperator) -> float:
    # A complex Laplacian stores its real sampling as a complex number.
    sampling = complex(op.sampling)
    if sampling.imag:
        raise TypeError("the sampling is complex")
    return sampling.real


def _dims(op: LinearOperator) -> Shape:
    return tuple(map(int, np.ravel(op.dims)))


def _axis(op: LinearOperator) -> int:
    return int(op.axis) % len(op.dims)


def _shifts(op: LinearOperator, scheme: dict[str, object]) -> Shifts:
    """Return the taps that `op` has if it follows this scheme, from a short line of its class."""
    dims = _dims(op)
    along = [k == _axis(op) for k in range(len(dims))]
    rows = np.arange(min(dims[_axis(op)], SHORT))
    line = type(op)(rows.size, sampling=_real_sampling(op), edge=op.edge, **scheme)
    # Columns that are further apart than the band do not overlap, so one product reads many.
    period = 2 * _REACH + 1
    responses = np.array([line.matvec((rows % period == k) * 1.0) for k in range(period)])
    taps = {}
    for step in range(-_REACH, _REACH + 1):
        values = responses[(rows + step) % period, rows]
        if values.any():
            offset = tuple(step * is_axis for is_axis in along)
            taps[offset] = values.reshape([-1 if is_axis else 1 for is_axis in along])
    return Shifts(dims, taps)


def _as_difference(op: LinearOperator, shifts: Shifts) -> Difference | None:
    axis = _axis(op)
    for forward in (True, False):
        difference = Difference(axis, forward, 1 / _real_sampling(op), shifts.dims[axis])
        own = difference.shifts(shifts.dims).taps
        if all(np.all(own.get(at, 0) == shifts.taps.get(at, 0)) for at in own | shifts.taps):
            return difference
    return None


def _read_by_products(op: LinearOperator) -> _Reading | None:
    """Return the taps of the first scheme that gives the product of `op`."""
    # Assigning to `kind` or `order` has no effect in PyLops, so they are only the first guess.
    schemes = [{name: getattr(op, name) for name in ("kind", "order") if hasattr(op, name)}]
    schemes += [{"kind": kind} for kind in ("forward", "backward", "centered")]
    for scheme in [*schemes, {"kind": "centered", "order": 5}]:
        with suppress(Exception):
            shifts = _shifts(op, scheme)
            if matches(shifts.apply, op):
                has_true_adjoint = has_shifts(op, shifts, np.dtype(op.dtype))
                return _Reading(shifts, _as_difference(op, shifts), has_true_adjoint)
    return None


def _read(op: LinearOperator, unmodified: bool) -> _Reading | None:
    """Read a small copy if `op` is as its constructor made it, and otherwise `op` itself."""
    if not (unmodified or is_unmodified(op, _rebuilt)):
        return _read_by_products(op)
    axis = _axis(op)
    dims = tuple(min(n, SHORT if k == axis else 2) for k, n in enumerate(_dims(op)))
    settings = dims, *(_settings(op) | {"sampling": _real_sampling(op)}).values()
    reading = once(type(op), settings, lambda: _read_by_products(_rebuilt(op, dims)))
    return reading if isinstance(reading, _Reading) else None


class UnevenSampling(ValueError):
    """A derivative was given an array as its sampling, and cannot apply it."""


def _check_uneven_sampling(op: LinearOperator) -> None:
    try:
        op.rmatvec(op.matvec(probe(op.shape[1])))
    except (TypeError, ValueError) as error:
        raise UnevenSampling(
            f"the sampling of a {type(op).__name__} must be one number. For samples at uneven "
            "positions t, use TrendFilter(t, sigma, order=...)"
        ) from error


class Derivative(LocalLeaf):
    """A `FirstDerivative` or a `SecondDerivative`, or an instance of a subclass."""

    has_derivative = True
    operator: LinearOperator

    def __init__(self, op: LinearOperator, unmodified: bool = False) -> None:
        super().__init__(op)
        self.dims = _dims(op)
        if np.size(getattr(op, "sampling", 1)) > 1:
            _check_uneven_sampling(op)
        reading = None
        if type(op) in DERIVATIVES and not runs_other_code(op):
            with suppress(Exception):
                reading = _read(op, unmodified)
        self._difference = reading.difference if reading else None
        self._has_true_adjoint = reading is None or reading.has_true_adjoint
        # An array among the attributes, such as an uneven sampling, makes it no plain derivative.
        arrays = any(isinstance(value, np.ndarray) for value in vars(op).values())
        if reading and (self._difference or not arrays):
            self.explicit = True
            self.shifts = reading.shifts._replace(dims=self.dims)
        self.traceable = self.explicit

    def _apply(self, name: str, x: Array) -> Array:
        if name == "rmatvec" and self.shifts and not self._has_true_adjoint:
            return self.shifts.adjoint().apply(x)
        if self._difference is None:
            return super()._apply(name, x)
        # PyLops' own product transposes the array and rounds to the operator's dtype.
        return self._difference.apply(x.reshape(self.dims), name == "rmatvec").ravel()

    def stencil(self) -> Stencil | None:
        if (difference := self._difference) is None:
            return None
        return Stencil(self.dims, (difference._replace(length=self.dims[difference.axis]),))

    def padding(self, xp: Namespace) -> Array:
        return xp.equal(self.forward(xp.asarray(probe(self.shape[1]))), 0)

    def matrix(self) -> Matrix | None:
        if self.shifts is None:
            return None
        taps = self.shifts.taps
        diagonals = np.empty((len(taps), *self.dims))
        for diagonal, values in zip(diagonals, taps.values(), strict=True):
            diagonal[:] = spread(values, self.dims)
        # SciPy stores a diagonal by columns, and taps go by rows. So we build the transpose.
        steps = [-np.dot(offset, strides_of(self.dims)) for offset in taps]
        return sp.dia_array((diagonals.reshape(-1, self.shape[0]), steps), self.shape).tocsc().T

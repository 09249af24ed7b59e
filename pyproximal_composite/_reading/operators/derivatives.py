"""PyLops' derivatives. Their attributes may be out of date, so their products tell the scheme."""

import math
from contextlib import suppress
from functools import partial
from typing import cast

import numpy as np
import pylops
import scipy.sparse as sp
from pylops import LinearOperator

from ..._backends.arrays import Array, Matrix, Namespace, Shape
from ..._model.linear.coefficients import SHORT
from ..._model.linear.stencil import Difference, Stencil
from ..._model.linear.taps import Shifts
from ..classes import classes_of
from ..state import once, runs_other_code
from .confirmation import has_shifts, is_unmodified, matches, probe
from .leaves import LocalLeaf

DERIVATIVES = classes_of(pylops, "FirstDerivative", "SecondDerivative")
#: No row of a PyLops derivative reaches further than two samples from the diagonal.
_REACH = 2
#: A line of this length has every kind of row: those of both edges, and inner ones.
_SHORT = 4 * _REACH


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


def _one_sided(op: LinearOperator, kind: str) -> Stencil:
    dims = tuple(map(int, op.dims))
    axis = int(op.axis) % len(dims)
    return Stencil(dims, (Difference(axis, kind == "forward", 1 / _real_sampling(op), dims[axis]),))


def _apply(stencil: Stencil, adjoint: bool, x: Array) -> Array:
    return stencil.differences[0].apply(x.reshape(stencil.dims), adjoint).ravel()


def _side(op: LinearOperator) -> str:
    """Return the kind of one-sided difference that `op` computes, or "other"."""
    for kind in ("forward", "backward"):
        if matches(partial(_apply, _one_sided(op, kind), False), op):
            return kind
    return "other"


def _stencil(op: LinearOperator, unmodified: bool) -> Stencil | None:
    if unmodified or is_unmodified(op, _rebuilt):
        dims = tuple(min(int(n), _SHORT) for n in op.dims)
        settings = dims, *(_settings(op) | {"sampling": _real_sampling(op)}).values()
        kind = once(type(op), settings, lambda: _side(_rebuilt(op, dims)))
    else:
        kind = _side(op)
    return None if kind in (None, "other") else _one_sided(op, cast(str, kind))


def _band(line: LinearOperator) -> Matrix:
    # Columns that are further apart than the band do not overlap, so one product reads many.
    period = 2 * _REACH + 1
    rows = np.arange(line.shape[0])
    combs = np.array([line.matvec((rows % period == k) * 1.0) for k in range(period)])
    columns = rows[:, None] + np.arange(-_REACH, _REACH + 1)
    values = combs[columns % period, rows[:, None]]
    stored = (values != 0) & (columns >= 0) & (columns < rows.size)
    starts = np.concatenate([[0], np.cumsum(stored.sum(axis=1))])
    return sp.csr_array((values[stored], columns[stored], starts), shape=line.shape)


def _matrix(op: LinearOperator, scheme: dict[str, object]) -> Matrix:
    """Return the matrix that `op` has, in double precision, if it follows this scheme."""
    dims = tuple(map(int, op.dims))
    axis = int(op.axis) % len(dims)
    band = _band(type(op)(dims[axis], sampling=_real_sampling(op), edge=op.edge, **scheme))
    if band.shape == op.shape:
        return band
    band = sp.kron(sp.eye_array(math.prod(dims[:axis])), band, format="csr")
    return sp.kron(band, sp.eye_array(math.prod(dims[axis + 1 :])), format="csr")


def _shifts(op: LinearOperator) -> Shifts:
    """Return the taps that `op` has if its attributes are up to date."""
    dims = tuple(map(int, op.dims))
    axis = int(op.axis) % len(dims)
    settings = _settings(op)
    settings |= {"axis": 0, "sampling": _real_sampling(op), "dtype": float}
    length = min(dims[axis], SHORT)
    band = _band(type(op)(length, **settings))
    taps = {}
    for step in range(-_REACH, _REACH + 1):
        if (diagonal := band.diagonal(step)).any():
            values = np.pad(diagonal, (max(-step, 0), max(step, 0)))
            offset = tuple(step * (k == axis) for k in range(len(dims)))
            taps[offset] = values.reshape([-1 if k == axis else 1 for k in range(len(dims))])
    return Shifts(dims, taps)


def _confirmed_shifts(op: LinearOperator) -> Shifts | None:
    shifts = _shifts(op)
    return shifts if has_shifts(op, shifts, np.dtype(op.dtype)) else None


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
        self.explicit = type(op) in DERIVATIVES and not runs_other_code(op)
        self.dims = tuple(map(int, np.ravel(op.dims)))
        self._unmodified = unmodified
        if np.size(getattr(op, "sampling", 1)) > 1:
            _check_uneven_sampling(op)
        self._stencil = None
        if self.explicit and type(op) in classes_of(pylops, "FirstDerivative"):
            with suppress(Exception):
                self._stencil = _stencil(op, unmodified)
        # An array among the attributes, such as an uneven sampling, makes it no plain derivative.
        arrays = any(isinstance(value, np.ndarray) for value in vars(op).values())
        if self._stencil is None and arrays:
            self.explicit = False
        self.traceable = self.explicit

    def _apply(self, name: str, x: Array) -> Array:
        if self._stencil is None:
            return super()._apply(name, x)
        # PyLops' own product transposes the array and rounds to the operator's dtype.
        return _apply(self._stencil, name == "rmatvec", x)

    def stencil(self) -> Stencil | None:
        return self._stencil

    def find_shifts(self) -> Shifts | None:
        op = self.operator
        if self._stencil is not None:
            return self._stencil.differences[0].shifts(self.dims)
        if not self.explicit:
            return None
        if not (self._unmodified or is_unmodified(op, _rebuilt)):
            return _confirmed_shifts(op)
        axis = int(op.axis) % len(self.dims)
        dims = tuple(min(n, SHORT if k == axis else 2) for k, n in enumerate(self.dims))
        settings = "taps", dims, *(_settings(op) | {"sampling": _real_sampling(op)}).values()
        small = once(type(op), settings, lambda: _confirmed_shifts(_rebuilt(op, dims)))
        return small._replace(dims=self.dims) if isinstance(small, Shifts) else None

    def padding(self, xp: Namespace) -> Array:
        return xp.equal(self.forward(xp.asarray(probe(self.shape[1]))), 0)

    def matrix(self) -> Matrix | None:
        op = self.operator
        # Assigning to `kind` or `order` has no effect in PyLops, so they are only the first guess.
        schemes = [{name: getattr(op, name) for name in ("kind", "order") if hasattr(op, name)}]
        schemes += [{"kind": kind} for kind in ("forward", "backward", "centered")]
        for scheme in [*schemes, {"kind": "centered", "order": 5}] if self.explicit else []:
            with suppress(Exception):
                if matches((matrix := _matrix(op, scheme)).dot, op):
                    return matrix
        return None

"""Convex functions as costs and cones, in the form that a conic solver takes."""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array, Matrix, Values, columns_of
from ...._model.functions.base import Function
from ...._model.functions.logarithm import NegativeLog
from ...._model.functions.norms import GroupNorm, SparseGroupNorm, Spectral, SquaredNorm
from ...._model.functions.opaque import QuadraticForm
from ...._model.functions.sets import Ball, CrossPolytope, HalfSpace, Interval, Simplices
from .tuning import FITTED


class Cone(Enum):
    ZERO = "ZeroConeT"
    NON_NEGATIVE = "NonnegativeConeT"
    SECOND_ORDER = "SecondOrderConeT"
    SEMIDEFINITE = "PSDTriangleConeT"
    EXPONENTIAL = "ExponentialConeT"


class NoConicForm(Exception):
    """The function is not known to have one."""


class Triplets:
    """A sparse matrix that is being put together."""

    def __init__(self) -> None:
        self._parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]

    def add(self, rows: Array, columns: Array, values: Values) -> None:
        rows, columns, entries = np.broadcast_arrays(rows, columns, values)
        self._parts.append((rows.ravel(), columns.ravel(), entries.ravel()))

    def arrays(self) -> tuple[Array, Array, Array]:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        return rows, columns, values

    def matrix(self, shape: tuple[int, int]) -> Matrix:
        rows, columns, values = self.arrays()
        return sp.csc_array((values, (rows, columns)), shape)


class ConicForm:
    """Minimise ``u' P u / 2 + q' u``, where ``A u + constants`` lies in the `cones`."""

    def __init__(self) -> None:
        self.size = 0
        self.height = 0
        self.P = Triplets()
        self.A = Triplets()
        self._q = Triplets()
        self._constants = [np.zeros(0)]
        #: Each kind, the number that gives the solver its size, and how many follow each other.
        self.cones: list[tuple[Cone, int, int]] = []

    def variables(self, *shape: int) -> Array:
        first = self.size
        self.size += math.prod(shape)
        return np.arange(first, self.size).reshape(shape)

    def cost(self, variables: Array, slopes: Values) -> None:
        self._q.add(variables, variables, slopes)

    def rows(self, cone: Cone, constants: Array, order: int = 0) -> Array:
        """Add one cone for each row of `constants`, and return the rows of `A` in that shape."""
        first = self.height
        self.height += constants.size
        self._constants.append(constants.ravel())
        if cone in (Cone.ZERO, Cone.NON_NEGATIVE):
            self.cones.append((cone, constants.size, int(constants.size > 0)))
        else:
            self.cones.append((cone, order or constants.shape[1], len(constants)))
        return np.arange(first, self.height).reshape(constants.shape)

    @property
    def q(self) -> Array:
        variables, _, slopes = self._q.arrays()
        return np.bincount(variables, slopes, self.size).astype(float)

    @property
    def constants(self) -> Array:
        return np.concatenate(self._constants)


class Argument(NamedTuple):
    """The function is taken at `unit` times these variables, and multiplied by `factor`."""

    #: One row for each entry, with one real number or two.
    variables: Array
    unit: Values
    factor: float


def _lengths(form: ConicForm, groups: Array, less: Array | None = None) -> Array:
    """Return variables that are at least the norm of each row of `groups`, `less` some others."""
    count, size = groups.shape
    lengths = form.variables(count)
    if size == 1:
        rows = form.rows(Cone.NON_NEGATIVE, np.zeros((count, 2)))
        form.A.add(rows, lengths[:, None], 1.0)
        signs: Values = np.array([1.0, -1.0])
    else:
        rows = form.rows(Cone.SECOND_ORDER, np.zeros((count, size + 1)))
        form.A.add(rows[:, 0], lengths, 1.0)
        rows = rows[:, 1:]
        signs = 1.0
    form.A.add(rows, groups, signs)
    if less is not None:
        form.A.add(rows, less, -signs)
    return lengths


def _at_most(form: ConicForm, variables: Array, coefficients: Values, limit: float) -> None:
    if limit < FITTED.far:
        form.A.add(form.rows(Cone.NON_NEGATIVE, np.array([limit])), variables, -coefficients)


def _group_norm(form: ConicForm, f: GroupNorm, argument: Argument) -> None:
    variables, unit, factor = argument
    groups = np.hstack(np.split(variables, f.group))
    weights = factor * f.weight * unit + np.zeros(len(groups))
    groups = groups[used := weights > 0]
    smooth = None
    if f.smoothing:
        smooth = form.variables(*groups.shape)
        form.P.add(smooth, smooth, (weights * unit / f.smoothing)[used, None])
    form.cost(_lengths(form, groups, smooth), weights[used])


def _interval(form: ConicForm, f: Interval, argument: Argument) -> None:
    variables, unit, _ = argument
    lower, upper = (bound / unit + np.zeros(len(variables)) for bound in (f.lower, f.upper))
    equal = lower == upper
    constants = -lower[equal, None] + np.zeros(variables.shape[1])
    form.A.add(form.rows(Cone.ZERO, constants), variables[equal], 1.0)
    for sign, limits in ((1.0, -lower), (-1.0, upper)):
        kept = ~equal & (limits < FITTED.far)
        form.A.add(form.rows(Cone.NON_NEGATIVE, limits[kept]), variables[kept, 0], sign)


def _logarithm(form: ConicForm, f: NegativeLog, argument: Argument) -> None:
    variables = argument.variables[:, 0]
    weights = argument.factor * f.weight + np.zeros(variables.size)
    bounded = variables[(weights == 0) & (f.lower == 0)]
    form.A.add(form.rows(Cone.NON_NEGATIVE, np.zeros(bounded.size)), bounded, 1.0)
    counted = variables[weights > 0]
    logarithms = form.variables(counted.size)
    rows = form.rows(Cone.EXPONENTIAL, np.tile([0.0, 1, 0], (counted.size, 1)))
    form.A.add(rows[:, 0], logarithms, 1.0)
    form.A.add(rows[:, 2], counted, 1.0)
    form.cost(logarithms, -weights[weights > 0])


def _simplices(form: ConicForm, f: Simplices, argument: Argument) -> None:
    variables = f.rows(argument.variables[:, 0])
    form.A.add(form.rows(Cone.NON_NEGATIVE, np.zeros(variables.shape)), variables, 1.0)
    totals = np.full((len(variables), 1), -f.radius / argument.unit)
    form.A.add(form.rows(Cone.ZERO, totals), variables, 1.0)


def _nuclear_norm(form: ConicForm, variables: Array) -> tuple[Array, float]:
    """Return variables, and the factor that makes their sum at least the nuclear norm."""
    real = variables[..., 0]
    signs = np.ones(real.shape)
    if variables.shape[2] == 2:
        # This real matrix has each singular value of the complex one twice.
        imaginary = variables[..., 1]
        real = np.block([[real, imaginary], [imaginary, real]])
        signs = np.block([[signs, -signs], [signs, signs]])
    height, width = real.shape
    order = height + width
    places = form.variables(order * (order + 1) // 2 - real.size)
    column, row = np.tril_indices(order)
    corner = (row < height) & (column >= height)
    rows = form.rows(Cone.SEMIDEFINITE, np.zeros((1, row.size)), order)[0]
    inside = row[corner], column[corner] - height
    form.A.add(rows[corner], real[inside], math.sqrt(2) * signs[inside])
    form.A.add(rows[~corner], places, 1.0)
    return places[(row == column)[~corner]], 0.5 / variables.shape[2]


def _spectral(form: ConicForm, f: Spectral, argument: Argument) -> None:
    variables, unit, factor = argument
    penalty = f.penalty
    is_sum = type(penalty) is GroupNorm and penalty.group == 1 and not penalty.smoothing
    if not (is_sum or type(penalty) is CrossPolytope):
        raise NoConicForm
    diagonal, share = _nuclear_norm(form, variables.reshape(*f.shape, -1))
    if isinstance(penalty, GroupNorm):
        form.cost(diagonal, share * factor * unit * np.max(penalty.weight))
    elif isinstance(penalty, CrossPolytope):
        _at_most(form, diagonal, share, float(penalty.radius / unit))


def add_function(form: ConicForm, f: Function, argument: Argument) -> None:
    variables, unit, factor = argument
    if type(f) is GroupNorm:
        _group_norm(form, f, argument)
    elif type(f) is SparseGroupNorm:
        for norm in f.norms:
            _group_norm(form, norm, argument)
    elif type(f) is SquaredNorm:
        form.P.add(variables.T, variables.T, factor * f.weight * unit**2)
    elif type(f) is QuadraticForm:
        matrix = factor * unit**2 * columns_of(f.gradient, len(variables))
        rows, columns = np.nonzero(np.triu(matrix))
        form.P.add(variables[rows].T, variables[columns].T, matrix[rows, columns])
    elif type(f) is Interval:
        _interval(form, f, argument)
    elif type(f) is NegativeLog:
        _logarithm(form, f, argument)
    elif type(f) is Ball:
        _at_most(form, _lengths(form, variables.reshape(1, -1)), 1.0, float(f.radius / unit))
    elif type(f) is CrossPolytope:
        _at_most(form, _lengths(form, variables), 1.0, float(f.radius / unit))
    elif type(f) is HalfSpace:
        length = float(np.linalg.norm(f.normal))
        _at_most(form, variables[:, 0], f.normal / length, float(f.level / (length * unit)))
    elif type(f) is Simplices:
        _simplices(form, f, argument)
    elif type(f) is Spectral:
        _spectral(form, f, argument)
    else:
        raise NoConicForm


def add_conjugate(form: ConicForm, f: Function, argument: Argument) -> None:
    """Add the conjugate of `f`, as the dual of the problem that defines it."""
    variables, unit, factor = argument
    primal = ConicForm()
    own = primal.variables(*variables.shape)
    add_function(primal, f, Argument(own, 1 / (factor * unit), factor))
    # The other cones are their own duals.
    if any(cone is Cone.EXPONENTIAL for cone, _, _ in primal.cones):
        raise NoConicForm
    multipliers = form.variables(primal.height)
    form.cost(multipliers, primal.constants)
    start = 0
    for cone, order, count in primal.cones:
        size = order * (order + 1) // 2 if cone is Cone.SEMIDEFINITE else order
        inside = multipliers[start : start + count * size].reshape(count, size)
        start += inside.size
        if cone is not Cone.ZERO:
            form.A.add(form.rows(cone, np.zeros(inside.shape), order), inside, 1.0)
    # These rows say that the Lagrangian is stationary at a point that has the variables `point`.
    stationary = form.rows(Cone.ZERO, -primal.q)
    form.A.add(stationary[own], variables, 1.0)
    rows, columns, values = primal.A.arrays()
    form.A.add(stationary[columns], multipliers[rows], values)
    rows, columns, values = primal.P.arrays()
    curved, places = np.unique(np.append(rows, columns), return_inverse=True)
    first, second = np.split(form.variables(curved.size)[places], 2)
    form.P.add(first, second, values)
    form.A.add(stationary[rows], second, -values)
    form.A.add(stationary[columns], first, -values * (rows != columns))

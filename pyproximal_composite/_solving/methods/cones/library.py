"""A guess by Clarabel's interior-point method, which comes with the ``fast`` extra."""

from functools import cache
from importlib import import_module
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array
from .conic_form import Argument, Cone, ConicForm, NoConicForm, add_conjugate, add_function
from .newton import Sizes
from .stacking import Stack
from .tuning import FITTED


@cache
def has_clarabel() -> bool:
    try:
        import_module("clarabel")
    except ImportError:
        return False
    return True


class Guess(NamedTuple):
    x: Array
    p: Array
    #: What Clarabel believes, which only suggests where to look for a certificate.
    suspicion: Literal["infeasible", "unbounded"] | None


def _conic_form(stack: Stack, centre: Array, sizes: Sizes) -> ConicForm:
    """Return the problem in units of `sizes`. Its first variables are the move from `centre`.

    Its first rows tie one variable to each row of the stack, so their duals are those that we want.
    """
    form = ConicForm()
    height, width = stack.K.shape
    move = form.variables(width)
    values = form.variables(height)
    ties = form.rows(Cone.ZERO, -stack.values(centre) / sizes.x)
    if sp.issparse(stack.K):
        entries = stack.K.tocoo()
        form.A.add(entries.row, entries.col, -entries.data)
    else:
        rows, columns = np.nonzero(stack.K)
        form.A.add(rows, columns, -stack.K[rows, columns])
    form.A.add(ties, values, 1.0)
    form.cost(move, stack.slope / sizes.force)
    for piece in stack.pieces:
        variables = values[piece.rows].reshape(-1, 1 + piece.is_complex)
        argument = Argument(variables, piece.unit * sizes.x, piece.factor / (sizes.x * sizes.force))
        (add_conjugate if piece.conjugated else add_function)(form, piece.core, argument)
    return form


def guess_by_clarabel(stack: Stack, centre: Array, sizes: Sizes) -> Guess | None:
    """Return Clarabel's point, or None if it has none to offer."""
    try:
        form = _conic_form(stack, centre, sizes)
    except NoConicForm:
        return None
    clarabel = import_module("clarabel")
    cones = []
    for cone, order, count in form.cones:
        kind = getattr(clarabel, cone.value)
        cones += [kind() if cone is Cone.EXPONENTIAL else kind(order)] * count
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = FITTED.clarabel
    P = form.P.matrix((form.size, form.size))
    A = -form.A.matrix((form.height, form.size))
    solution = clarabel.DefaultSolver(P, form.q, A, form.constants, cones, settings).solve()
    height, width = stack.K.shape
    move = sizes.x * np.array(solution.x[:width])
    p = sizes.force * np.array(solution.z[:height])
    if not np.isfinite(move.sum() + p.sum()):
        return None
    status = str(solution.status)
    if "PrimalInfeasible" in status:
        return Guess(centre, p, "infeasible")
    if "DualInfeasible" in status:
        return Guess(move, 0 * p, "unbounded")
    return Guess(centre + move, p, None)

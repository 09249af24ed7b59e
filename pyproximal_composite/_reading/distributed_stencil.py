"""Recognising pylops-mpi's differences by their products. Importing this imports MPI.

This serves for an operator that has no twin, since it is modified or lives on only some ranks. All
ranks must call these functions together.
"""

from contextlib import suppress
from typing import cast

import numpy as np
from pylops_mpi import MPIFirstDerivative, MPIGradient, MPILinearOperator

from .._backends.arrays import Shape
from .._backends.mpi.form import by_planes, form_of
from .._backends.mpi.ranks import Ranks
from .._model.linear.stencil import Difference, Stencil
from .operators.confirmation import agree
from .watch import Watch


def unscaled(op: MPILinearOperator) -> tuple[MPILinearOperator, list[float]]:
    """Return the operator of which `op` is a real multiple, and the factors."""
    match getattr(op, "args", None):
        case (part, int() | float() | np.floating() | np.integer() as factor):
            if type(op) is type(part * factor):
                core, factors = unscaled(part)
                return core, [*factors, cast(float, factor)]
    return op, []


def is_derivative(op: MPILinearOperator) -> bool:
    return type(unscaled(op)[0]) in (MPIGradient, MPIFirstDerivative)


def rebuilt(op: MPILinearOperator, dims: Shape | None = None) -> MPILinearOperator:
    core, factors = unscaled(op)
    names = ("axes", "weights", "sampling", "kind", "edge", "order", "base_comm", "dtype")
    settings = {name: getattr(core, name) for name in names if hasattr(core, name)}
    copy = type(core)(dims or core.dims, **settings)
    for factor in factors:
        copy = copy * factor
    return copy


def _one_sided(op: MPILinearOperator, forward: bool) -> Stencil:
    core, factors = unscaled(op)
    dims = tuple(map(int, op.dims))
    gains = np.prod(factors, dtype=float) / np.array(core.sampling, float, ndmin=1)
    return Stencil(
        dims, tuple(Difference(k, forward, float(g), dims[k]) for k, g in enumerate(gains))
    )


def _sides(op: MPILinearOperator) -> list[bool]:
    """Say whether the product on this rank is the forward difference, and the backward one."""
    dims = tuple(map(int, op.dims))
    rank = op.base_comm.Get_rank()
    form = by_planes(dims, op.base_comm)
    start, stop = (sum(form.counts[:k]) * dims[0] // form.shape[0] for k in (rank, rank + 1))
    # Each plane has its own seed, so that a rank can draw those of its neighbours too.
    planes = range(max(start - 1, 0), min(stop + 1, dims[0]))
    grid = np.array([np.random.default_rng(k).uniform(-1, 1, dims[1:]) for k in planes])
    own = slice(start - planes.start, stop - planes.start)
    image = op.matvec(form.build(grid[own].flatten().astype(np.result_type(op.dtype, float))))
    theirs = form_of(image).flatten(image)
    products = (
        np.ravel([d.apply(grid, False)[own] for d in _one_sided(op, forward).differences])
        for forward in (True, False)
    )
    return [agree(ours, theirs, np.dtype(op.dtype)) for ours in products]


def compared_at_full_size(op: MPILinearOperator) -> Stencil | None:
    """Return the one-sided differences that a derivative computes, if it does."""
    ranks = Ranks(op.base_comm)
    sides = [False, False]
    with suppress(AttributeError, TypeError, ValueError):
        sides = _sides(op)
    forward, backward = (not ranks.any(not side) for side in sides)
    return _one_sided(op, forward) if forward or backward else None


def watch_parts(value: object, watch: Watch) -> None:
    """Watch an operator and all operators inside it."""
    if hasattr(value, "matvec"):
        watch.attributes(value)
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        for part in value:
            watch_parts(part, watch)

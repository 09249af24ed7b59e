"""The serial operator that a distributed one equals. Importing this imports MPI.

The twin is never applied at its full size. It only tells the taps. All ranks must call
`find_twin` together.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pylops
import pylops_mpi
from mpi4py import MPI
from pylops_mpi import MPILinearOperator

from .._backends.arrays import Shape
from .._backends.mpi.form import by_planes, form_of
from .._backends.mpi.ranks import Ranks
from .._model.linear.algebra import Stack
from .._model.linear.nodes import Node
from .distributed_stencil import rebuilt, unscaled
from .operators import read_operator
from .operators.confirmation import agree, is_unmodified, probe

_SERIAL: dict[type, Callable[..., pylops.LinearOperator]] = {
    pylops_mpi.MPIFirstDerivative: partial(pylops.FirstDerivative, axis=0),
    pylops_mpi.MPISecondDerivative: partial(pylops.SecondDerivative, axis=0),
    pylops_mpi.MPIGradient: pylops.Gradient,
    pylops_mpi.MPILaplacian: pylops.Laplacian,
}
#: An axis of this length has the rows of both edges and inner ones, for any scheme.
_SHORT = 6


def _serial(op: MPILinearOperator, dims: Shape) -> pylops.LinearOperator:
    core, factors = unscaled(op)
    names = ("axes", "weights", "sampling", "kind", "edge", "order")
    settings = {name: getattr(core, name) for name in names if hasattr(core, name)}
    return _SERIAL[type(core)](dims, **settings) * math.prod(factors)


def _agrees_when_small(op: MPILinearOperator, comm: MPI.Comm) -> bool:
    dims = (_SHORT * comm.Get_size(), *(min(int(n), _SHORT) for n in op.dims[1:]))
    form = by_planes(dims, comm)
    x = probe(math.prod(dims))
    own = slice(comm.Get_rank() * form.size, (comm.Get_rank() + 1) * form.size)
    small = rebuilt(op, dims)
    serial = _serial(op, dims)
    image = small.matvec(form.build(x[own].astype(np.result_type(op.dtype, float))))
    whole = serial.matvec(x).ravel()
    pairs = (whole, image), (serial.rmatvec(whole), small.rmatvec(image))
    return all(
        agree(ours.reshape(-1, x.size)[:, own].ravel(), form_of(v).flatten(v), np.dtype(op.dtype))
        for ours, v in pairs
    )


def find_twin(op: MPILinearOperator) -> Node | None:
    """Return the twin of a derivative or of a stack of them, if their products confirm it."""
    comm = op.base_comm
    ranks = Ranks(comm)
    is_stack = type(op) is pylops_mpi.MPIStackedVStack
    if is_stack:
        unmodified = is_unmodified(op, lambda op: type(op)(op.ops, op.base_comm, op.dtype))
        parts = [twin for twin in map(find_twin, op.ops) if twin is not None]
        return None if ranks.any(not unmodified) or len(parts) < len(op.ops) else Stack(parts)
    # Some constructors talk to all ranks of the program, whatever they are given.
    if type(unscaled(op)[0]) not in _SERIAL or comm.Get_size() < MPI.COMM_WORLD.Get_size():
        return None
    if ranks.any(not is_unmodified(op, rebuilt)) or ranks.any(not _agrees_when_small(op, comm)):
        return None
    return read_operator(_serial(op, tuple(map(int, op.dims))), "C")

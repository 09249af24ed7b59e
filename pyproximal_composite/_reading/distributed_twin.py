"""The serial operator that a distributed one equals. Importing this imports MPI.

The twin is never applied at its full size. It only tells the taps. All ranks must call
`find_twin` together.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import cast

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
from .operators import read_operator
from .operators.confirmation import agree, is_unmodified
from .watch import Watch

_SERIAL: dict[type, Callable[..., pylops.LinearOperator]] = {
    pylops_mpi.MPIFirstDerivative: partial(pylops.FirstDerivative, axis=0),
    pylops_mpi.MPISecondDerivative: partial(pylops.SecondDerivative, axis=0),
    pylops_mpi.MPIGradient: pylops.Gradient,
    pylops_mpi.MPILaplacian: pylops.Laplacian,
}
#: An axis of this length has the rows of both edges and inner ones, for any scheme.
_SHORT = 6
#: Where an array is cut off, ``C'C x`` changes in at most this many planes.
_HALO = 4


def _unscaled(op: MPILinearOperator) -> tuple[MPILinearOperator, list[float]]:
    """Return the operator of which `op` is a real multiple, and the factors."""
    match getattr(op, "args", None):
        case (part, int() | float() | np.floating() | np.integer() as factor):
            if type(op) is type(part * factor):
                core, factors = _unscaled(part)
                return core, [*factors, cast(float, factor)]
    return op, []


def is_derivative(op: MPILinearOperator) -> bool:
    return type(_unscaled(op)[0]) in (pylops_mpi.MPIGradient, pylops_mpi.MPIFirstDerivative)


def _settings(core: MPILinearOperator) -> dict[str, object]:
    names = ("axes", "weights", "sampling", "kind", "edge", "order")
    return {name: getattr(core, name) for name in names if hasattr(core, name)}


def _rebuilt(op: MPILinearOperator, dims: Shape | None = None) -> MPILinearOperator:
    core, factors = _unscaled(op)
    copy = type(core)(
        dims or core.dims, base_comm=core.base_comm, dtype=core.dtype, **_settings(core)
    )
    for factor in factors:
        copy = copy * factor
    return copy


def _serial(op: MPILinearOperator, dims: Shape, kind: str) -> pylops.LinearOperator:
    core, factors = _unscaled(op)
    return _SERIAL[type(core)](dims, **_settings(core) | {"kind": kind}) * math.prod(factors)


def _agrees_on_this_rank(op: MPILinearOperator, kind: str) -> bool:
    """Compare both products with the serial ones, on this rank's planes and a few around them."""
    dims = tuple(map(int, op.dims))
    rank = op.base_comm.Get_rank()
    form = by_planes(dims, op.base_comm)
    start, stop = (sum(form.counts[:k]) // math.prod(dims[1:]) for k in (rank, rank + 1))
    # Each plane has its own seed, so that a rank can draw those of its neighbours too.
    planes = range(max(start - _HALO, 0), min(stop + _HALO, dims[0]))
    x = np.array([np.random.default_rng(k).uniform(-1, 1, dims[1:]) for k in planes])
    own = slice(start - planes.start, stop - planes.start)
    image = op.matvec(form.build(x[own].flatten().astype(np.result_type(op.dtype, float))))
    theirs = [form_of(v).flatten(v) for v in (image, op.rmatvec(image))]
    serial = _serial(op, x.shape, kind)
    serial_image = serial.matvec(x.ravel()).ravel()
    ours = [
        v.reshape(-1, *x.shape)[:, own].ravel()
        for v in (serial_image, serial.rmatvec(serial_image))
    ]
    return all(agree(*pair, np.dtype(op.dtype)) for pair in zip(ours, theirs, strict=True))


def _confirmed_kind(op: MPILinearOperator, ranks: Ranks) -> str | None:
    """Return the kind of differences that `op` computes, if its products show one."""
    size = op.base_comm.Get_size()
    # Some constructors talk to all ranks of the program, whatever they are given.
    if size == MPI.COMM_WORLD.Get_size() and not ranks.any(not is_unmodified(op, _rebuilt)):
        tested = _rebuilt(op, (_SHORT * size, *(min(int(n), _SHORT) for n in op.dims[1:])))
        kinds = [str(_unscaled(op)[0].kind)]
    else:
        # No small copy can answer for it, and assigning to its `kind` has no effect.
        tested = op
        kinds = ["forward", "backward"] if is_derivative(op) else []
    for kind in kinds:
        agrees = False
        with suppress(AttributeError, TypeError, ValueError):
            agrees = _agrees_on_this_rank(tested, kind)
        if not ranks.any(not agrees):
            return kind
    return None


def find_twin(op: MPILinearOperator) -> Node | None:
    """Return the twin of a derivative or of a stack of them, if their products confirm it."""
    ranks = Ranks(op.base_comm)
    if type(op) is pylops_mpi.MPIStackedVStack:
        unmodified = is_unmodified(op, lambda op: type(op)(op.ops, op.base_comm, op.dtype))
        parts = [twin for twin in map(find_twin, op.ops) if twin is not None]
        return None if ranks.any(not unmodified) or len(parts) < len(op.ops) else Stack(parts)
    if type(_unscaled(op)[0]) not in _SERIAL or (kind := _confirmed_kind(op, ranks)) is None:
        return None
    return read_operator(_serial(op, tuple(map(int, op.dims)), kind), "C")


def watch_parts(value: object, watch: Watch) -> None:
    """Watch an operator and all operators inside it."""
    if hasattr(value, "matvec"):
        watch.attributes(value)
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        for part in value:
            watch_parts(part, watch)

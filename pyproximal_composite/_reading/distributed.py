"""Reading pylops-mpi's operators, proxes and arrays. Importing this imports MPI."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pylops_mpi
import pyproximal as pp
from pylops_mpi import DistributedArray, MPILinearOperator, StackedDistributedArray, proximal

from .._backends.arrays import Array, Namespace, Shape, Values
from .._backends.layout import Layout, UserArray
from .._backends.mpi.form import Partitioning, Split, Stacking, by_planes, form_of
from .._backends.mpi.layout import DistributedLayout, LocalView
from .._backends.mpi.ranks import Ranks
from .._model.functions.base import Function
from .._model.linear.coefficients import NotLocal
from .._model.linear.nodes import Node
from .._model.linear.stencil import Stencil
from .._model.linear.taps import Traced
from .._model.model import Model, Piece
from .._solving.options import Options
from .distributed_twin import find_twin, is_derivative, watch_parts
from .functions.reader import reads_like, reads_unconfirmed
from .inputs import as_array, step_size
from .operators import is_distributed
from .operators.leaves import Leaf
from .source import Source
from .terms import Arguments
from .watch import Watch

_SERIAL = pp.L1()
_WRAPPED = proximal.MPIProxOperator(_SERIAL)
reads_unconfirmed(proximal.MPIProxOperator)(lambda f, site: site.read(f.proxop))
for distributed, serial in [
    (proximal.MPIL21, pp.L21),
    (proximal.MPIL2, pp.L2),
    (type(_WRAPPED.postcomposition(1.0)), type(_SERIAL.postcomposition(1.0))),
    (type(_WRAPPED.precomposition(1.0, 0.0)), type(_SERIAL.precomposition(1.0, 0.0))),
]:
    reads_like(distributed, serial)


def _stencil(operator: MPILinearOperator, twin: Node | None) -> Stencil | None:
    """Return the one-sided differences that `operator` takes on the whole grid, if it does."""
    return twin.stencil() if twin and is_derivative(operator) else None


class _DistributedLeaf(Leaf):
    def __init__(
        self,
        operator: MPILinearOperator,
        twin: Node | None,
        domain: Partitioning,
        codomain: Partitioning,
    ) -> None:
        super().__init__(LocalView(operator, domain, codomain))
        self.range_space = Ranks(domain.comm, codomain.replicated)
        self.has_derivative = is_derivative(operator) or twin is not None
        self._stencil = _stencil(operator, twin)
        if self._stencil is not None:
            plane = self._stencil.dims[1:]
            self._stencil = self._stencil._replace(dims=(domain.size // math.prod(plane), *plane))
        if twin is not None:
            # The kernel takes each rank's part of every vector to be the same whole planes.
            counts = by_planes(next(twin.grids()), domain.comm).counts
            if any(leaf.counts != counts for leaf in domain.leaves + codomain.leaves):
                twin = None
        self._twin = twin
        self.traceable = twin is not None

    def stencil(self) -> Stencil | None:
        return self._stencil

    def grids(self) -> Iterator[Shape]:
        yield from self._twin.grids() if self._twin else ()

    def trace(self, vector: Traced, adjoint: bool) -> Traced:
        if self._twin is None:
            raise NotLocal
        return self._twin.trace(vector, adjoint)

    def padding(self, xp: Namespace) -> Array:
        # Any row of zeros in a bare derivative is padding.
        return xp.full(self.shape[0], self.has_derivative)


def _acts_locally(f: Function, form: Partitioning) -> bool:
    """Say whether the prox of `f` on each rank's part is the prox on the whole."""
    part = f.only_part(form.size)
    counts = [leaf.counts for leaf in form.leaves]
    # A group is local if it has one entry from each of several blocks that are split alike.
    aligned = part.group == len(counts) and counts.count(counts[0]) == len(counts)
    # Each rank would find out something else about the user's own code.
    return (part.group == 1 or aligned) and not (part.has_constant or f.opaque)


def _check_local(pieces: list[Piece], form: Partitioning, name: str) -> None:
    for piece in pieces:
        if piece.operator or not (form.replicated or _acts_locally(piece.function, form)):
            raise ValueError(
                f"{name} couples entries on different ranks, or is your own code. With distributed "
                "arrays use L1, Box, Huber, L2 without Op, or L21 with ndim equal to the number of "
                "stacked blocks"
            )


class DistributedSource(Source):
    """A source on the ranks of `operator`. An error on one rank raises on all."""

    def __init__(self, arguments: Arguments, options: Options, operator: MPILinearOperator) -> None:
        super().__init__(arguments, options)
        self._ranks = Ranks(operator.base_comm)
        #: The forms found by applying an operator. Keeping it keeps its id valid.
        self._probed: dict[
            tuple[int, bool], tuple[MPILinearOperator, Partitioning, Partitioning]
        ] = {}
        self._twins: dict[int, tuple[MPILinearOperator, Watch, Node | None]] = {}
        #: The forms and the twins that the last model was read for, and its operators.
        self._nodes: list[Node] = []
        self._read_for: tuple[Partitioning, list[Partitioning], Sequence[object]] | None = None

    def checked_options(self) -> Options:
        with self._ranks.together():
            o = super().checked_options()
        if not self._ranks.agree((o.rtol, o.atol, o.niter, o.method, o.warm, o.check_adjoint)):
            raise ValueError("rtol, atol, niter, method and warm must be the same on all ranks")
        return o

    def is_smooth(self) -> bool:
        with self._ranks.together():
            super().checked_options()
        # How an operator splits its output shows only once there is an input.
        return False

    def _twin(self, operator: MPILinearOperator) -> Node | None:
        """Return the serial twin of `operator`. It is found again if `operator` has changed."""
        known = self._twins.get(id(operator))
        if self._ranks.any(known is None or known[1].changed()) or known is None:
            twin = find_twin(operator)
            known = self._twins[id(operator)] = operator, Watch(), twin
            if is_derivative(operator) or twin:
                watch_parts(operator, known[1])
        return known[2]

    def _forms(
        self, operator: MPILinearOperator, twin: Node | None, given: Partitioning
    ) -> tuple[Partitioning, Partitioning]:
        """Return the forms in which `operator` gives its adjoint and its forward product."""
        if (stencil := _stencil(operator, twin)) is not None:
            planes = by_planes(stencil.dims, given.comm)
            stacked = isinstance(operator, pylops_mpi.MPIStackedLinearOperator)
            stack = Stacking(given.comm, (planes,) * len(stencil.differences))
            return planes, stack if stacked else planes
        key = id(operator), given.replicated
        if key not in self._probed:
            image = operator.matvec(given.flat().build(np.zeros(given.size, operator.dtype)))
            self._probed[key] = operator, form_of(operator.rmatvec(image)), form_of(image)
        return self._probed[key][1:]

    def blank(self) -> UserArray:
        operators: list[MPILinearOperator] = [term.C for term in self.arguments.terms()]
        # A vertical stack takes an input that every rank holds whole.
        whole = any(isinstance(op, pylops_mpi.MPIVStack) for op in operators)
        dtype = np.result_type(*(op.dtype for op in operators), np.float32)
        partition = pylops_mpi.Partition.BROADCAST if whole else pylops_mpi.Partition.SCATTER
        x = DistributedArray(
            operators[0].shape[1], operators[0].base_comm, partition=partition, dtype=dtype
        )
        x[:] = 0
        return x

    def open(self, value: object, name: str, advance: bool = False) -> tuple[Model, Layout]:
        with self._ranks.together():
            operators: list[MPILinearOperator] = [term.C for term in self.arguments.terms()]
            if not all(map(is_distributed, operators)):
                raise TypeError("if one operator in C is from pylops-mpi, all must be")
            if not isinstance(value, DistributedArray | StackedDistributedArray):
                raise TypeError(f"C is distributed, so {name} must be a DistributedArray")
        given = form_of(value)
        size = sum(math.prod(leaf.shape) for leaf in given.leaves)
        shape = given.leaves[0].shape
        for op in operators:
            shaped = isinstance(given, Split) and len(shape) > 1 and len(op.dims) > 1
            if size != op.shape[1] or (shaped and shape != tuple(op.dims)):
                raise ValueError(f"{name} has shape {value.global_shape}, but C expects {op.dims}")
        # A derivative needs whole planes, so it decides how x is split.
        pairs = [(op, self._twin(op)) for op in operators]
        working = self._forms(*max(pairs, key=lambda pair: pair[1] is not None), given)[0]
        ranges = [self._forms(*pair, given)[1] for pair in pairs]
        read_for = (working, ranges, [(id(op), twin) for op, twin in pairs])
        local = working.flatten(value)
        changed = self._ranks.any(read_for != self._read_for)
        each = zip(pairs, ranges, strict=True)
        nodes: list[Node] = [_DistributedLeaf(*pair, working, r) for pair, r in each if changed]
        model = None if changed else self._current()
        stale = self._ranks.any(model is None)
        with self._ranks.together():
            local = as_array(local, name)
            if stale or model is None:
                if changed:
                    self._nodes = nodes
                self._read_for = None
                model = self._read(advance, self._nodes)
                _check_local(model.g, working, "g")
                for term, form in zip(model.terms, ranges, strict=True):
                    _check_local(term.pieces, form, "f")
                self._read_for = read_for
        return model, DistributedLayout(local, given, working, ranges)

    def step(
        self, tau: object, model: Model, layout: Layout, missing: Array | None = None
    ) -> Values:
        assert isinstance(layout, DistributedLayout)
        if self._ranks.any(is_distributed(tau)):
            tau = layout.flatten(tau)
        with self._ranks.together():
            steps = step_size(tau, layout.flat.size)
        return layout.shared_step(steps)

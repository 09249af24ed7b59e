"""The way a distributed vector is split, and the passage to and from a local flat array."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from pylops_mpi import DistributedArray, Partition, StackedDistributedArray

from ..arrays import Array, Shape, consecutive_slices
from ..layout import UserArray


def _resplit(local: Array, have: list[int], want: list[int], comm: MPI.Comm) -> Array:
    """Move entries between ranks so that they hold `want` entries each, in the same order."""
    old = consecutive_slices(have)
    new = consecutive_slices(want)
    rank = comm.Get_rank()

    def overlaps(mine: slice, others: list[slice]) -> list[int]:
        return [max(min(mine.stop, s.stop) - max(mine.start, s.start), 0) for s in others]

    moved = np.empty(want[rank], local.dtype)
    sent = np.ascontiguousarray(local)
    comm.Alltoallv([sent, overlaps(old[rank], new)], [moved, overlaps(new[rank], old)])
    return moved


@dataclass(frozen=True)
class Split:
    """The form of a `DistributedArray`: the shape of each rank's part."""

    comm: MPI.Comm
    shape: Shape
    local_shapes: tuple[Shape, ...]
    partition: Partition = Partition.SCATTER

    @property
    def counts(self) -> list[int]:
        return [math.prod(shape) for shape in self.local_shapes]

    @property
    def size(self) -> int:
        return self.counts[self.comm.Get_rank()]

    @property
    def leaves(self) -> "list[Split]":
        return [self]

    def flatten(self, array: UserArray) -> Array:
        """Return this rank's entries of `array`, which may be split in another way."""
        theirs = form_of(array)
        local = np.ravel(array.local_array)
        if not isinstance(theirs, Split) or theirs.replicated != self.replicated:
            raise ValueError("the operators and the input must agree on the partition of x")
        if theirs.counts == self.counts:
            return local
        return _resplit(local, theirs.counts, self.counts, self.comm)

    def build(self, flat: Array) -> UserArray:
        return DistributedArray(
            self.shape,
            self.comm,
            partition=self.partition,
            local_array=flat.reshape(self.local_shapes[self.comm.Get_rank()]),
            local_shapes=list(self.local_shapes),
        )

    @property
    def replicated(self) -> bool:
        return self.partition is not Partition.SCATTER

    def flat(self) -> "Split":
        counts = tuple((count,) for count in self.counts)
        return Split(self.comm, (math.prod(self.shape),), counts, self.partition)


@dataclass(frozen=True)
class Stacking:
    """The form of a `StackedDistributedArray`. Its local array joins those of its parts."""

    comm: MPI.Comm
    parts: "tuple[Partitioning, ...]"

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def leaves(self) -> list[Split]:
        return [leaf for part in self.parts for leaf in part.leaves]

    @property
    def replicated(self) -> bool:
        if len({leaf.replicated for leaf in self.leaves}) > 1:
            raise ValueError("a stack must not mix scattered and broadcast arrays")
        return self.leaves[0].replicated

    def flatten(self, array: UserArray) -> Array:
        each = zip(self.parts, array.distarrays, strict=True)
        return np.concatenate([part.flatten(block) for part, block in each])

    def build(self, flat: Array) -> UserArray:
        slices = consecutive_slices([part.size for part in self.parts])
        blocks = [part.build(flat[s]) for part, s in zip(self.parts, slices, strict=True)]
        return StackedDistributedArray(blocks, self.comm)

    def flat(self) -> "Stacking":
        return Stacking(self.comm, tuple(part.flat() for part in self.parts))


Partitioning = Split | Stacking


def form_of(array: UserArray) -> Partitioning:
    if isinstance(array, StackedDistributedArray):
        return Stacking(array.base_comm, tuple(map(form_of, array.distarrays)))
    if array.axis != 0 or array.mask is not None or array.engine != "numpy":
        raise ValueError("a DistributedArray must be split on axis 0, unmasked, and on NumPy")
    shapes = tuple(tuple(map(int, shape)) for shape in array.local_shapes)
    return Split(array.base_comm, tuple(map(int, array.global_shape)), shapes, array.partition)


def by_planes(dims: Shape, comm: MPI.Comm) -> Split:
    """Return the flat form of pylops-mpi's derivatives, which share out whole planes evenly."""
    ranks = comm.Get_size()
    plane = math.prod(dims[1:])
    if dims[0] < ranks:
        raise ValueError(f"the first axis has {dims[0]} samples, fewer than the {ranks} ranks")
    counts = tuple(((dims[0] // ranks + (k < dims[0] % ranks)) * plane,) for k in range(ranks))
    return Split(comm, (math.prod(dims),), counts)

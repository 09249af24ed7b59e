"""Reductions, errors and halos across MPI ranks."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Values
from ..space import Space

_HALO_TAG = 31_415


class Ranks(Space):
    """Vectors that are scattered over `comm`, or copied on each of its ranks if `replicated`."""

    def __init__(self, comm: MPI.Comm, replicated: bool = False) -> None:
        self.comm = comm
        self._rank = comm.Get_rank()
        self._count = comm.Get_size()
        self._replicated = replicated
        self.alone = self._count == 1
        self.leads = self._rank == 0
        self.seed = 0 if replicated else self._rank
        self.neighbours = (self._rank > 0, self._rank < self._count - 1)

    def _gather(self, local: Values) -> Array:
        # Every rank then reduces in the same order, gets the same bits and takes the same branch.
        local = np.asarray(local, float)
        everyone = np.empty((self._count, *local.shape))
        self.comm.Allgather(np.ascontiguousarray(local), everyone)
        return everyone

    def sum(self, local: float) -> float:
        return float(self.sums(np.array(local)))

    def sums(self, local: Array) -> Array:
        everyone = self._gather(local)
        return np.asarray(everyone[0] if self._replicated else everyone.sum(axis=0))

    def max(self, local: float) -> float:
        return float(self._gather(local).max())

    def before(self, local: int) -> int:
        return int(self._gather(local)[: self._rank].sum())

    def any(self, local: object) -> bool:
        return self.max(bool(local)) > 0

    def agree(self, settings: object) -> bool:
        """Say whether `settings` prints the same on every rank."""
        digest = zlib.crc32(repr(settings).encode())
        return self.max(digest) == self.min(digest)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that does not communicate. If it raises on one rank, it raises on all."""
        try:
            yield
        except Exception as error:
            kind = type(error) if type(error) in (TypeError, ValueError) else RuntimeError
            self.comm.allgather((kind, f"on rank {self._rank}: {error}"))
            raise
        for failure in self.comm.allgather(None):
            if failure is not None:
                raise failure[0](failure[1])

    def swap_halos(self, first: Array, last: Array) -> tuple[Array | None, Array | None]:
        received: list[Array | None] = [None, None]
        requests = []
        sent = [np.ascontiguousarray(edge) for edge in (first, last)]
        for side, neighbour in enumerate((self._rank - 1, self._rank + 1)):
            if self.neighbours[side]:
                received[side] = buffer = np.empty_like(sent[side])
                requests += [
                    self.comm.Irecv(buffer, neighbour, _HALO_TAG),
                    self.comm.Isend(sent[side], neighbour, _HALO_TAG),
                ]
        MPI.Request.Waitall(requests)
        return received[0], received[1]

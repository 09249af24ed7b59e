"""Reductions, errors and halos across MPI ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ..arrays import Array, Space

_HALO_TAG = 31_415


class Ranks(Space):
    """Vectors scattered over `comm`, or copied on each of its ranks if `replicated`."""

    def __init__(self, comm: Any, replicated: bool = False) -> None:
        self.comm = comm
        self.rank, self.ranks = comm.Get_rank(), comm.Get_size()
        self.scattered = not replicated

    def _gather(self, local: Any) -> np.ndarray:
        # Every rank then reduces in the same order, gets the same bits and takes the same branch.
        local = np.asarray(local, float)
        everyone = np.empty((self.ranks, *local.shape))
        self.comm.Allgather(np.ascontiguousarray(local), everyone)
        return everyone

    def sum(self, local: Any) -> Any:
        everyone = self._gather(local)
        total = everyone.sum(axis=0) if self.scattered else everyone[0]
        return total if total.ndim else float(total)

    def max(self, local: float) -> float:
        return float(self._gather(local).max())

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kind = type(error) if type(error) in (TypeError, ValueError) else RuntimeError
            self.comm.allgather((kind, f"on rank {self.rank}: {error}"))
            raise
        for failure in self.comm.allgather(None):
            if failure is not None:
                raise failure[0](failure[1])

    def swap_halos(self, first: Array, last: Array) -> tuple[Array | None, Array | None]:
        received: list[Array | None] = [None, None]
        requests, sent = [], [np.ascontiguousarray(edge) for edge in (first, last)]
        for side, neighbour in enumerate((self.rank - 1, self.rank + 1)):
            if 0 <= neighbour < self.ranks:
                received[side] = buffer = np.empty_like(sent[side])
                requests += [
                    self.comm.Irecv(buffer, neighbour, _HALO_TAG),
                    self.comm.Isend(sent[side], neighbour, _HALO_TAG),
                ]
        MPI.Request.Waitall(requests)
        return received[0], received[1]

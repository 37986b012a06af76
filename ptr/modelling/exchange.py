"""Messages between the few ranks that share variables."""

import numpy as np
from mpi4py import MPI

from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array


class Exchange(Owner):
    """A fixed route for each entry of an array. Every call is collective."""

    def __init__(self, comm: MPI.Intracomm, destinations: Array) -> None:
        self._order = np.argsort(destinations, kind="stable")
        sent = np.bincount(destinations, minlength=comm.size)
        received = np.empty_like(sent)
        comm.Alltoall(sent, received)
        self._sent, self._received = _spans(sent), _spans(received)
        self._count = int(received.sum())
        self._channel = comm.Dup()

    def send(self, values: Array) -> Array:
        """What the other ranks sent here."""
        return self._swap(values[self._order], self._sent, self._count, self._received)

    def reply(self, values: Array) -> Array:
        """Takes one answer for each entry received, and returns one for each entry sent."""
        answers = np.empty(len(self._order), dtype=values.dtype)
        answers[self._order] = self._swap(values, self._received, len(answers), self._sent)
        return answers

    def _swap(self, values: Array, to: dict[int, slice], count: int, of: dict[int, slice]) -> Array:
        inbox = np.empty(count, dtype=values.dtype)
        requests = [self._channel.Irecv(inbox[span], rank) for rank, span in of.items()]
        requests += [self._channel.Isend(values[span], rank) for rank, span in to.items()]
        MPI.Request.Waitall(requests)
        return inbox

    def destroy(self) -> None:
        if self._channel != MPI.COMM_NULL:
            self._channel.Free()


def _spans(counts: Array) -> dict[int, slice]:
    ends = np.cumsum(counts)
    return {int(k): slice(ends[k] - counts[k], ends[k]) for k in np.flatnonzero(counts)}

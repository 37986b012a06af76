"""Between the order in which a model is solved, and the one that users and files see."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.splitting.layout import FIXED, Numbered
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import FILE_ORDER, Array, plain, transfer


class Ordering:
    """For the variables or for the rows. Every call is collective.

    The solver's arrays are the user's and then the auxiliary ones, which files hold last.
    """

    def __init__(self, comm: MPI.Intracomm, places: Array, size: int) -> None:
        """The user's number of each of this rank's entries, and the user's local size."""
        self._comm, self._size, self._total = comm, size, comm.allreduce(size)
        self._places = places.astype(PETSc.IntType)

    def mark(self, vector: PETSc.Vec) -> None:
        """Has checkpoints store a vector of the solver's, and its copies, in the user's order."""
        vector.setAttr(FILE_ORDER, self._places)

    def exported(self, vector: PETSc.Vec) -> PETSc.Vec:
        """A new vector."""
        result, own = plain((self._size, self._total), self._comm), self._places < self._total
        transfer(vector.array_r[own], self._places[own], result, store=True)
        return result

    def imported(self, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """Auxiliary entries become zero."""
        own = self._places < self._total
        values, result = np.empty(np.count_nonzero(own)), np.zeros(len(own))
        transfer(values, self._places[own], vector, store=False)
        result[own] = values
        out.setArray(result)


def ordering(comm: MPI.Intracomm, solver: Sequence[Numbered], user: Sequence[Numbered]) -> Ordering:
    """Between two partitions of the same arrays. Collective."""
    size = sum(map(_count, user))
    total, first = comm.allreduce(size), comm.exscan(size) or 0
    entries = [int(np.prod(part.shape)) for part in solver]
    offsets, known = np.cumsum([0, *entries]), sum(entries[: len(user)])
    numbers, natural = _positions(solver, offsets)
    own = natural < known
    found = np.empty(np.count_nonzero(own))
    with Owner() as owner:
        table = owner.keep(PETSc.Vec().createMPI(known, comm=comm))
        public, places = _positions(user, offsets)
        transfer(public + float(first), places, table, store=True)
        transfer(found, natural[own], table, store=False)
    result = np.empty(len(numbers), dtype=PETSc.IntType)
    result[numbers[own]] = found
    result[numbers[~own]] = natural[~own] - known + total
    return Ordering(comm, result, size)


def _count(part: Numbered) -> int:
    return int(np.count_nonzero(part.numbers != FIXED))


def _positions(parts: Sequence[Numbered], offsets: Array) -> tuple[Array, Array]:
    """Each unknown's local number, and its place among the entries of all arrays."""
    numbers = np.concatenate([np.arange(0), *(part.numbers.ravel() for part in parts)])
    places = [part.flat() + offset for part, offset in zip(parts, offsets, strict=False)]
    return numbers[numbers != FIXED], np.concatenate([np.arange(0), *places])[numbers != FIXED]

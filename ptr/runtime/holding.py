"""Keeping PETSc's copy of a communicator from one solve to the next.

PETSc frees that copy with the last object on it, and makes another for the next. If Python's
collector had kept an object on one rank alone, the others would hang there.
"""

from mpi4py import MPI
from petsc4py import PETSc

_HELD: list[PETSc.Comm] = []


def hold(comm: MPI.Intracomm) -> None:
    """Takes such a copy. It replaces any other of the same ranks, so none pile up. Collective."""
    if comm.size == 1:
        return
    latest = PETSc.Comm(comm).duplicate()
    for place in reversed(range(len(_HELD))):
        if MPI.Comm.Compare(comm, _HELD[place].tompi4py()) != MPI.UNEQUAL:
            _HELD.pop(place).destroy()
    _HELD.append(latest)

"""Keeping PETSc's copy of a communicator for as long as the original lives.

PETSc frees that copy with the last object on it, and makes another for the next. If Python's
collector had kept an object on one rank alone, the others would hang there.
"""

from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

_ORPHANS: list[PETSc.Comm] = []  # copies whose originals have been freed


@cache
def _key() -> int:
    # Freeing the copy at once would delete PETSc's attribute while MPI goes through them all.
    return int(MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, copy: _ORPHANS.append(copy)))


def hold(comm: MPI.Intracomm) -> None:
    """Also frees the copies that these same ranks no longer need. Collective."""
    if comm.size == 1 or comm.Get_attr(_key()) is not None:
        return
    for place in reversed(range(len(_ORPHANS))):
        if MPI.Comm.Compare(comm, _ORPHANS[place].tompi4py()) != MPI.UNEQUAL:
            _ORPHANS.pop(place).destroy()
    comm.Set_attr(_key(), PETSc.Comm(comm).duplicate())

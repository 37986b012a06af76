"""Keeping alive what PETSc would free at a time when that hangs or crashes."""

import atexit
import gc

from mpi4py import MPI
from petsc4py import PETSc

_HELD: list[PETSc.Comm] = []
_SAFE_EXIT = (3, 20)  # the oldest PETSc that was seen not to need `_spare_python_objects`
# Each of these can be written in Python, or own an object that is.
_MAY_NEED_PYTHON = (PETSc.Mat, PETSc.PC, PETSc.KSP, PETSc.SNES, PETSc.TS, PETSc.TAO)


def hold(comm: MPI.Intracomm) -> None:
    """Takes such a copy. It replaces any other of the same ranks, so none pile up. Collective.

    PETSc frees its copy of a communicator with the last object on it, and makes another for the
    next. If Python's collector had kept an object on one rank alone, the others would hang there.
    """
    if comm.size == 1:
        return
    latest = PETSc.Comm(comm).duplicate()
    for place in reversed(range(len(_HELD))):
        if MPI.Comm.Compare(comm, _HELD[place].tompi4py()) != MPI.UNEQUAL:
            _HELD.pop(place).destroy()
    _HELD.append(latest)


def _spare_python_objects() -> None:
    """Leaves the matrices and solvers that live until the exit to the operating system.

    petsc4py queues an object that Python lets go, and PetscFinalize destroys the queue after the
    interpreter has gone. The destructor of a Python type then asks for its lock, and crashes.
    """
    if PETSc.Sys.isFinalized():
        return
    for thing in gc.get_objects():
        if issubclass(type(thing), _MAY_NEED_PYTHON) and thing.handle:
            thing.incRef()


if PETSc.Sys.getVersion() < _SAFE_EXIT:
    atexit.register(_spare_python_objects)

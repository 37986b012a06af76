"""Ending a Krylov solve at the time limit or on a signal, whatever its convergence test is."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ptr.runtime.run import Run


def checks_residual(ksp: PETSc.KSP) -> bool:
    """Whether it iterates until a residual is small, and not a fixed number of times."""
    return ksp.getNormType() != PETSc.KSP.NormType.NONE and ksp.getType() != "preonly"


@contextmanager
def watched(run: Run, ksp: PETSc.KSP) -> Iterator[None]:
    """Around a solve, by ptr's KSP or the user's, which it leaves as it was. Collective on it.

    A monitor lowers the iteration limit, so that PETSc returns by itself. A solver on only some of
    the ranks cannot ask the others, and is watched by the one that calls it.
    """
    limits = run.limits
    if not limits.armed or ksp.getComm().getSize() < run.comm.size:
        with limits.shielded():
            yield
        return

    def monitor(solver: PETSc.KSP, *_: object) -> None:
        if limits.due():
            solver.setTolerances(max_it=1)

    limits.check()
    most, iterates = ksp.getTolerances()[-1], checks_residual(ksp)
    if iterates:
        ksp.setMonitor(monitor)
    try:
        with limits.shielded():
            yield
    finally:
        if iterates:
            ksp.getMonitor().pop()  # petsc4py's own list, of which PETSc can only cancel all
            ksp.setTolerances(max_it=most)
    if limits.reached:
        limits.check()

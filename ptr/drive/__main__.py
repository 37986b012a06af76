"""Starts the process in the right order: threads, signals, MPI, the arguments, and then PETSc."""

import os
import sys

from ptr.drive import console
from ptr.runtime.errors import InputError

_THREADS = ("OMP", "OPENBLAS", "MKL", "BLIS")


def main(words: list[str], *, solution: str = "", coded: bool = False, ranks: int = 0) -> int:
    """Runs `python -m ptr.drive`. Collective on MPI's world.

    Args:
        words: The command line, without the program's name.
        solution: A .sol file to write, of any name, for the program `ptr`.
        coded: Whether that file must hold a result code.
        ranks: How many the job must have, unless it is zero.

    Returns:
        The exit status, which is the same on every rank.
    """
    _use_one_thread()
    console.take_over()

    import mpi4py

    mpi4py.rc.thread_level = "funneled"  # MPI's locks cost time, and ptr starts no threads
    from mpi4py import MPI

    from ptr.drive import arguments, failure, manual, petsc_options

    comm = MPI.COMM_WORLD
    try:
        if ranks not in (0, comm.size):
            raise InputError(
                f"ranks={ranks}, but this job has {comm.size}. If ptr started it, its launcher"
                " belongs to another MPI library than mpi4py's: name the right one in MPIEXEC."
            )
        request = arguments.parse(words)
        request.solutions += [solution] * bool(solution)
        request.coded = coded
        if request.help or request.version:
            console.say(comm, manual.usage() if request.help else manual.version())
            return 0
        petsc_options.start_petsc(request.petsc, comm)
    except InputError as error:
        failure.complain(comm, str(error))
        return failure.EXIT_STATUS

    from ptr.drive import job

    return failure.guarded(lambda: job.run(request, comm), comm)


def _use_one_thread() -> None:
    """Threads would compete with the ranks. BLAS reads these variables when NumPy loads."""
    names = [f"{library}_NUM_THREADS" for library in _THREADS] + ["VECLIB_MAXIMUM_THREADS"]
    if "OMP_NUM_THREADS" not in os.environ:  # the libraries fall back on this one
        for name in names:
            os.environ.setdefault(name, "1")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

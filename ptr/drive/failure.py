"""One message and one exit status for an error, however many ranks raised it."""

import contextlib
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import ptr
from ptr.runtime import team
from ptr.runtime.errors import InputError

EXIT_STATUS = 2
_PLUMBING = (str(Path(ptr.__file__).parent) + "/", contextlib.__file__)
# PETSc's codes for a value out of range or wrong, a file it cannot open, an unknown type, a
# missing package or factorisation, and bad user input.
_PETSC_INPUT_CODES = (62, 63, 65, 86, 92, 95)


def complain(comm: MPI.Intracomm, message: str) -> None:
    if comm.rank == 0:
        print(f"ptr: {message}", file=sys.stderr, flush=True)


def guarded(work: Callable[[], int], comm: MPI.Intracomm) -> int:
    """The exit status of the work, or that for an error. Collective."""
    try:
        with team.together(comm):
            return work()
    except BaseException as error:
        # Ranks that were only told of the error have no traceback worth showing.
        told = traceback.extract_tb(error.__traceback__)[-1].filename == team.__file__
        _, rank = comm.allreduce((told, comm.rank), op=min)
        complain(comm, comm.bcast(_describe(error, comm) if comm.rank == rank else "", root=rank))
    from petsc4py import PETSc

    PETSc.Options().setValue("options_left", 0)  # the error left them unused, which is no news
    return EXIT_STATUS


def _describe(error: BaseException, comm: MPI.Intracomm) -> str:
    from petsc4py import PETSc

    from ptr.runtime import memory

    report = traceback.TracebackException.from_exception(error)
    users = [frame for frame in report.stack if _is_users(frame.filename)]
    if isinstance(error, InputError):
        return f"{users[-1].filename}, line {users[-1].lineno}: {error}" if users else str(error)
    if memory.is_exhaustion(error):
        return memory.describe(error)
    if isinstance(error, PETSc.Error) and error.ierr in _PETSC_INPUT_CODES and not users:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
        if causes := [line for line in lines if line.strip() and "() at " not in line]:
            return f"PETSc refused an option or the problem: {causes[-1]}"
    if users or isinstance(error, SyntaxError):
        report.stack = traceback.StackSummary.from_list(users)
    place = f" on rank {comm.rank}" if comm.size > 1 else ""
    return f"an exception{place} ended the run.\n" + "".join(report.format()).rstrip()


def _is_users(filename: str) -> bool:
    return filename.endswith(".py") and not filename.startswith(_PLUMBING)

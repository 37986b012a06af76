"""Errors that reach every rank."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

_SHARED = "_ptr_raised_on_all_ranks"


class Team:
    """The ranks of one communicator, with a private channel on which they agree about failure."""

    def __init__(self, comm: MPI.Intracomm, patience: float = 30.0) -> None:
        """Collective. A failed rank waits `patience` seconds for the others."""
        self._channel = comm.Dup() if comm.size > 1 else None
        self._patience = patience
        self._mine, self._first = np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64)

    def destroy(self) -> None:
        if self._channel is not None:
            self._channel.Free()
            self._channel = None

    @contextmanager
    def together(self) -> Iterator[None]:
        """Collective: an exception inside the block, on any rank, is raised on all of them."""
        channel = self._channel
        try:
            yield
        except BaseException as caught:
            error = _unwrapped(caught)
            if channel is not None and not hasattr(error, _SHARED):
                self._share(channel, error)
            if error is caught:
                raise
            raise error from None
        if channel is not None:
            self._share(channel, None)

    def guarded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For a user's callback that a collective call of ours follows."""

        def call(*arguments: Any) -> Any:
            with self.together():
                return function(*arguments)

        return call

    def _share(self, channel: MPI.Intracomm, error: BaseException | None) -> None:
        if error is not None:
            # A view of a Vec in a dead frame would delay its destruction on this rank alone.
            traceback.clear_frames(error.__traceback__)
        self._mine[0] = channel.size if error is None else channel.rank
        request = channel.Iallreduce(self._mine, self._first, MPI.MIN)
        if error is None:
            request.Wait()
        else:
            self._await(channel, request, error)
        first = int(self._first[0])
        if first == channel.size:
            return
        if first == channel.rank and error is not None:
            channel.bcast(_portable(error, first), root=first)
        else:
            error = channel.bcast(None, root=first)
        assert error is not None
        setattr(error, _SHARED, True)
        raise error

    def _await(self, channel: MPI.Intracomm, request: MPI.Request, error: BaseException) -> None:
        """The others may sit in a collective call that this rank skipped. Only an abort ends it."""
        deadline = time.monotonic() + self._patience
        while not request.Test():
            if time.monotonic() > deadline:
                traceback.print_exception(error)
                print(
                    f"ptr: rank {channel.rank} failed while other ranks wait in a collective call."
                    f" Aborting after {self._patience:g} s (-ptr_error_timeout).",
                    file=sys.stderr,
                    flush=True,
                )
                channel.Abort(2)
            time.sleep(1e-3)


def _unwrapped(error: BaseException) -> BaseException:
    """Newer PETSc wraps an exception that passes through a shell in an error of its own."""
    # PETSc is not imported here, since the command line uses this module before starting it.
    while type(error).__module__ == "petsc4py.PETSc" and error.__cause__ is not None:
        error = error.__cause__
    return error


def _portable(error: BaseException, rank: int) -> BaseException:
    """A copy that survives the trip to another rank."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__} on rank {rank}: {error}")
    return copy


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """`Team.together` for code that runs once. Collective."""
    team = Team(comm)
    try:
        with team.together():
            yield
    finally:
        team.destroy()

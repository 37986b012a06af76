"""Output paths: checked before the solve, and replaced only by a complete file."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ptr.runtime import storage
from ptr.runtime.errors import InputError
from ptr.runtime.team import together


def is_stream(name: str) -> bool:
    """A device or a pipe, which a rename would destroy."""
    special = os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)
    return special or name.startswith(("/dev/std", "/dev/fd/"))


def check(name: str, comm: MPI.Intracomm, *, shared: bool) -> None:
    """Raises InputError unless rank 0, or with `shared` every rank, can write. Collective."""
    target, draft = _paths(name, comm)
    try:
        with together(comm):
            if comm.rank == 0:
                _probe(name, target, draft, shared)
        with together(comm):
            if shared and not draft.exists():
                raise OSError(f"rank {comm.rank} does not share its folder with rank 0")
    except OSError as error:
        raise InputError(describe(name, error)) from None
    finally:
        if comm.rank == 0:
            storage.discard(draft)


def _probe(name: str, target: Path, draft: Path, shared: bool) -> None:
    if is_stream(name):
        if shared:
            raise OSError("it is not a regular file")
        return
    if target.is_dir() or name.endswith("/"):
        raise OSError("it is a folder")
    if not target.parent.is_dir():
        raise OSError(f"there is no folder {target.parent}")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("it is read-only")
    draft.write_bytes(b"\n")


def describe(name: str, error: Exception) -> str:
    return f"cannot write {name}: {getattr(error, 'strerror', None) or error}"


def _paths(name: str, comm: MPI.Intracomm) -> tuple[Path, Path]:
    target = Path(os.path.realpath(name))
    return target, target.parent / f".ptr-{storage.token(comm)}.draft"


@contextmanager
def replacing(name: str, comm: MPI.Intracomm) -> Iterator[Path]:
    """A path to fill, which takes the file's place if no rank fails. Collective."""
    target, draft = _paths(name, comm)
    try:
        with together(comm):
            yield draft
        with together(comm):
            if comm.rank == 0:
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
    finally:
        if comm.rank == 0:
            storage.discard(draft)


def write_small(name: str, content: bytes) -> None:
    """Writes from this rank alone."""
    if is_stream(name):
        with open(name, "ab") as stream:
            stream.write(content)
        return
    with replacing(name, MPI.COMM_SELF) as draft:
        draft.write_bytes(content)
        storage.flush(draft)

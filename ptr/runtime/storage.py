"""Files that appear whole or not at all, and vectors in them, each rank moving its own part."""

import errno
import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime.database import defaults
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import FILE_ORDER, Array, comm_of, transfer

PETSC_REAL = np.dtype(">f8")
_HEADER_BYTES = 2 * np.dtype(PETSc.IntType).itemsize  # a Vec's class id and its length
_CHUNK = 1 << 16
_UNSUPPORTED = (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS)


def token(comm: MPI.Intracomm) -> str:
    """Sixteen hexadecimal digits that make a file name unique. Collective."""
    return str(comm.bcast(secrets.token_hex(8)))


def flush(path: Path) -> None:
    """Waits until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def grid_of(vector: PETSc.Vec, owner: Owner) -> PETSc.DMDA | None:
    """The DMDA of which this is a global vector, if there is one. `owner` keeps the reference."""
    grid = vector.query("__PETSc_dm")  # in petsc4py 3.18, getDM miscounts its reference
    if grid is None or not isinstance(owner.keep(grid), PETSc.DMDA):
        return None
    return grid if np.prod(grid.getSizes()) * grid.getDof() == vector.getSize() else None


def natural_places(vector: PETSc.Vec) -> Array:
    """Where this rank's entries lie in the order of `in_file_order`. Collective."""
    with Owner() as owner:
        numbers = owner.new_vector(vector)
        with in_file_order(numbers, store=True) as ordered:
            ordered.array[:] = np.arange(*ordered.getOwnershipRange())
        return np.array(numbers.array_r, dtype=PETSc.IntType)


@contextmanager
def in_file_order(vector: PETSc.Vec, *, store: bool = False) -> Iterator[PETSc.Vec]:
    """The vector in an order that no partition affects. `store` copies changes back. Collective."""
    with Owner() as owner:
        if (places := vector.getAttr(FILE_ORDER)) is not None:
            ordered, values = owner.keep(vector.duplicate()), np.array(vector.array_r)
            transfer(values, places, ordered, store=True)
            yield ordered
            if store:
                transfer(values, places, ordered, store=False)
                vector.setArray(values)
            return
        grid = grid_of(vector, owner)
        if grid is None:
            yield vector
            return
        natural = owner.keep(grid.createNaturalVec())
        grid.globalToNatural(vector, natural)
        yield natural
        if store:
            grid.naturalToGlobal(natural, vector)


def checksum(values: Array, first: int) -> int:
    """Hashes entries with their global indices. The parts of a vector add up, modulo 2**64."""
    total = 0
    for start in range(0, len(values), _CHUNK):
        bits = np.ascontiguousarray(values[start : start + _CHUNK], dtype=float).view(np.uint64)
        state = np.arange(first + start + 1, first + start + 1 + len(bits), dtype=np.uint64)
        state *= np.uint64(0x9E3779B97F4A7C15)
        state += bits
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
        state ^= state >> np.uint64(31)
        total += int(state.sum())
    return total % 2**64


def combined(comm: MPI.Intracomm, part: int) -> str:
    """A vector's checksum from those of its parts. Collective."""
    return f"{comm.allreduce(part) % 2**64:016x}"


def read_part(path: Path, offset: int, dtype: np.dtype, first: int, last: int) -> Array:
    """Entries `first` to `last` of the array that starts at byte `offset`."""
    with open(path, "rb") as file:
        file.seek(offset + first * dtype.itemsize)
        raw = file.read((last - first) * dtype.itemsize)
    if len(raw) != (last - first) * dtype.itemsize:
        raise OSError(errno.EIO, "the file ends too early", str(path))
    return np.frombuffer(raw, dtype).astype(float)


def write_vectors(
    path: Path, comm: MPI.Intracomm, vectors: Sequence[PETSc.Vec]
) -> list[tuple[int, str]]:
    """Writes a PETSc binary file and reads it back. Gives each vector's offset and checksum.

    Collective. Any failure is an OSError on all ranks.
    """
    ends = np.cumsum([_HEADER_BYTES + 8 * vector.getSize() for vector in vectors], dtype=np.int64)
    _check_room(path, comm, int(ends.max(initial=0)))
    parts = _view(path, comm, vectors)
    offsets = [int(end) - 8 * vector.getSize() for end, vector in zip(ends, vectors, strict=True)]
    with together(comm):
        flush(path)
        # Some MPI-IO layers report success after a short write, so only reading can tell.
        for offset, (first, last, expected) in zip(offsets, parts, strict=True):
            if checksum(read_part(path, offset, PETSC_REAL, first, last), first) != expected:
                raise OSError(errno.EIO, "the data read back differs from that written", str(path))
    return [(offset, combined(comm, part[2])) for offset, part in zip(offsets, parts, strict=True)]


def _check_room(path: Path, comm: MPI.Intracomm, size: int) -> None:
    """A viewer that fails on one rank may leave the others waiting, so fail before it can."""
    with together(comm):
        if comm.rank == 0:
            with open(path, "wb") as file:
                _allocate(file.fileno(), size)
    with together(comm), open(path, "r+b", buffering=0) as file:
        if size:  # a limit on file sizes may hold for some ranks only
            os.pwrite(file.fileno(), b"\0", size - 1)


def _allocate(descriptor: int, size: int) -> None:
    try:
        if size and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _view(
    path: Path, comm: MPI.Intracomm, vectors: Sequence[PETSc.Vec]
) -> list[tuple[int, int, int]]:
    """Gives the range and checksum of this rank's part of each vector."""
    parts = []
    with together(comm), _petsc_errors_as_os_errors(path), _viewer(path, comm) as viewer:
        for vector in vectors:
            with in_file_order(vector) as ordered, Owner() as brief:
                # A bare Vec has none of the formats that a DM or a nest gives its vectors.
                values, (first, last) = ordered.array_r, ordered.getOwnershipRange()
                bare = PETSc.Vec().createMPI(ordered.getSizes(), comm=comm_of(ordered))
                brief.keep(bare).array[:] = values
                bare.view(viewer)
                parts.append((first, last, checksum(values, first)))
    return parts


@contextmanager
def _viewer(path: Path, comm: MPI.Intracomm) -> Iterator[PETSc.Viewer]:
    # PETSc expands "$", MPI-IO takes what precedes ":" for a file system, and Open MPI's overruns
    # on long names. With such a name rank 0 writes through a descriptor, a rank's part at a time.
    name = str(path.absolute())
    safe = name.isascii() and len(name) < 200 and not {"$", ":"} & set(name)
    settings = {"skip_info": "true", "mpiio": str(safe and comm.size > 1)}
    with open(path, "rb") as file, Owner() as owner:
        viewer = owner.keep(PETSc.Viewer().create(comm))
        viewer.setOptionsPrefix("ptrstorage_")  # a user's -viewer_binary_* would change the format
        viewer.setType(PETSc.Viewer.Type.BINARY)
        viewer.setFileMode("w")
        viewer.setFileName(name if safe else f"/dev/fd/{file.fileno()}")
        with defaults("ptrstorage_viewer_binary_", settings):
            yield viewer


@contextmanager
def _petsc_errors_as_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        cause = f"PETSc could not write the file (its error {error.ierr})"
        raise OSError(errno.EIO, cause, str(path)) from None

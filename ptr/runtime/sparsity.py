"""Reading an AIJ matrix's pattern in place, and telling when it has changed.

petsc4py has no nonzero state, and reaches the block beside the diagonal only by copying every
entry, so this module calls PETSc's public C functions.
"""

import ctypes
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import count

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime.library import INTEGER, call, get
from ptr.runtime.shared_rows import aij_parts, shared_rows
from ptr.runtime.vectors import Array, comm_of, maxima, sums

_SERIALS = count()
_LONG, _SHORTEST_LONG = 10, 40  # a dense row or column: times the mean length, and in entries


@dataclass(frozen=True)
class _Reading:
    """One rank's checksums of a pattern, with PETSc's counters at the time."""

    nonzero_state: int
    object_state: int
    checksums: tuple[int, ...]


def pattern_digest(matrix: PETSc.Mat) -> int:
    """Equal for matrices that store the same entries in the same places. Collective."""
    return _combined(matrix, _read(matrix).checksums)


def pattern_key(matrix: PETSc.Mat) -> tuple[int, int]:
    """Stays while PETSc can reuse a transpose, product or factor of this matrix. Collective.

    The nonzero state alone cannot tell: `MatCopy` and `MatAXPY` can take it back to an old value.
    """
    if shared := shared_rows(matrix):
        serial, key = pattern_key(shared.sparse)
        return serial, hash((key, pattern_key(shared.shares)))
    if matrix.getAttr("ptr_serial") is None:  # addresses are reused, so they cannot tell
        matrix.setAttr("ptr_serial", next(_SERIALS))
    reading = _read(matrix)
    key = _combined(matrix, (reading.nonzero_state, *reading.checksums))
    return matrix.getAttr("ptr_serial"), key


def mark_private(matrix: PETSc.Mat) -> PETSc.Mat:
    """Says that only ptr writes to it, so that new values are no reason to read its pattern."""
    matrix.setAttr("ptr_private", True)
    return matrix


def is_private(matrix: PETSc.Mat) -> bool:
    return all(part.getAttr("ptr_private") for part in aij_parts(matrix))


def has_foreign_blocks(matrix: PETSc.Mat) -> bool:
    """Whether `-mat_seqaij_type` gave this rank's part of an AIJ matrix another format."""
    blocks = [block for block in _handles(matrix)[:2] if block]
    return any(get("MatGetType", block, ctypes.c_char_p) != [b"seqaij"] for block in blocks)


def row_lengths(matrix: PETSc.Mat) -> Array:
    """The number of entries in each of this rank's rows. Collective."""
    if shared := shared_rows(matrix):
        shared.add_up(row_lengths(shared.shares), lengths := row_lengths(shared.sparse) + 0.0)
        return lengths
    with _blocks(matrix) as blocks:
        return np.asarray(sum(np.diff(starts) for starts, _, _ in blocks))


def column_lengths(matrix: PETSc.Mat) -> Array:
    """The number of entries, on all ranks, in each of this rank's columns. Collective."""
    if shared := shared_rows(matrix):
        return np.asarray(column_lengths(shared.sparse) + column_lengths(shared.shares))
    totals = matrix.createVecRight()
    with _blocks(matrix) as ((_, near, _), *others):
        totals.array[:] = np.bincount(near, minlength=totals.getLocalSize())
        for _, far, numbers in others:
            counts = np.bincount(far, minlength=len(numbers)).astype(float)
            totals.setValues(numbers.copy(), counts, PETSc.InsertMode.ADD_VALUES)
    totals.assemble()
    lengths = np.array(totals.array_r)
    totals.destroy()
    return lengths


def is_long(comm: MPI.Intracomm, lengths: Array) -> Array:
    """Which of this rank's rows or columns are dense. Collective."""
    total, count = sums(comm, [lengths.sum(), len(lengths)])
    return np.asarray(lengths > max(_SHORTEST_LONG, _LONG * total / max(count, 1)))


def dense_rows(matrix: PETSc.Mat) -> Array:
    """Which of this rank's rows are shared, long beside the rest, or by AMD's rule. Collective."""
    lengths = row_lengths(matrix)
    dense = is_long(comm_of(matrix), lengths) | (lengths > _LONG * math.sqrt(matrix.getSize()[1]))
    return dense | is_shared(matrix)


def is_shared(matrix: PETSc.Mat) -> Array:
    """Which of this rank's rows are shared rows."""
    marks = np.zeros(matrix.getLocalSize()[0], dtype=bool)
    if shared := shared_rows(matrix):
        marks[shared.places] = True
    return marks


def row_maxima(matrix: PETSc.Mat) -> Array:
    """The largest size of an entry in each of this rank's rows. Collective."""
    if shared := shared_rows(matrix):
        largest, shares = row_maxima(shared.sparse), row_maxima(shared.shares)
        np.maximum.at(largest, shared.places, maxima(comm_of(matrix), shares)[shared.own])
        return largest
    largest = np.zeros(matrix.getLocalSize()[0])
    np.maximum.at(largest, split_pattern(matrix)[0], np.abs(stored_values(matrix)))
    return largest


def split_pattern(matrix: PETSc.Mat) -> tuple[Array, Array, Array]:
    """Each entry's local row and column, and the global numbers of the columns that others own.

    Those columns are counted on from this rank's own. The diagonal block's entries come first.
    """
    rows, columns, width = [], [], matrix.getLocalSize()[1]
    with _blocks(matrix) as blocks:
        for (starts, local, _), offset in zip(blocks, (0, width), strict=False):
            rows.append(np.repeat(np.arange(len(starts) - 1, dtype=PETSc.IntType), np.diff(starts)))
            columns.append(local + PETSc.IntType(offset))
        return np.concatenate(rows), np.concatenate(columns), np.array(blocks[-1][2])


def stored_values(matrix: PETSc.Mat, more: Sequence[float] = ()) -> Array:
    """A copy of this rank's entries, in the order of `split_pattern`, and then any `more`."""
    with _entries(matrix, "ArrayRead") as parts:
        return np.concatenate([*parts, more])


def transformed(matrix: PETSc.Mat, function: np.ufunc) -> PETSc.Mat:
    """Applies the function to each entry, in place."""
    with _entries(matrix, "Array") as parts:
        for part in parts:
            function(part, out=part)
    return matrix


@contextmanager
def briefly_transformed(matrix: PETSc.Mat, function: np.ufunc) -> Iterator[None]:
    """For products with a private matrix, which is far quicker than copying it.

    The entries are put back exactly, so PETSc is not told, and its factors stay valid.
    """
    with _entries(matrix, "ArrayRead") as parts:
        signs_only = function is np.abs  # they take an eighth of the entries' memory
        saved = [-np.signbit(part).view(np.int8) if signs_only else part.copy() for part in parts]
        try:
            for part in parts:
                function(part, out=part)
            yield
        finally:
            for part, values in zip(parts, saved, strict=True):
                np.copysign(part if signs_only else values, values, out=part)


@contextmanager
def _entries(matrix: PETSc.Mat, access: str) -> Iterator[list[Array]]:
    with ExitStack() as stack:
        blocks = [block for part in aij_parts(matrix) for block in _handles(part)[:2]]
        lengths = [int(stack.enter_context(_rows(block))[0][-1]) for block in blocks]
        yield [
            stack.enter_context(_values(block, "MatSeqAIJ", access, length))
            for block, length in zip(blocks, lengths, strict=True)
        ]


@contextmanager
def cholesky_factor(factors: PETSc.Mat) -> Iterator[tuple[Array, Array]]:
    """Row starts and entries of PETSc's own factor, which must not leave the `with` block."""
    handle = ctypes.c_void_p(factors.handle)
    with (
        _rows(handle) as (starts, _),
        _values(handle, "MatSeqSBAIJ", "Array", int(starts[-1])) as values,
    ):
        yield starts, values


@contextmanager
def _values(block: ctypes.c_void_p, kind: str, access: str, length: int) -> Iterator[Array]:
    address = ctypes.POINTER(ctypes.c_double)()
    call(f"{kind}Get{access}", block, ctypes.byref(address))
    try:
        yield np.ctypeslib.as_array(address, (length,)) if length else np.zeros(0)
    finally:
        call(f"{kind}Restore{access}", block, ctypes.byref(address))


def _handles(matrix: PETSc.Mat) -> list[ctypes.c_void_p]:
    """The diagonal block and, on several ranks, the other block and its global columns."""
    whole = ctypes.c_void_p(matrix.handle)
    if matrix.getType() == "seqaij":
        return [whole]
    parts = [ctypes.c_void_p() for _ in range(3)]
    call("MatMPIAIJGetSeqAIJ", whole, *map(ctypes.byref, parts))
    return parts


def _combined(matrix: PETSc.Mat, numbers: tuple[int, ...]) -> int:
    comm = comm_of(matrix)
    return int(comm.allreduce(hash((comm.rank, *numbers))))


def _read(matrix: PETSc.Mat) -> _Reading:
    nonzero_state = ctypes.c_int64()
    call("MatGetNonzeroState", matrix, ctypes.byref(nonzero_state))
    states = (nonzero_state.value, 0 if is_private(matrix) else matrix.stateGet())
    reading: _Reading | None = matrix.getAttr("ptr_reading")
    if reading is None or (reading.nonzero_state, reading.object_state) != states:
        with _blocks(matrix) as blocks:
            checksums = tuple(zlib.crc32(part.data) for block in blocks for part in block)
        reading = _Reading(*states, checksums)
        matrix.setAttr("ptr_reading", reading)
    return reading


@contextmanager
def _blocks(matrix: PETSc.Mat) -> Iterator[list[tuple[Array, Array, Array]]]:
    """Row starts and columns of the diagonal block, then of any other with its global columns.

    The arrays are PETSc's own, and must not leave the `with` block.
    """
    (near, *others), none = _handles(matrix), np.zeros(0, PETSc.IntType)
    with ExitStack() as stack:
        if not others:
            yield [(*stack.enter_context(_rows(near)), none)]
            return
        (far, numbers), height, width = others, INTEGER(), INTEGER()
        call("MatGetSize", far, ctypes.byref(height), ctypes.byref(width))
        yield [
            (*stack.enter_context(_rows(near)), none),
            (*stack.enter_context(_rows(far)), _view(numbers, width.value)),
        ]


@contextmanager
def _rows(block: ctypes.c_void_p) -> Iterator[tuple[Array, Array]]:
    height, starts, columns, done = INTEGER(), ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_int()
    as_stored = (INTEGER(0), 0, 0)  # counted from zero, neither symmetrised nor compressed
    arguments = (block, *as_stored, *map(ctypes.byref, (height, starts, columns, done)))
    call("MatGetRowIJ", *arguments)
    try:
        offsets = _view(starts, height.value + 1)
        yield offsets, _view(columns, int(offsets[-1]))
    finally:
        call("MatRestoreRowIJ", *arguments)


def _view(address: ctypes.c_void_p, length: int) -> Array:
    if not address.value or not length:
        return np.zeros(length, PETSc.IntType)
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(INTEGER)), (length,))

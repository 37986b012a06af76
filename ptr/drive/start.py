"""`--start`: each rank reads its own part of a .npy, PETSc binary or text file."""

import math
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from ptr.drive import table
from ptr.runtime import storage
from ptr.runtime.errors import InputError
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, comm_of

_VEC_CLASS, _MAT_CLASS = 1211214, 1211216  # the first integer of a PETSc binary file
_INTEGER_BYTES = (4, 8)  # PETSc is built with 32-bit or 64-bit indices
_HEAD_BYTES = 16  # a PETSc file's class and length, at the wider of those
_REAL_BYTES = 8  # ptr needs double precision
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"\x89HDF", b"MATLAB")


def check_readable(path: str) -> bytes:
    """Gives the file's first bytes."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        with open(path, "rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read(path: str, vector: PETSc.Vec, shape: tuple[int, ...]) -> None:
    """Fills the vector. An array with several axes must have this shape. Collective."""
    size, (first, last) = vector.getSize(), vector.getOwnershipRange()
    with together(comm_of(vector)):
        head = check_readable(path)
        if head.startswith(b"\x93NUMPY") or path.lower().endswith(".npy"):
            values = _numpy(path, size, first, last, shape)
        elif width := _petsc_integer_width(path, head):
            values = _petsc(path, int.from_bytes(head[width : 2 * width], "big"), width, vector)
        elif head.startswith(_ARCHIVES):
            raise InputError(f"{path} is an archive or workbook. Save the point as .npy or text.")
        else:
            values = table.read(path, size, first, last, shape)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise InputError(f"{path}: entry {first + bad[0]} is {values[bad[0]]}")
        vector.array[:] = values


def _check_length(path: str, found: int, size: int) -> None:
    if found != size:
        raise InputError(f"{path} has {found} numbers, but the problem has {size} variables")


def _numpy(path: str, size: int, first: int, last: int, shape: tuple[int, ...]) -> Array:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's header parser raises several kinds
        raise InputError(f"{path} is truncated, or not a .npy file of numbers ({error})") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{path} holds {array.dtype} values, not real numbers")
    _check_length(path, math.prod(array.shape), size)
    if array.squeeze().ndim > 1 and array.shape != shape:
        raise InputError(f"{path} has shape {array.shape}, so its order is ambiguous. Flatten it.")
    return np.array(array.flat[first:last], dtype=float)


def _petsc_integer_width(path: str, head: bytes) -> int:
    """0 if this is not a PETSc file. PETSc may have been built with either width."""
    for width in _INTEGER_BYTES:
        kind = int.from_bytes(head[:width], "big")
        if kind == _MAT_CLASS:
            raise InputError(f"{path} holds a PETSc Mat, not a Vec")
        if kind == _VEC_CLASS:
            return width
    return 0


def _petsc(path: str, length: int, width: int, vector: PETSc.Vec) -> Array:
    _check_length(path, length, vector.getSize())
    found, needed = Path(path).stat().st_size, 2 * width + _REAL_BYTES * length
    if found != needed:
        cause = "is truncated or in single precision" if found < needed else "has further data"
        raise InputError(f"{path} {cause}: {found} bytes, where one real Vec takes {needed}")
    return storage.read_part(Path(path), 2 * width, storage.PETSC_REAL, *vector.getOwnershipRange())

"""The solution as .npy, PETSc binary or VTK. Each rank writes its own part."""

import io
import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from ptr.drive.layout import Field, grid_fields
from ptr.runtime import storage
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import comm_of

Writer = Callable[[Path, PETSc.Vec, list[Field]], None]
_REAL_BYTES = 8  # every format holds doubles
_COUNT_BYTES = 8  # the UInt64 that gives an appended VTK array's length


def _write(path: Path, like: PETSc.Vec, order: str, pieces: Iterable[bytes | PETSc.Vec]) -> None:
    """Rank 0 writes the bytes, and all ranks the vectors in this byte order."""
    comm, offset = comm_of(like), 0
    with together(comm):
        if comm.rank == 0:
            path.touch()
    for piece in pieces:
        with together(comm), open(path, "r+b") as file:
            if isinstance(piece, bytes):
                file.seek(offset)
                file.write(piece if comm.rank == 0 else b"")
                offset += len(piece)
            else:
                file.seek(offset + _REAL_BYTES * piece.getOwnershipRange()[0])
                file.write(piece.array_r.astype(f"{order}f8").data)
                offset += _REAL_BYTES * piece.getSize()
    with together(comm):
        storage.flush(path)


def _numpy(path: Path, solution: PETSc.Vec, _: list[Field]) -> None:
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (solution.getSize(),)}
    np.lib.format.write_array_header_1_0(header, description)
    _write(path, solution, "<", [header.getvalue(), solution])


def _petsc(path: Path, solution: PETSc.Vec, _: list[Field]) -> None:
    storage.write_vectors(path, comm_of(solution), [solution])


def _on_grid(solution: PETSc.Vec, fields: list[Field]) -> Iterator[PETSc.Vec]:
    """Each field with its first axis varying fastest, as VTK wants, and zeros around it."""
    shape, comm = fields[0].shape, comm_of(solution)
    first, last = solution.getOwnershipRange()
    for field in fields:
        entries, position = field.within(first, last)
        centred = [
            p + (big - own) // 2 for p, big, own in zip(position, shape, field.shape, strict=True)
        ]
        places = np.ravel_multi_index(centred, shape, order="F")
        with Owner() as owner:
            image = owner.keep(PETSc.Vec().createMPI(math.prod(shape), comm=comm))
            source, target = (
                owner.keep(PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm))
                for indices in (entries, places)
            )
            owner.keep(PETSc.Scatter().create(solution, source, image, target))(solution, image)
            yield image


def _image_data(solution: PETSc.Vec, fields: list[Field]) -> Iterator[bytes | PETSc.Vec]:
    extent = " ".join(f"0 {points - 1}" for points in (*fields[0].shape, 1, 1)[:3])
    length = _REAL_BYTES * math.prod(fields[0].shape)
    arrays = "".join(
        f'<DataArray type="Float64" Name="{_label(field)}" format="appended"'
        f' offset="{number * (_COUNT_BYTES + length)}"/>\n'
        for number, field in enumerate(fields)
    )
    yield (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="1 1 1">\n'
        f'<Piece Extent="{extent}">\n<PointData Scalars="{_label(fields[0])}">\n{arrays}'
        '</PointData>\n</Piece>\n</ImageData>\n<AppendedData encoding="raw">\n_'
    ).encode()
    for image in _on_grid(solution, fields):
        yield from (length.to_bytes(_COUNT_BYTES, "little"), image)
    yield b"\n</AppendedData>\n</VTKFile>\n"


def _structured_points(solution: PETSc.Vec, fields: list[Field]) -> Iterator[bytes | PETSc.Vec]:
    points = math.prod(fields[0].shape)
    yield (
        "# vtk DataFile Version 3.0\nptr solution\nBINARY\nDATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {' '.join(map(str, (*fields[0].shape, 1, 1)[:3]))}\n"
        f"ORIGIN 0 0 0\nSPACING 1 1 1\nPOINT_DATA {points}\nFIELD solution {len(fields)}\n"
    ).encode()
    for image, field in zip(_on_grid(solution, fields), fields, strict=True):
        yield from (f"{_label(field)} 1 {points} double\n".encode(), image, b"\n")


def _label(field: Field) -> str:
    return re.sub(r"[^\w.-]", "_", field.name, flags=re.ASCII)


def _vti(path: Path, solution: PETSc.Vec, fields: list[Field]) -> None:
    _write(path, solution, "<", _image_data(solution, grid_fields(fields)))


def _vtk(path: Path, solution: PETSc.Vec, fields: list[Field]) -> None:
    _write(path, solution, ">", _structured_points(solution, grid_fields(fields)))


NEED_A_GRID: dict[str, Writer] = {".vti": _vti, ".vtk": _vtk}
WRITERS: dict[str, Writer] = {
    ".npy": _numpy,
    **dict.fromkeys((".bin", ".petsc", ".dat"), _petsc),
    **NEED_A_GRID,
}

"""Checkpoint folders: one manifest, replaced atomically, that names one file of vectors."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime import storage
from ptr.runtime.errors import InputError
from ptr.runtime.folder_lock import FolderLock, check_still_held
from ptr.runtime.migration import migrate
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import Array

VERSION = 2
MANIFEST = "ptr-checkpoint.json"
_FORMAT = "ptr checkpoint"
_SAME_FLOAT = 1e-9  # far above the rounding error of a long sum, far below any edit of a bound
_VECTORS = re.compile(r"ptr-checkpoint-[0-9a-f]{16}\.vectors")
# A killed job may also leave the lock files that Open MPI puts beside a file that it writes.
_OWN_FILE = re.compile(r"ptr-checkpoint-[0-9a-f]{16}\.(draft|vectors([-.0-9]*lock(test\.\d+)?)?)")
_SECTIONS = {"identity": dict, "values": dict, "file": str, "vectors": dict}
_ENTRY = {"size": int, "offset": int, "checksum": str}

Folder = str | os.PathLike[str]


def claim(folder: Folder, comm: MPI.Intracomm) -> Owner:
    """Creates the folder, and keeps other jobs from writing to it until the result is destroyed.

    Collective. It raises InputError if the folder is in use, or cannot be written to.
    """
    probe, held = Path(folder, f"ptr-checkpoint-{storage.token(comm)}.draft"), Owner()
    try:
        with together(comm):
            if comm.rank == 0:
                if probe.parent.exists() and not probe.parent.is_dir():
                    raise OSError("it is a file, not a folder")
                probe.parent.mkdir(parents=True, exist_ok=True)
                held.keep(FolderLock(probe.parent))
                probe.write_bytes(b"\n")
        with together(comm):
            if not probe.exists():
                raise OSError(f"rank {comm.rank} does not share this folder with rank 0")
    except BaseException as error:
        held.destroy()
        if isinstance(error, OSError):
            raise InputError(f"cannot write checkpoints to {folder}: {_cause(error)}") from None
        raise
    finally:
        if comm.rank == 0:
            storage.discard(probe)
    return held


def write(
    folder: Folder,
    comm: MPI.Intracomm,
    identity: Mapping[str, Any],
    values: Mapping[str, Any],
    vectors: Mapping[str, PETSc.Vec],
) -> None:
    """Replaces the folder's checkpoint, or raises OSError on all ranks and keeps it. Collective.

    `identity` and `values` are taken from rank 0. Tuples and NumPy arrays come back as lists.
    """
    data = Path(folder, f"ptr-checkpoint-{storage.token(comm)}.vectors")
    draft = data.with_suffix(".draft")
    try:
        with together(comm):
            if comm.rank == 0:
                check_still_held(data.parent)
                data.parent.mkdir(parents=True, exist_ok=True)
        places = storage.write_vectors(data, comm, list(vectors.values()))
        entries = {
            name: {"size": vector.getSize(), "offset": offset, "checksum": checksum}
            for (name, vector), (offset, checksum) in zip(vectors.items(), places, strict=True)
        }
        body = {"identity": identity, "values": values, "file": data.name, "vectors": entries}
        with together(comm):
            if comm.rank == 0:
                check_still_held(data.parent)
                _commit(draft, _plain({"format": _FORMAT, "version": VERSION, **body}))
    except Exception as error:
        if comm.rank == 0:
            storage.discard(data)
            storage.discard(draft)
        if isinstance(error, OSError):  # the file is gone, so name the folder
            raise OSError(error.errno, _cause(error), os.fspath(folder)) from None
        raise
    with together(comm):
        if comm.rank == 0:
            _remove_older(data)


def _commit(draft: Path, manifest: dict[str, Any]) -> None:
    draft.write_text(json.dumps({**manifest, "checksum": _digest(manifest)}, indent=1) + "\n")
    storage.flush(draft)
    storage.flush(draft.parent)  # the vectors' name must be on the disk before a manifest uses it
    draft.replace(draft.with_name(MANIFEST))


def _remove_older(current: Path) -> None:
    with suppress(OSError):  # the checkpoint is complete, and the next one tries this again
        storage.flush(current.parent)
        for path in current.parent.iterdir():
            if _OWN_FILE.fullmatch(path.name) and path != current:
                storage.discard(path)


def _plain(data: Mapping[str, Any]) -> dict[str, Any]:
    """The data as it will be read back."""
    return dict(json.loads(json.dumps(dict(data), default=lambda array: array.tolist())))


def _digest(manifest: Mapping[str, Any]) -> str:
    """Hashes the content and not the bytes, so a copy with other line ends is still good."""
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


@dataclass(frozen=True)
class Saved:
    """A checkpoint whose checksums hold. Load its vectors before writing to its folder again."""

    values: dict[str, Any]
    _path: Path
    _entries: dict[str, dict[str, Any]]
    _comm: MPI.Intracomm
    version: int

    @property
    def names(self) -> list[str]:
        return list(self._entries)

    def load(self, name: str, vector: PETSc.Vec) -> None:
        """Fills a vector of the same global size and any layout. Collective."""
        with _refusing(self._path.parent):
            if name not in self._entries:
                raise InputError(f"it has no vector {name!r}")
            size = self._entries[name]["size"]
            if size != vector.getSize():
                raise InputError(f"its vector {name!r} has {size} entries, not {vector.getSize()}")
            with storage.in_file_order(vector, store=True) as ordered:
                ordered.array[:] = self._verified(name, *ordered.getOwnershipRange())

    def _verified(self, name: str, first: int, last: int) -> Array:
        entry = self._entries[name]
        with together(self._comm):
            part = storage.read_part(self._path, entry["offset"], storage.PETSC_REAL, first, last)
        if storage.combined(self._comm, storage.checksum(part, first)) != entry["checksum"]:
            raise InputError(f"{self._path.name} is corrupt: vector {name!r} fails its checksum")
        return part


def read(folder: Folder, comm: MPI.Intracomm, identity: Mapping[str, Any]) -> Saved:
    """Checks the whole checkpoint, or raises InputError with the cause. Collective."""
    with _refusing(folder):
        written = _manifest(folder, comm)
        with together(comm):
            manifest = migrate(written)
            _check_identity(manifest["identity"], _plain(identity))
            path, entries = Path(folder, manifest["file"]), manifest["vectors"]
            _check_length(path, entries)
        saved = Saved(manifest["values"], path, entries, comm, written["version"])
        for name, entry in entries.items():
            first, last = (entry["size"] * (comm.rank + end) // comm.size for end in (0, 1))
            saved._verified(name, first, last)
    return saved


def read_values(folder: Folder, comm: MPI.Intracomm) -> dict[str, Any]:
    """The scalar state alone, as it was written. Collective."""
    with _refusing(folder):
        return dict(_manifest(folder, comm)["values"])


def _manifest(folder: Folder, comm: MPI.Intracomm) -> dict[str, Any]:
    with together(comm):
        raw = _manifest_bytes(Path(folder)) if comm.rank == 0 else b""
    raw = comm.bcast(raw)
    with together(comm):
        return _parse(raw)


@contextmanager
def _refusing(folder: Folder) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"cannot restart from {folder}: {_cause(error)}") from None


def _manifest_bytes(folder: Path) -> bytes:
    if not folder.is_dir():
        raise InputError("it is a file, not a folder" if folder.exists() else "no such folder")
    if not (folder / MANIFEST).is_file():
        raise InputError(f"it holds no checkpoint ({MANIFEST} is missing)")
    return (folder / MANIFEST).read_bytes()


def _parse(raw: bytes) -> dict[str, Any]:
    try:
        manifest = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{MANIFEST} is truncated or corrupt ({error})") from None
    if not _has(manifest, {"format": str, "version": int}) or manifest["format"] != _FORMAT:
        raise InputError(f"{MANIFEST} is corrupt, or ptr did not write it")
    if manifest["version"] > VERSION:
        raise InputError(
            f"a newer ptr wrote it, in format version {manifest['version']},"
            f" and this one reads version {VERSION}"
        )
    if manifest.pop("checksum", None) != _digest(manifest):
        raise InputError(f"{MANIFEST} is corrupt or was edited: it fails its checksum")
    if not _has(manifest, _SECTIONS) or not all(
        _has(entry, _ENTRY) and min(entry["size"], entry["offset"]) >= 0
        for entry in manifest["vectors"].values()
    ):
        raise InputError(f"{MANIFEST} is corrupt: a field is missing or invalid")
    if not _VECTORS.fullmatch(manifest["file"]):
        raise InputError(f"{MANIFEST} names {manifest['file']!r}, not a file of this checkpoint")
    return dict(manifest)


def _has(record: Any, kinds: Mapping[str, type]) -> bool:
    return isinstance(record, dict) and all(type(record.get(k)) is t for k, t in kinds.items())


def _check_identity(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    for key in {**wanted, **saved}:
        if not _same(saved.get(key), wanted.get(key)):
            raise InputError(
                f"it belongs to another problem: {key} is {saved.get(key)!r} in the checkpoint"
                f" and {wanted.get(key)!r} here"
            )


def _same(a: Any, b: Any) -> bool:
    """Floats may differ by rounding, since sums depend on the number of ranks."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_SAME_FLOAT) or (math.isnan(a) and math.isnan(b))
    return bool(a == b)


def _check_length(path: Path, entries: Mapping[str, Mapping[str, Any]]) -> None:
    if path.is_symlink() and path.resolve().parent != path.parent.resolve():
        raise InputError(f"{path.name} is a link to outside the folder")
    if not path.is_file():
        raise InputError(f"{path.name} is missing")
    needed = max((entry["offset"] + 8 * entry["size"] for entry in entries.values()), default=0)
    if (found := path.stat().st_size) < needed:
        raise InputError(f"{path.name} is truncated: it has {found} of {needed} bytes")

"""Checking that all ranks were given the same things, before a difference can mislead or hang."""

import numbers
import os
import zlib
from collections.abc import Iterator, Mapping
from enum import Enum
from hashlib import blake2b
from itertools import groupby
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ptr.runtime.errors import InputError

_CHUNK = 1 << 18  # entries that are converted or sent at a time, so that no array is copied whole
_DIGEST_BYTES = 7  # a digest and its negative then fit into 64 bits
_RELATIVE = 1e-12  # what another processor, or another order of a long sum, does to an entry
_CANCELLED = 2e-14  # what it does to an entry that should be zero, relative to the largest one
_INFINITE = 1e19  # larger entries stand for infinite bounds, and say nothing of the others' size
_MOST_NAMED = 4  # labels in a message, and runs of ranks for each

Numbers = NDArray[Any]


def require_same(
    comm: MPI.Intracomm,
    values: Mapping[str, Any],
    *,
    what: str = "the ranks were given different arguments",
    advice: str = "Every rank must pass the same",
    rounding: bool = False,
) -> None:
    """Raises an `InputError` on every rank, which names the labels whose values differ. Collective.

    It costs nothing on one rank. Ranks that agree bit for bit exchange two integers.

    Args:
        comm: The ranks.
        values: By label: numbers, strings, paths, arrays, SciPy's sparse matrices, None, and lists,
            tuples and dictionaries of them. Of a function or any other object, only its presence
            counts. A label may be missing on some ranks, which is a difference.
        what: How the message begins.
        advice: How it ends.
        rounding: Whether real numbers may differ by rounding error.
    """
    if comm.size == 1:
        return
    prints = {label: _Fingerprint(value) for label, value in values.items()}
    digests = {label: (one.outline, one.checksum) for label, one in prints.items()}
    whole = _digest(repr(sorted(digests.items())))
    extremes = np.array([whole, -whole], dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    if extremes[0] == -extremes[1]:
        return
    own = _differences(comm, prints, comm.bcast(digests), rounding=rounding)
    if comm.allreduce(len(own)):
        raise InputError(f"{what}: {_described(comm, own)}. {advice}")


class _Fingerprint:
    """Of one value.

    Attributes:
        outline: A digest of all that must be exactly the same.
        checksum: One of its real numbers.
        scalars, arrays: Those numbers.
    """

    def __init__(self, value: Any) -> None:
        self._words: list[Any] = []
        self._scalars: list[float] = []
        self.arrays: list[Numbers] = []
        self._add(value)
        self.scalars = np.array(self._scalars)
        self.outline, self.checksum = _digest(repr(self._words)), zlib.crc32(self.scalars.data)
        for array in self.arrays:
            self.checksum = _checksum(array, np.float64, self.checksum)

    def _add(self, value: Any) -> None:
        if value is None or isinstance(value, str | bytes | Enum):
            self._words.append(str(value))
        elif isinstance(value, np.ndarray):
            self._add_array(value)
        elif isinstance(value, list | tuple):
            self._words.append(len(value))
            for item in value:
                self._add(item)
        elif isinstance(value, numbers.Real | np.bool_):
            self._words.append(float.__name__)
            self._scalars.append(_real(value))
        elif isinstance(value, numbers.Complex):
            self._add((value.real, value.imag))
        elif isinstance(value, Mapping):
            self._add(sorted(value.items(), key=lambda item: str(item[0])))
        elif isinstance(value, os.PathLike):
            self._add(os.fspath(value))
        elif hasattr(type(value), "tocsr"):
            (matrix := value.tocsr(copy=True)).sum_duplicates()
            self._add((matrix.shape, matrix.indptr, matrix.indices, matrix.data))
        else:
            self._words.append(object.__name__)

    def _add_array(self, array: Numbers) -> None:
        self._words.append(array.shape)
        if array.dtype.kind == "f":
            self.arrays.append(array)
        elif array.dtype.kind in "biu":
            self._words.append(_checksum(array, np.int64, 0))
        else:
            self._add((array.real, array.imag) if array.dtype.kind == "c" else array.tolist())


def _real(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def _digest(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(), digest_size=_DIGEST_BYTES).digest(), "little")


def _chunks(array: Numbers, kind: type) -> Iterator[Numbers]:
    """Its entries in C order, whatever its layout in memory."""
    flat = array.reshape(-1) if array.flags.c_contiguous or array.size <= _CHUNK else array.flat
    for first in range(0, array.size, _CHUNK):
        yield np.ascontiguousarray(flat[first : first + _CHUNK], dtype=kind)


def _checksum(array: Numbers, kind: type, checksum: int) -> int:
    for chunk in _chunks(array, kind):
        checksum = zlib.crc32(chunk.data, checksum)
    return checksum


def _differences(
    comm: MPI.Intracomm,
    prints: dict[str, _Fingerprint],
    firsts: dict[str, tuple[int, int]],
    *,
    rounding: bool,
) -> dict[str, str]:
    """The labels in which this rank differs from rank 0, which has `firsts`, with any example."""
    alike = {
        label: prints[label]
        for label, (outline, _) in firsts.items()
        if label in prints and prints[label].outline == outline
    }
    # No digest tells rounding error from a real difference, so rank 0 sends the numbers themselves.
    doubtful = np.array([k in alike and alike[k].checksum != firsts[k][1] for k in firsts], bool)
    comm.Allreduce(MPI.IN_PLACE, doubtful, MPI.LOR)
    found = {}
    for label, compared in zip(firsts, doubtful, strict=True):
        example = _example(comm, alike.get(label), rounding=rounding) if compared else ""
        if label not in alike or example:
            found[label] = example if label in prints else "missing there"
    return found | {label: "missing on rank 0" for label in prints if label not in firsts}


def _example(comm: MPI.Intracomm, own: _Fingerprint | None, *, rounding: bool) -> str:
    """Of a number that is not rank 0's, if there is one. A rank without `own` only listens."""
    arrays = [] if own is None else [own.scalars, *own.arrays]
    chunks = ((k, chunk) for k, array in enumerate(arrays) for chunk in _chunks(array, np.float64))
    example = ""
    for _ in range(comm.bcast(sum(-(-array.size // _CHUNK) for array in arrays))):
        place, mine = next(chunks, (0, None))
        first = comm.bcast(mine)
        if mine is None or example:
            continue
        sizes = np.abs(first)
        largest = sizes.max(where=sizes < _INFINITE, initial=0.0) if place else 0.0
        relative, absolute = (_RELATIVE, _CANCELLED * largest) if rounding else (0.0, 0.0)
        with np.errstate(all="ignore"):
            close = np.isclose(mine, first, relative, absolute, equal_nan=True)
        if not close.all():
            example = f"{float(mine[close.argmin()])} in place of {float(first[close.argmin()])}"
    return example


def _described(comm: MPI.Intracomm, own: dict[str, str]) -> str:
    """The first few differences. The same text on every rank."""
    lists = comm.allgather(list(own.items())[: _MOST_NAMED + 1])
    examples: dict[str, str] = {}
    for label, example in (item for some in lists for item in some):
        examples.setdefault(label, example)
    named = list(examples)[:_MOST_NAMED]
    flags = comm.allgather([label in own for label in named])
    parts = []
    for k, label in enumerate(named):
        ranks = _listed([rank for rank, row in enumerate(flags) if row[k]])
        example = f" ({examples[label]})" if examples[label] else ""
        parts.append(f"{label} differs between rank 0 and {ranks}{example}")
    return "; ".join(parts + ["and more"] * (len(examples) > len(named)))


def _listed(ranks: list[int]) -> str:
    """As in `ranks 1, 4 to 9`."""
    runs = [
        [rank for _, rank in run] for _, run in groupby(enumerate(ranks), lambda p: p[1] - p[0])
    ]
    texts = [f"{run[0]} to {run[-1]}" if run[2:] else ", ".join(map(str, run)) for run in runs]
    rest = " and others" * (len(texts) > _MOST_NAMED)
    return f"rank{'s' * (len(ranks) > 1)} {', '.join(texts[:_MOST_NAMED])}{rest}"

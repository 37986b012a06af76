"""The ten lines of text with which every .nl file begins (Gay, "Writing .nl Files", table 1)."""

import codecs
import sys
from dataclasses import dataclass

from ptr.kernels.nl_segments import ENDS_TOO_SOON, MalformedError

_FEWEST_FIELDS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on each line after the first
_LONGEST_FIELD = 30  # characters
_TOLERANCE_OPTION, _HAS_TOLERANCE = 1, 3  # with this value of this option, a tolerance follows
_BYTE_ORDERS = {0: sys.byteorder, 1: "little", 2: "big"}  # by the header's kind of arithmetic
_ARCHIVES = (b"\x1f\x8b", b"\xfd7zXZ", b"BZh", b"PK\x03\x04", b"\x28\xb5\x2f\xfd")


@dataclass(frozen=True)
class Header:
    """Attributes:
    options, tolerance: What the first line holds, which a .sol file must repeat.
    swapped: Whether a binary file's byte order is not this machine's.
    defined: The number of defined variables.
    integers: The positions of the integer and binary variables.
    nonzeros: How many entries the "J" and the "G" segments hold.
    flags: Its lowest bit asks for suffixes in the .sol file.
    length: In bytes.
    """

    binary: bool
    swapped: bool
    options: tuple[int, ...]
    tolerance: float | None
    variables: int
    rows: int
    objectives: int
    defined: int
    integers: tuple[range, ...]
    nonzeros: dict[str, int]
    flags: int
    length: int


def as_written(data: bytes) -> bytes:
    """Undoes what editors and other systems do to a text file: its encoding and line ends."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def is_binary(data: bytes) -> bool:
    return data[:1] in (b"b", b"B")


def read_header(data: bytes) -> Header:
    if data.startswith(_ARCHIVES):
        raise MalformedError("the file is compressed. Unpack it first", 0)
    if not (is_binary(data) or data[:1] in (b"g", b"G")):
        fault = "an .nl file begins with 'g', or with 'b' if it is binary"
        raise MalformedError(fault if data else "the file is empty", 0)
    first, at = _line(data, 1)
    options, tolerance = _options(first)
    lines, offsets = [], []
    for fewest in _FEWEST_FIELDS:
        offsets.append(at)
        fields, at = _line(data, at)
        if len(fields) < fewest or not all(map(_is_count, fields)):
            found = b" ".join(fields)[: 2 * _LONGEST_FIELD].decode(errors="replace")
            raise MalformedError(f"expected {fewest} counts or more: got {found!a}", offsets[-1])
        lines.append([*map(int, fields), 0, 0, 0])  # older files have fewer fields
    sizes, _, _, nonlinear, kinds, discrete, nonzeros, _, defined = lines
    # Every item takes a byte or more, so this also bounds the memory that a count can claim.
    for count, offset in ((max(sizes[:3]), offsets[0]), (sum(defined[:5]), offsets[-1])):
        if count > len(data):
            raise MalformedError(f"the file ends too soon for {count} items", offset)
    if is_binary(data) and kinds[2] not in _BYTE_ORDERS:
        raise MalformedError("the file's numbers are not in IEEE arithmetic", offsets[4])
    return Header(
        binary=is_binary(data),
        swapped=is_binary(data) and _BYTE_ORDERS[kinds[2]] != sys.byteorder,
        options=options,
        tolerance=tolerance,
        variables=sizes[0],
        rows=sizes[1],
        objectives=sizes[2],
        defined=sum(defined[:5]),
        integers=_integers(sizes[0], nonlinear, discrete),
        nonzeros={"J": nonzeros[0], "G": nonzeros[1]},
        flags=kinds[3],
        length=at,
    )


def _line(data: bytes, at: int) -> tuple[list[bytes], int]:
    """Its fields, and where the next begins."""
    if (end := data.find(b"\n", at)) < 0:
        raise MalformedError(ENDS_TOO_SOON, at)
    return data[at:end].partition(b"#")[0].split(), end + 1


def _is_count(field: bytes) -> bool:
    return field.isdigit() and len(field) <= _LONGEST_FIELD


def _options(fields: list[bytes]) -> tuple[tuple[int, ...], float | None]:
    try:
        count = int(fields[0]) if fields else 0
        options = tuple(map(int, fields[1 : 1 + max(count, 0)]))
        follows = options[_TOLERANCE_OPTION : _TOLERANCE_OPTION + 1] == (_HAS_TOLERANCE,)
        return options, float(fields[1 + count]) if follows and len(fields) > 1 + count else None
    except ValueError:
        raise MalformedError("expected the number of options, and then the options", 0) from None


def _integers(count: int, nonlinear: list[int], discrete: list[int]) -> tuple[range, ...]:
    """They end each group of variables (Gay, "Hooking Your Solver to AMPL", tables 3 and 4)."""
    in_rows, in_objectives, in_both = nonlinear[:3]
    ends = in_both, in_rows, max(in_rows, in_objectives), count
    lengths = *discrete[2:5], discrete[0] + discrete[1]
    return tuple(range(end - n, end) for end, n in zip(ends, lengths, strict=True) if n)

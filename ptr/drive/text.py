"""Reading text however it was saved."""

import codecs
import io
from collections.abc import Iterator

from ptr.runtime.errors import InputError

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, as it starts like UTF-16's
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_INVISIBLE = "\ufeff\u200b\x1a"  # byte-order mark, zero-width space, DOS's end of file
_HEAD_BYTES = 4  # the longest byte-order mark, or two characters of UTF-16


def lines(path: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, trimmed, with its number. Bad bytes become `UNREADABLE`."""
    for number, line in enumerate(_decoded(path), 1):
        if trimmed := line.strip().strip(_INVISIBLE).strip():
            yield number, trimmed


def whole(path: str) -> str:
    return "".join(_decoded(path)).strip(_INVISIBLE)


def _decoded(path: str) -> Iterator[str]:
    try:
        with open(path, "rb") as raw:
            for line in io.TextIOWrapper(raw, _encoding(raw.peek(_HEAD_BYTES)), "replace"):
                if "\0" in line:
                    raise InputError(f"{path} is not a text file")
                yield line
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _encoding(head: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if head.startswith(marks):
            return encoding
    zeros = [byte == 0 for byte in head[:_HEAD_BYTES]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"

"""A vector from text as people save it. The file is streamed, so no rank holds all of it.

The data are the lines of the commonest form, and what precedes them is a header. A comma between
digits is tried both as a separator and as a decimal sign, and only one reading may fit.
"""

import math
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from ptr.drive import text
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array

_CELL = re.compile(r""""[^"]*"|'[^']*'|[^\s,;|=\[\]]+""")
_COMMA_CELL = re.compile(r""""[^"]*"|'[^']*'|(?:[^\s,;|=\[\]]|(?<=\d),(?=\d))+""")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.I)
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dq]|(?=[+-]\d{3}$))([+-]?\d+)", re.I)
_REMARK = re.compile(r"#(?![A-Z/0]{3,}[!?]?($|[,;\s])).*|^(%|!|//|```|Process \[\d+\]$).*")
_INNER_COMMA = re.compile(r"\d,\d")
_THOUSANDS = re.compile(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?![\deEdD])")
_SWAP = str.maketrans(",.", ".,")
_LONGEST_EXCERPT = 40  # characters: enough to recognise a line in a message

Form = tuple[bool, ...]  # which cells of a line are numbers. Adjacent words count as one cell.
Row = tuple[int, Form, list[float], str]


@dataclass
class _Group:
    """The lines of one form."""

    first_line: int
    counters: dict[int, float]  # the columns that number the rows, with their first numbers
    rows: int = 0


@dataclass(frozen=True)
class _Reading:
    decimal_comma: bool
    first_line: int
    columns: slice


def read(path: str, size: int, first: int, last: int, shape: tuple[int, ...] = ()) -> Array:
    """Entries `first` to `last` of `size`. A table of this `shape` is read row by row."""
    reading = _choose(path, size, shape)
    values = (
        value
        for line, _, numbers, _ in _rows(path, reading.decimal_comma)
        if line >= reading.first_line
        for value in numbers[reading.columns]
    )
    return np.fromiter(islice(values, first, last), float, last - first)


def _lines(path: str) -> Iterator[tuple[int, str]]:
    for number, line in text.lines(path):
        yield number, _REMARK.sub("", line).replace("\N{MINUS SIGN}", "-")


def _rows(path: str, decimal_comma: bool) -> Iterator[Row]:
    pattern = _COMMA_CELL if decimal_comma else _CELL
    for number, line in _lines(path):
        form: list[bool] = []
        values = []
        for cell in filter(None, (cell.strip("\"' ") for cell in pattern.findall(line))):
            value = _number(cell.translate(_SWAP) if decimal_comma else cell)
            if value is not None:
                values.append(value)
            if value is not None or form[-1:] != [False]:
                form.append(value is not None)
        if form:
            yield number, tuple(form), values, line


def _number(cell: str) -> float | None:
    if _NUMBER.fullmatch(cell):
        return float(cell)
    fortran = _FORTRAN.fullmatch(cell)
    return float("e".join(fortran.groups())) if fortran else None


def _choose(path: str, size: int, shape: tuple[int, ...]) -> _Reading:
    example, doubtful, separated = None, True, False
    for number, line in _lines(path):
        if commas := len(_INNER_COMMA.findall(line)):
            example = example or f"{path}, line {number}: {_excerpt(line)}"
            doubtful = doubtful and len(_THOUSANDS.findall(line)) == commas
            separated = separated or bool(re.search(r"[\d\"]\s*[;\t]|[;\t]\s*[-+\d\"]", line))
    readings, errors = [], []
    for decimal_comma in [True] if separated else [False, True] if example else [False]:
        try:
            readings.append(_survey(path, decimal_comma, size, shape))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if len(readings) > 1 or (doubtful and readings[0].decimal_comma):
        other = "between values" if len(readings) > 1 else "between thousands"
        raise InputError(
            f"{example} is ambiguous: a comma may be a decimal sign or stand {other}."
            " Write one number a line, with decimal points."
        )
    return readings[0]


def _survey(path: str, decimal_comma: bool, size: int, shape: tuple[int, ...]) -> _Reading:
    form, group = _commonest(path, decimal_comma)
    width, wrapped = sum(form), _check_lines(path, decimal_comma, form, group)
    if group.counters and group.rows == size and not wrapped:
        if width == 2:
            columns = slice(1, 2) if 0 in group.counters else slice(0, 1)
            return _Reading(decimal_comma, group.first_line, columns)
        if form[:2] == (True, False) and width == 1 and size > 1:
            raise InputError(f"{path}, line {group.first_line}: row numbers, but no values")
    if width * group.rows + wrapped != size:
        raise _wrong_length(path, form, group, wrapped, size)
    if width > 1 and group.rows > 1 and not wrapped and (group.rows, width) != shape:
        raise InputError(
            f"{path}, line {group.first_line}: a table of {group.rows} rows and {width} columns is"
            " ambiguous, as it could be read along either. Write one number a line."
        )
    return _Reading(decimal_comma, group.first_line, slice(None))


def _wrong_length(path: str, form: Form, group: _Group, wrapped: int, size: int) -> InputError:
    width, first = sum(form), group.first_line
    found = f"{width * group.rows + wrapped} numbers"
    if width > 1 and group.rows > 1 and not wrapped:
        found = f"{group.rows} lines of {width} numbers"
    message = f"{path} has {found} from line {first} on, but the problem has {size} variables."
    head = deque((row for row in takewhile(lambda row: row[0] <= first, _lines(path)) if row[1]), 2)
    if group.rows == size + 1:
        message += f" If line {first} is a header, start it with #."
    elif group.rows == size:
        message += " Keep only the column of values."
    elif not all(form) and group.rows == 1:
        message += f" Not all of {_excerpt(head[-1][1])} are numbers."
    elif len(head) == 2 and 1 < group.rows < size:
        message += f" Line {head[0][0]}, {_excerpt(head[0][1])}, was taken for a header."
    return InputError(message)


def _commonest(path: str, decimal_comma: bool) -> tuple[Form, _Group]:
    groups: dict[Form, _Group] = {}
    for line, form, values, _ in _rows(path, decimal_comma):
        if not values:
            continue
        if form not in groups:
            groups[form] = _Group(line, {k: v for k, v in enumerate(values[:2]) if v in (0, 1)})
        group = groups[form]
        group.counters = {k: v for k, v in group.counters.items() if values[k] == v + group.rows}
        group.rows += 1
    if not groups:
        raise InputError(f"{path} holds no numbers")
    # Of two single lines, a title such as "Run 3 of 2024" is the one with words.
    return max(groups.items(), key=lambda g: (g[1].rows, all(g[0]), sum(g[0]), g[1].first_line))


def _check_lines(path: str, decimal_comma: bool, form: Form, group: _Group) -> int:
    """Counts the values on a shorter last line, as when Fortran or NumPy wraps a long row."""
    odd: Row | None = None
    for row in _rows(path, decimal_comma):
        line, its_form, values, content = row
        if line < group.first_line:
            continue
        if odd is not None:
            raise _unlike(path, odd, form, group)
        if not all(map(math.isfinite, values)):
            raise InputError(f"{path}, line {line}: {_excerpt(content)} is not finite")
        if its_form != form:
            odd = row
    if odd is None:
        return 0
    if all(form) and all(odd[1]) and len(odd[1]) < len(form) and _is_spaced(path, group):
        return len(odd[1])
    raise _unlike(path, odd, form, group)


def _is_spaced(path: str, group: _Group) -> bool:
    """A short row in a spreadsheet's table is a missing value, not a wrapped line."""
    line = next(line for number, line in _lines(path) if number == group.first_line)
    return not re.search(r"[;\t]|,\S", line)


def _unlike(path: str, row: Row, form: Form, group: _Group) -> InputError:
    wanted = "one number" if sum(form) == 1 else f"{sum(form)} numbers"
    return InputError(
        f"{path}, line {row[0]}: expected {wanted} as on line {group.first_line},"
        f" not {_excerpt(row[3])}"
    )


def _excerpt(line: str) -> str:
    return repr(
        line if len(line) <= _LONGEST_EXCERPT else line[: _LONGEST_EXCERPT - len("...")] + "..."
    )

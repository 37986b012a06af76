"""All that an .nl file says, checked. Nothing here is collective."""

import zlib
from functools import cached_property
from pathlib import Path
from typing import NoReturn

import numpy as np

from ptr.interfaces.ampl import operators
from ptr.interfaces.ampl.header import as_written, is_binary, read_header
from ptr.interfaces.ampl.names import read_names
from ptr.kernels.nl_segments import ENDS_TOO_SOON, MalformedError, Segments, UnsupportedError
from ptr.kernels.scalar_graph import Op
from ptr.modelling.declarations import check_limits
from ptr.modelling.scalars.whole import Statement
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array

KINDS = "variables", "constraints", "objectives", "problem"  # of suffixes, as the file numbers them
_SETS = "sosno", "sos"  # suffixes that put variables in special ordered sets


class Contents:
    """Attributes:
    suffixes: By kind and name, the positions that have a value, and those values.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._data = path, _read(path)
        try:
            self.header = header = read_header(self._data)
            sizes = header.variables, header.rows, header.objectives, header.defined
            self._segments = segments = Segments(sizes, *operators.tables())
            segments.read(self._data, header.length, binary=header.binary, swapped=header.swapped)
            self._check_complete()
        except MalformedError as error:
            self._fail(*error.args)
        except UnsupportedError as error:
            self._fail(self._unsupported(*error.args[:2]), error.args[2])
        self.checksum, self._data = zlib.crc32(self._data), b""
        self.suffixes = {
            (KINDS[kind], name): (positions, values)
            for kind, name, positions, values, _ in segments.suffixes
        }
        self._check_continuous()

    @cached_property
    def variable_names(self) -> list[str] | None:
        return read_names(self.path.with_suffix(".col"), self.header.variables, "x")

    @cached_property
    def row_names(self) -> list[str] | None:
        return read_names(self.path.with_suffix(".row"), self.header.rows, "c")

    def _variable(self, k: int) -> str:
        names = self.variable_names
        return names[k] if names and 0 <= k < len(names) else f"x[{k}]"

    def _row(self, k: int) -> str:
        return self.row_names[k] if self.row_names else f"c[{k}]"

    def _fail(self, fault: str, offset: int) -> NoReturn:
        if fault == ENDS_TOO_SOON and not (is_binary(self._data) or self._data.endswith(b"\n")):
            fault += ". Its last line has no line end"
        line = 1 + self._data.count(b"\n", 0, offset)
        where = f"offset {offset}" if is_binary(self._data) else f"line {line}"
        raise InputError(f"{self.path}, {where}: {fault}") from None

    def _unsupported(self, letter: str, detail: int) -> str:
        if letter == "o" and detail not in operators.REFUSED:
            return f"there is no operator {detail}"
        if letter == "5":
            return f"ptr does not take complementarity constraints, such as {self._row(detail)}"
        return (
            "ptr does not take "
            + {
                "F": f"imported functions, such as {detail}",
                "f": "imported functions",
                "h": "strings, which only imported functions and logical constraints use",
                "L": "logical constraints",
                "o": f"the logical operator {operators.REFUSED.get(detail)}",
            }[letter]
        )

    def _check_complete(self) -> None:
        """A file that was cut between two segments has none that is malformed."""
        header, segments = self.header, self._segments
        missing = [
            f"C{k}" if k < header.rows else f"O{k - header.rows}"
            for k in np.flatnonzero(np.asarray(segments.nonlinear) < 0)[:1]
        ]
        needed = {"r": header.rows, "b": header.variables}
        missing += [letter for letter in needed if needed[letter] and letter not in segments.bounds]
        if missing:
            raise MalformedError(f"the file ends without the segment {missing[0]}", len(self._data))
        for letter, count in header.nonzeros.items():
            if (found := segments.nonzeros[letter]) < count:
                fault = (
                    f"the file ends after {found} of the {count} entries of its {letter} segments"
                )
                raise MalformedError(fault, len(self._data))

    def _check_continuous(self) -> None:
        if not self.header.variables:
            raise InputError(f"{self.path} has no variables")
        if runs := self.header.integers:
            raise InputError(
                f"{self.path}: ptr does not take integer or binary variables, such as"
                f" {self._variable(runs[0].start)}. The file has"
                f" {sum(run.stop - run.start for run in runs)}"
            )
        for name in _SETS:
            if (members := np.flatnonzero(self.suffix("variables", name))).size:
                raise InputError(
                    f"{self.path}: ptr does not take special ordered sets (SOS), such as that of"
                    f" {self._variable(members[0])}. If AMPL made it from a piecewise-linear term,"
                    " set `option pl_linearize 0`"
                )

    def suffix(self, kind: str, name: str) -> Array:
        """Its values, with zero where it has none."""
        sizes = self.header.variables, self.header.rows, self.header.objectives, 1
        return _spread(self.suffixes.get((kind, name)), sizes[KINDS.index(kind)])

    def multipliers(self) -> Array:
        """Their starts, with AMPL's signs."""
        values = _spread(self._segments.starts.get("d"), self.header.rows)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise InputError(f"{self.path}: the multiplier of {self._row(bad[0])} is not finite")
        return values

    def maximises(self, objective: int | None) -> bool:
        return objective is not None and bool(self._segments.senses[objective])

    def statement(self, objective: int | None) -> Statement:
        """The objective is minimised, so one to maximise is negated."""
        header, segments = self.header, self._segments
        variables = {"start": _spread(segments.starts.get("x"), header.variables)}
        rows: dict[str, Array] = {}
        for given, letter, kind, name in (
            (variables, "b", "variables", self._variable),
            (rows, "r", "constraints", self._row),
        ):
            if letter in segments.bounds and len(segments.bounds[letter][0]):
                given["lower"], given["upper"] = segments.bounds[letter]
                check_limits(given["lower"], given["upper"], name)
            factors = self.suffix(kind, "scaling_factor")
            if (usable := np.isfinite(factors) & (abs(factors) >= np.finfo(float).tiny)).any():
                given["scale"] = np.divide(1, abs(factors), np.zeros(len(factors)), where=usable)
        roots = self._roots(objective)
        graph, functions = segments.builder.graph(), operators.FUNCTIONS
        return Statement(graph, functions, roots, objective is not None, variables, rows)

    def _roots(self, objective: int | None) -> Array:
        """A function is its expression plus its linear part."""
        rows, builder = self.header.rows, self._segments.builder
        parts = np.c_[self._segments.nonlinear, self._segments.linear]
        parts = np.r_[parts[:rows], [[-1, -1] if objective is None else parts[rows + objective]]]
        weights = np.ones(parts.shape)
        weights[-1] = -1.0 if self.maximises(objective) else 1.0
        used = parts >= 0
        return np.asarray(builder.extend(Op.LINEAR, used.sum(1), parts[used], weights[used], 0.0))


def _read(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return data if is_binary(data) else as_written(data)


def _spread(pairs: tuple[Array, Array] | None, size: int) -> Array:
    values = np.zeros(size)
    if pairs is not None:
        values[pairs[0]] = pairs[1]
    return values

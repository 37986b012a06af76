"""The segments of an .nl file, text or binary, as arrays and a scalar graph.

The format is in Gay, "Writing .nl Files" (2005). No count in the file is trusted: each is checked
against the bytes that are left, and each index against its range.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports.cpython.conversion import PyOS_string_to_double
from cython.cimports.libc.math import INFINITY, isnan
from cython.cimports.libc.string import memcpy
from cython.cimports.ptr.kernels.scalar_graph import Builder, Ints, Op, Reals

from ptr.kernels.scalar_graph import grown

ENDS_TOO_SOON = "the file ends too soon"
# How an operator takes its arguments, where that is not a fixed number of them.
UNKNOWN, LIST, PIECES = 0, -1, -2
_LIST = cython.declare(cython.int, LIST)
_PIECES = cython.declare(cython.int, PIECES)
_MINUS = cython.declare(cython.int, 1)  # opcodes
_NEGATE = cython.declare(cython.int, 16)
_LARGEST = cython.declare(cython.longlong, 2**31 - 1)
_EXACT_DIGITS = cython.declare(cython.int, 15)  # a double holds any integer of so many
_REAL_SUFFIX = cython.declare(cython.int, 4)  # a bit in a suffix's kind


class MalformedError(Exception):
    """Its arguments are a description and the offset in the file."""


class UnsupportedError(Exception):
    """Its arguments are a letter that says what was met, a detail, and the offset in the file."""


@cython.final
@cython.cclass
class _Scanner:
    """A text file has one record to a line. A binary one has nothing between its fields."""

    data: bytes
    text: cython.p_uchar  # Python ends it with a zero, so one byte beyond it may be read
    size: cython.Py_ssize_t
    at: cython.Py_ssize_t
    token: cython.Py_ssize_t  # where the latest field began
    binary: cython.bint
    swapped: cython.bint

    def __init__(self, data: bytes, at: int, binary: bool, swapped: bool) -> None:
        self.data, self.size, self.at, self.token = data, len(data), at, at
        self.text = self.data
        self.binary, self.swapped = binary, swapped

    @cython.cfunc
    def fail(self, fault: str) -> cython.int:
        raise MalformedError(ENDS_TOO_SOON if self.at >= self.size else fault, self.token)

    @cython.cfunc
    @cython.exceptval(check=False)
    def skip_blanks(self) -> cython.void:
        while self.text[self.at] in b" \t":
            self.at += 1
        self.token = self.at

    @cython.cfunc
    def end_line(self) -> cython.int:
        if not self.binary:
            self.skip_blanks()
            if self.text[self.at] == ord("#"):
                while self.at < self.size and self.text[self.at] != ord("\n"):
                    self.at += 1
            if self.text[self.at] != ord("\n"):
                self.fail("expected the end of the line")
            self.at += 1
        return 0

    @cython.cfunc
    def has_more(self) -> cython.bint:
        """Passes over lines that are empty or only a comment."""
        if not self.binary:
            self.skip_blanks()
            while self.text[self.at] in b"\n#":
                self.end_line()
                self.skip_blanks()
        self.token = self.at
        return self.at < self.size

    @cython.cfunc
    def letter(self) -> cython.int:
        if not self.has_more():
            self.fail("")
        self.at += 1
        return self.text[self.at - 1]

    @cython.cfunc
    def copy(self, target: cython.p_void, count: cython.int) -> cython.int:
        self.token = self.at
        if count > self.size - self.at:
            self.at = self.size
            self.fail("")
        if self.swapped:
            for k in range(count):
                cython.cast(cython.p_uchar, target)[k] = self.text[self.at + count - 1 - k]
        else:
            memcpy(target, self.text + self.at, count)
        self.at += count
        return 0

    @cython.cfunc
    def integer(self) -> cython.int:
        stored: cython.int = 0
        if self.binary:
            self.copy(cython.address(stored), 4)
            return stored
        self.skip_blanks()
        negative: cython.bint = self.text[self.at] == ord("-")
        self.at += self.text[self.at] in b"+-"
        first, total = self.at, cython.cast(cython.longlong, 0)
        while ord("0") <= self.text[self.at] <= ord("9") and total <= _LARGEST:
            total = 10 * total + self.text[self.at] - ord("0")
            self.at += 1
        if total > _LARGEST:
            self.fail("an integer is too large")
        if self.at == first or self.text[self.at] not in b" \t\n#":
            self.fail("expected an integer")
        return -total if negative else total

    @cython.cfunc
    def index(self, count: cython.Py_ssize_t, what: str) -> cython.int:
        found = self.integer()
        if not 0 <= found < count:
            raise MalformedError(f"there is no {what} {found}", self.token)
        return found

    @cython.cfunc
    def count(self) -> cython.int:
        found = self.integer()
        if found < 0:
            raise MalformedError(f"a count cannot be {found}", self.token)
        if found > self.size - self.at:
            raise MalformedError(f"the file ends too soon for {found} items", self.token)
        return found

    @cython.cfunc
    def real(self) -> cython.double:
        value: cython.double = 0.0
        if self.binary:
            self.copy(cython.address(value), 8)
        else:
            value = self.decimal()
        if isnan(value):
            raise MalformedError("a number is NaN", self.token)
        return value

    @cython.cfunc
    def decimal(self) -> cython.double:
        self.skip_blanks()
        negative: cython.bint = self.text[self.at] == ord("-")
        first: cython.Py_ssize_t = self.at + negative
        at, value = first, 0.0
        while ord("0") <= self.text[at] <= ord("9"):
            value = 10 * value + (self.text[at] - ord("0"))
            at += 1
        if first < at <= first + _EXACT_DIGITS and self.text[at] in b" \t\n#":
            self.at = at
            return -value if negative else value
        start: cython.p_char = cython.cast(cython.p_char, self.text + self.at)
        end: cython.p_char = start
        try:  # unlike strtod, this ignores the locale
            value = PyOS_string_to_double(start, cython.address(end), cython.NULL)
        except ValueError:
            end = start
        self.at += end - start
        if end == start or self.text[self.at] not in b" \t\n#":
            self.fail("expected a number")
        return value

    @cython.cfunc
    def name(self) -> str:
        if self.binary:
            length = self.count()
            self.token = self.at
            self.at += length
        else:
            self.skip_blanks()
            while self.at < self.size and self.text[self.at] not in b" \t\n":
                self.at += 1
        if self.at == self.token:
            self.fail("expected a name")
        return self.data[self.token : self.at].decode(errors="replace")


@cython.final
@cython.cclass
class Segments:
    """Reads all that follows the header. The objectives are numbered after the rows.

    Attributes:
        builder: The graph, whose inputs are the variables.
        nonlinear, linear: The node of each function's two parts, or -1.
        senses: For each objective, whether it is maximised.
        bounds: For "b" and "r", the lower and upper bounds of the variables and of the rows.
        starts: For "x" and "d", the positions and values of the starts that were given.
        suffixes: For each, its kind, name, positions and values, and its offset in the file.
        nonzeros: How many entries the "J" and the "G" segments had.
    """

    builder = cython.declare(Builder, visibility="readonly")
    nonlinear = cython.declare(Ints, visibility="readonly")
    linear = cython.declare(Ints, visibility="readonly")
    senses = cython.declare(list, visibility="readonly")
    bounds = cython.declare(dict, visibility="readonly")
    starts = cython.declare(dict, visibility="readonly")
    suffixes = cython.declare(list, visibility="readonly")
    nonzeros = cython.declare(dict, visibility="readonly")
    source: _Scanner
    variables: cython.int
    rows: cython.int
    objectives: cython.int
    defined: Ints
    arities: Ints
    ops: Ints
    operands: Ints  # a stack of finished nodes
    height: cython.int
    frames: Ints  # a stack of unfinished operators: the opcode, and its operands' first and end

    def __init__(self, sizes: tuple[int, int, int, int], arities: Any, ops: Any) -> None:
        """Counts of variables, rows, objectives and definitions, and tables by opcode."""
        self.variables, self.rows, self.objectives, defined = sizes
        self.builder, self.arities, self.ops = Builder(self.variables), arities, ops
        self.nonlinear = np.full(self.rows + self.objectives, -1, np.intc)
        self.linear = np.full(self.rows + self.objectives, -1, np.intc)
        self.defined = np.full(defined, -1, np.intc)
        self.operands, self.frames = np.empty(1, np.intc), np.empty(3, np.intc)
        self.senses, self.suffixes = [False] * self.objectives, []
        self.bounds, self.starts, self.nonzeros = {}, {}, {"J": 0, "G": 0}

    def read(self, data: bytes, at: int, *, binary: bool, swapped: bool) -> None:
        self.source = _Scanner(data, at, binary, swapped)
        while self.source.has_more():
            self.segment(self.source.letter())

    @cython.cfunc
    def segment(self, letter: cython.int) -> cython.int:
        source, offset = self.source, self.source.token
        if letter in (ord("C"), ord("O")):
            function = self.function(letter == ord("O"), self.nonlinear)
            if letter == ord("O"):
                self.senses[function - self.rows] = source.integer() != 0
            source.end_line()
            self.nonlinear[function] = self.expression()
        elif letter in (ord("J"), ord("G")):
            function, count = self.function(letter == ord("G"), self.linear), source.count()
            source.end_line()
            for _ in range(count):
                self.builder.link(source.index(self.variables, "variable"), source.real())
                source.end_line()
            self.linear[function] = self.builder.close(Op.LINEAR, 0.0)
            self.nonzeros["J" if letter == ord("J") else "G"] += count
        elif letter == ord("V"):
            self.definition()
        elif letter in (ord("b"), ord("r")):
            source.end_line()
            self.bounds[chr(letter)] = self.limits(
                self.rows if letter == ord("r") else self.variables
            )
        elif letter in (ord("x"), ord("d")):
            size = self.rows if letter == ord("d") else self.variables
            self.starts[chr(letter)] = self.pairs(source.count(), size, True)
        elif letter == ord("k"):
            count = source.count()
            for _ in range(count):
                source.end_line()
                source.integer()
            source.end_line()
        elif letter == ord("S"):
            kind, count, name = source.integer(), source.count(), source.name()
            size = (self.variables, self.rows, self.objectives, 1)[kind & 3]
            positions, values = self.pairs(count, size, kind & _REAL_SUFFIX)
            self.suffixes.append((kind & 3, name, positions, values, offset))
        elif letter == ord("F"):
            for _ in range(3):
                source.integer()
            raise UnsupportedError("F", source.name(), offset)
        elif letter == ord("L"):
            raise UnsupportedError("L", source.integer(), offset)
        else:
            raise MalformedError(f"no segment begins with {chr(letter)!a}", offset)
        return 0

    @cython.cfunc
    def function(self, objective: cython.bint, known: Ints) -> cython.int:
        if objective:
            found = self.rows + self.source.index(self.objectives, "objective")
        else:
            found = self.source.index(self.rows, "constraint")
        if known[found] >= 0:
            raise MalformedError("this segment has come before", self.source.token)
        return found

    @cython.cfunc
    def definition(self) -> cython.int:
        source = self.source
        number = source.index(self.variables + self.defined.shape[0], "defined variable")
        if number < self.variables or self.defined[number - self.variables] >= 0:
            raise MalformedError(f"variable {number} exists already", source.token)
        count = source.count()
        source.integer()
        source.end_line()
        for _ in range(count):
            self.builder.link(self.variable(), source.real())
            source.end_line()
        linear = self.builder.close(Op.LINEAR, 0.0) if count else -1
        node = self.expression()
        if count:
            node = self.builder.call(Op.LINEAR, linear, node)
        self.defined[number - self.variables] = node
        return 0

    @cython.cfunc
    def variable(self) -> cython.int:
        number = self.source.index(self.variables + self.defined.shape[0], "variable")
        if number < self.variables:
            return number
        if self.defined[number - self.variables] < 0:
            raise MalformedError(f"variable {number} is not yet defined", self.source.token)
        return self.defined[number - self.variables]

    @cython.cfunc
    def limits(self, count: cython.int) -> tuple[Any, Any]:
        source = self.source
        lower: Reals = np.full(count, -INFINITY)
        upper: Reals = np.full(count, INFINITY)
        for k in range(count):
            kind = source.letter()
            if kind == ord("5"):
                raise UnsupportedError("5", k, source.token)
            if not ord("0") <= kind <= ord("4"):
                raise MalformedError("expected a kind of bound, from 0 to 4", source.token)
            if kind in (ord("0"), ord("2"), ord("4")):
                lower[k] = source.real()
            if kind in (ord("0"), ord("1")):
                upper[k] = source.real()
            elif kind == ord("4"):
                upper[k] = lower[k]
            source.end_line()
        return np.asarray(lower), np.asarray(upper)

    @cython.cfunc
    def pairs(self, count: cython.int, size: cython.int, real: cython.bint) -> tuple[Any, Any]:
        positions: Ints = np.empty(count, np.intc)
        values: Reals = np.empty(count)
        self.source.end_line()
        for k in range(count):
            positions[k] = self.source.index(size, "entry")
            values[k] = (
                self.source.real() if real or not self.source.binary else self.source.integer()
            )
            self.source.end_line()
        return np.asarray(positions), np.asarray(values)

    @cython.cfunc
    def expression(self) -> cython.int:
        """It is in prefix form. The stacks are arrays, so that any depth will do."""
        source = self.source
        depth: cython.Py_ssize_t = 0
        self.height = 0
        while True:
            letter = source.letter()
            if letter == ord("o"):
                while depth + 3 > self.frames.shape[0]:
                    self.frames = grown(self.frames)
                opcode = source.integer()
                self.frames[depth], self.frames[depth + 1] = opcode, self.height
                self.frames[depth + 2] = self.height + self.arity(opcode)
                depth += 3
            else:
                self.push(self.leaf(letter))
                source.end_line()
            while depth and self.frames[depth - 1] == self.height:
                depth -= 3
                node = self.operation(self.frames[depth], self.frames[depth + 1])
                self.height = self.frames[depth + 1]
                self.push(node)
            if not depth:
                return self.operands[0]

    @cython.cfunc
    def push(self, node: cython.int) -> cython.int:
        if self.height == self.operands.shape[0]:
            self.operands = grown(self.operands)
        self.operands[self.height] = node
        self.height += 1
        return 0

    @cython.cfunc
    def leaf(self, letter: cython.int) -> cython.int:
        source = self.source
        short: cython.short = 0
        if letter == ord("v"):
            return self.variable()
        if letter == ord("n") or (letter in (ord("s"), ord("l")) and not source.binary):
            return self.builder.close(Op.NUMBER, source.real())
        if letter == ord("l"):
            return self.builder.close(Op.NUMBER, source.integer())
        if letter == ord("s"):
            source.copy(cython.address(short), 2)
            return self.builder.close(Op.NUMBER, short)
        if letter in (ord("f"), ord("h")):
            raise UnsupportedError(chr(letter), None, source.token)
        raise MalformedError(f"no expression begins with {chr(letter)!a}", source.token)

    @cython.cfunc
    def arity(self, opcode: cython.int) -> cython.int:
        source = self.source
        count: cython.int = self.arities[opcode] if 0 <= opcode < self.arities.shape[0] else 0
        if not count:
            raise UnsupportedError("o", opcode, source.token)
        source.end_line()
        if count > 0:
            return count
        pieces: cython.bint = count == _PIECES
        count = source.count()
        if count > (_LARGEST - self.height) // 2 or not (count or self.ops[opcode] == Op.LINEAR):
            raise MalformedError(f"this operator cannot have {count} arguments", source.token)
        source.end_line()
        return 2 * count if pieces else count

    @cython.cfunc
    def operation(self, opcode: cython.int, first: cython.int) -> cython.int:
        op, builder, operands = self.ops[opcode], self.builder, self.operands
        if self.arities[opcode] == _PIECES:
            return self.pieces(first)
        if self.arities[opcode] == _LIST and op == Op.EQUAL:  # how many equal the first
            for k in range(first + 1, self.height):
                operands[k] = builder.call(Op.EQUAL, operands[first], operands[k])
            op, first = Op.LINEAR, first + 1
        elif self.arities[opcode] == _LIST and op != Op.LINEAR:
            node = operands[first]
            for k in range(first + 1, self.height):
                node = builder.call(op, node, operands[k])
            return node
        for k in range(first, self.height):
            negated: cython.bint = opcode == _NEGATE or (opcode == _MINUS and k > first)
            builder.link(operands[k], -1.0 if negated else 1.0)
        return builder.close(op, 0.0)

    @cython.cfunc
    def pieces(self, first: cython.int) -> cython.int:
        """Slopes and breakpoints alternate before the argument. The function is zero at zero."""
        builder, operands, argument = self.builder, self.operands, self.operands[self.height - 1]
        k: cython.int
        for k in range(first, self.height - 1):
            if builder.ops[operands[k]] != Op.NUMBER:
                raise MalformedError("a slope or breakpoint is not a number", self.source.token)
        hinges, offset = builder.nodes, 0.0
        for k in range(first + 1, self.height - 1, 2):
            builder.call(Op.MAXIMUM, argument, operands[k])
        builder.link(argument, builder.values[operands[first]])
        for k in range(first + 1, self.height - 1, 2):
            bend = builder.values[operands[k + 1]] - builder.values[operands[k - 1]]
            builder.link(hinges + (k - first) // 2, bend)
            offset -= bend * max(builder.values[operands[k]], 0.0)
        return builder.close(Op.LINEAR, offset)

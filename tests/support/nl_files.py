"""Writes .nl files, and evaluates their expressions by Python.

An expression is a number, a variable as "v3", or a tuple of an opcode and its arguments.
"""

import math
import struct
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from mpi4py import MPI

from support.compiled_models import compiled, evaluate, gather, scatter

ADD, SUB, MUL, DIV, POW, ABS, NEG, IF, SQRT, SIN, LOG, EXP, COS, SUM = (
    *(0, 1, 2, 3, 5, 15, 16, 35, 39, 41, 43, 44, 46, 54),
)
LISTS, PIECES = {11, 12, 54, 59, 60, 70, 71}, 64


def _pieces(*items):
    *table, x = items
    ends = [-math.inf, *table[1::2], math.inf]
    spans = zip(table[::2], ends[:-1], ends[1:], strict=True)
    return sum(s * (min(max(x, a), b) - min(max(0, a), b)) for s, a, b in spans)


MEANINGS = {
    0: lambda a, b: a + b, 1: lambda a, b: a - b, 2: lambda a, b: a * b, 3: lambda a, b: a / b,
    4: math.fmod, 5: pow, 6: lambda a, b: max(a - b, 0), 11: min, 12: max,
    13: math.floor, 14: math.ceil, 15: abs, 16: lambda a: -a,
    20: lambda a, b: bool(a or b), 21: lambda a, b: bool(a and b),
    22: lambda a, b: a < b, 23: lambda a, b: a <= b, 24: lambda a, b: a == b,
    28: lambda a, b: a >= b, 29: lambda a, b: a > b, 30: lambda a, b: a != b,
    34: lambda a: not a, 35: lambda c, a, b: a if c else b,
    37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10,
    43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh, 48: math.atan2,
    49: math.atan, 50: math.asinh, 51: math.asin, 52: math.acosh, 53: math.acos,
    54: lambda *a: sum(a), 55: lambda a, b: math.trunc(a / b),
    56: lambda a, n: float(f"{a:.{int(n)}g}"), 57: lambda a, n: round(a, int(n)),
    58: lambda a, n: math.trunc(a * 10**n) / 10**n,
    59: lambda *a: sum(a), 60: lambda a, *b: b.count(a),
    62: lambda a, b: a <= b, 63: lambda a, b: a >= b, 64: _pieces, 66: lambda a, b: a == b,
    67: lambda a, b: a > b, 68: lambda a, b: a < b, 69: lambda a, b: a != b,
    70: lambda *a: all(a), 71: lambda *a: any(a), 72: lambda c, a, b: a if c else b,
    73: lambda a, b: bool(a) == bool(b), 76: pow, 77: lambda a: a * a, 78: pow,
}  # fmt: skip


def value(expression, x):
    if isinstance(expression, tuple):
        return float(MEANINGS[expression[0]](*(value(part, x) for part in expression[1:])))
    return float(x[int(expression[1:])]) if isinstance(expression, str) else expression


def chain(opcode, parts):
    return reduce(lambda left, right: (opcode, left, right), parts)


@dataclass
class Nl:
    """A function is an expression, or a list of one and a dictionary of its linear part."""

    start: list
    rows: list = field(default_factory=list)
    objectives: list = field(default_factory=list)
    defined: list = field(default_factory=list)
    maximise: tuple = ()
    bounds: dict = field(default_factory=dict)  # by position, a pair
    limits: dict = field(default_factory=dict)  # rows equal zero by default
    duals: dict = field(default_factory=dict)
    suffixes: list = field(default_factory=list)  # of a kind, a name and a dictionary
    discrete: str = "0 0 0 0 0"

    def values(self, x):
        """Of the rows, and then of the objectives."""
        x = list(x)
        for function in [*self.defined, *self.rows, *self.objectives]:
            expression, linear = _parts(function)
            x.append(value(expression, x) + sum(a * x[k] for k, a in linear.items()))
        return np.array(x[len(self.start) + len(self.defined) :])

    def records(self):
        n, m = len(self.start), len(self.rows)
        for kind, name, given in self.suffixes:
            yield "S", kind, len(given), name.encode()
            yield from given.items()
        for k, (expression, linear) in enumerate(map(_parts, self.defined)):
            yield "V", n + k, len(linear), 0
            yield from ((j, float(a)) for j, a in linear.items())
            yield from _prefix(expression)
        for k, function in enumerate([*self.rows, *self.objectives]):
            yield ("C", k) if k < m else ("O", k - m, int(k - m in self.maximise))
            yield from _prefix(_parts(function)[0])
        for letter, given in (("d", self.duals), ("x", dict(enumerate(self.start)))):
            yield letter, len(given)
            yield from ((k, float(a)) for k, a in given.items())
        yield ("r",)
        yield from (_bound(*self.limits.get(k, (0, 0))) for k in range(m))
        yield ("b",)
        yield from (_bound(*self.bounds.get(k, (None, None))) for k in range(n))
        for k, function in enumerate([*self.rows, *self.objectives]):
            if linear := _parts(function)[1]:
                yield ("J", k, len(linear)) if k < m else ("G", k - m, len(linear))
                yield from ((j, float(a)) for j, a in linear.items())

    def data(self, order=None):
        """Text, or binary in the byte order "<" or ">"."""
        n, m, goals = len(self.start), len(self.rows), len(self.objectives)
        counts = [sum(len(_parts(f)[1]) for f in some) for some in (self.rows, self.objectives)]
        header = (
            f"{'b' if order else 'g'}3 1 1 0\t# a test\n {n} {m} {goals} 0 0\n {m} {goals}\n 0 0\n"
            f" {n} {n} {n}\n 0 0 {' <>'.index(order or ' ')} 1\n {self.discrete}\n"
            f" {counts[0]} {counts[1]}\n 0 0\n {len(self.defined)} 0 0 0 0\n"
        )
        encoded = (_packed(one, order) if order else _line(one) for one in self.records())
        return header.encode() + b"".join(encoded)

    def write(self, path, order=None):
        return written(path, self.data(order))


def written(path, data):
    """Collective."""
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        path.write_bytes(data)
    MPI.COMM_WORLD.Barrier()
    return path


def _parts(function):
    return function if isinstance(function, list) else (function, {})


def _prefix(expression):
    pending = [expression]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple):
            yield "o", item[0]
            if item[0] in LISTS or item[0] == PIECES:
                yield ((len(item) - 1) // (2 if item[0] == PIECES else 1),)
            pending += item[:0:-1]
        else:
            yield ("v", int(item[1:])) if isinstance(item, str) else ("n", float(item))


def _bound(lower, upper):
    given = [float(side) for side in (lower, upper) if side is not None]
    if len(given) == 2:
        return ("4", given[0]) if lower == upper else ("0", *given)
    return ("3" if not given else "1" if lower is None else "2", *given)


def _line(record):
    words = [item.decode() if isinstance(item, bytes) else str(item) for item in record]
    joined = isinstance(record[0], str) and record[0].isalpha()
    return (words[0] + " ".join(words[1:]) if joined else " ".join(words)).encode() + b"\n"


def _packed(record, order):
    def pack(item):
        if isinstance(item, bytes):
            return pack(len(item)) + item
        if isinstance(item, str):
            return item.encode()
        return struct.pack(order + ("i" if isinstance(item, int) else "d"), item)

    return b"".join(map(pack, record))


def derivatives(model, x, sigma, y):
    """f, g, c, J and H in the user's order, with any auxiliary variables eliminated."""
    with compiled(model) as problem:
        numbering = problem._numbering
        vectors, places = [], []
        for rows, given in ((False, x), (True, y)):
            seen = numbering.exported(own := numbering.vector(rows=rows), rows=rows)
            scatter(np.arange(own.getSize()), own)
            numbers = numbering.exported(own, rows=rows)
            places.append(gather(numbers).astype(int))
            scatter(np.asarray(given, dtype=float), seen)
            vectors.append(numbering.imported(seen, rows=rows))
            for vector in (seen, own, numbers):
                vector.destroy()
        numbering.complete(problem.elements()[0], *vectors)
        point, weights = map(gather, vectors)
        for vector in vectors:
            vector.destroy()
        f, g, c, jacobian, hessian = evaluate(problem, point, sigma, weights)
    columns, rows = places
    added = np.setdiff1d(np.arange(len(point)), columns)
    defining = jacobian[np.setdiff1d(np.arange(len(c)), rows)]
    basis = np.eye(len(point))[:, columns]
    if len(added):
        basis[added] = -np.linalg.solve(defining[:, added], defining[:, columns])
    return f, g @ basis, c[rows], jacobian[rows] @ basis, basis.T @ hessian @ basis

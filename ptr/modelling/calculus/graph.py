"""Formulas as one graph, in which equal parts are one node.

A node is a number. Its record is a function and its arguments' nodes, which all come before it.
An input has the name of its kind in place of the function, and then its own number or value.
"""

from collections.abc import Callable, Iterable
from operator import add, mul, neg, sub, truediv
from typing import Any

import numpy as np

Record = tuple[Any, ...]
VARIABLE, SEED, SCALAR, ARRAY, WEIGHT, NUMBER = "variable seed scalar array weight number".split()  # noqa: SIM905
ZERO, ONE, MINUS_ONE = range(3)


class Graph:
    """Attributes:
    records: Each node's.
    reach: For each node, a bit for each variable on which it depends.
    """

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.reach: list[int] = []
        self._scalar: list[bool] = []  # whether it is one number for all points
        self._nodes: dict[Record, int] = {}
        for value in (0.0, 1.0, -1.0):
            self.number(value)

    def input(self, kind: str, place: float = 0) -> int:
        if (node := self._nodes.get((kind, place))) is not None:
            return node
        reach = 1 << int(place) if kind is VARIABLE else 0
        return self._append((kind, place), reach, kind in (SCALAR, NUMBER))

    def number(self, value: float) -> int:
        return self.input(NUMBER, float(value))

    def value(self, node: int) -> float | None:
        """Of a node that is a number."""
        record = self.records[node]
        return record[1] if record[0] is NUMBER else None

    def call(self, function: Callable[..., Any], *arguments: int) -> int:
        if (node := self._nodes.get(record := (function, *arguments))) is not None:
            return node
        reach, scalar = 0, True
        for argument in arguments:
            reach |= self.reach[argument]
            scalar = scalar and self._scalar[argument]
        if scalar and None not in (values := [self.value(argument) for argument in arguments]):
            with np.errstate(all="ignore"):
                return self.number(function(*map(np.float64, values)))
        return self._append(record, reach, scalar)

    def _append(self, record: Record, reach: int, scalar: bool) -> int:
        self._nodes[record] = node = len(self.records)
        self.records.append(record)
        self.reach.append(reach)
        self._scalar.append(scalar)
        return node

    def negative(self, a: int) -> int:
        record = self.records[a]
        return record[1] if record[0] is neg else self.call(neg, a)

    def add(self, a: int, b: int) -> int:
        if a == ZERO or b == ZERO:
            return a or b
        if self.records[a][0] is neg:
            a, b = b, a
        if (record := self.records[b])[0] is neg:
            return ZERO if a == record[1] else self.call(sub, a, record[1])
        return self.call(add, a, b) if a < b else self.call(add, b, a)

    def multiply(self, a: int, b: int) -> int:
        """Signs move outward, where sums absorb them, and scalars meet before arrays do."""
        if b < a:
            a, b = b, a
        if a <= MINUS_ONE:
            return ZERO if a == ZERO else b if a == ONE else self.negative(b)
        for one, other in ((a, b), (b, a)):
            record = self.records[one]
            if record[0] is neg:
                return self.negative(self.multiply(record[1], other))
            if record[0] is mul and self._scalar[other] and not self._scalar[one]:
                for factor, rest in (record[1:], record[:0:-1]):
                    if self._scalar[factor]:
                        return self.multiply(self.multiply(other, factor), rest)
        return self.call(mul, a, b)

    def divide(self, a: int, b: int) -> int:
        if self._scalar[b] and not self._scalar[a]:
            return self.multiply(a, self.call(truediv, ONE, b))
        return a if b == ONE else self.call(truediv, a, b)

    def arguments(self, node: int) -> Record:
        record = self.records[node]
        return () if isinstance(record[0], str) else record[1:]

    def needed(self, roots: Iterable[int]) -> list[int]:
        """The nodes from which these are computed, and they themselves, in ascending order."""
        found, records = set(roots), self.records
        pending = list(found)
        while pending:
            record = records[pending.pop()]
            if not isinstance(record[0], str):
                for argument in record[1:]:
                    if argument not in found:
                        found.add(argument)
                        pending.append(argument)
        return sorted(found)

    def variables(self, node: int) -> list[int]:
        """Those on which a node depends, in ascending order."""
        found, bits = [], self.reach[node]
        while bits:
            found.append((bits & -bits).bit_length() - 1)
            bits &= bits - 1
        return found


class Formula:
    """A node with operators, on which NumPy's ufuncs work, so that rules read as mathematics."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def node_of(self, value: Any) -> int:
        return value.node if isinstance(value, Formula) else self.graph.number(value)

    def call(self, function: Callable[..., Any], *arguments: Any) -> "Formula":
        return self._made(self.graph.call(function, *map(self.node_of, arguments)))

    def _made(self, node: int) -> "Formula":
        return Formula(self.graph, node)

    def __add__(self, other: Any) -> "Formula":
        return self._made(self.graph.add(self.node, self.node_of(other)))

    def __mul__(self, other: Any) -> "Formula":
        return self._made(self.graph.multiply(self.node, self.node_of(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Formula":
        return self._made(self.graph.negative(self.node))

    def __sub__(self, other: Any) -> "Formula":
        return self + -other

    def __rsub__(self, other: Any) -> "Formula":
        return -self + other

    def __truediv__(self, other: Any) -> "Formula":
        return self._made(self.graph.divide(self.node, self.node_of(other)))

    def __rtruediv__(self, other: Any) -> "Formula":
        return self._made(self.graph.divide(self.node_of(other), self.node))

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *arguments: Any) -> "Formula":
        return self.call(ufunc, *arguments)

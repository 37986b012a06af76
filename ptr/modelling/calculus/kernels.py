"""Element functions, with their first and second derivatives."""

from collections.abc import Callable, Iterable
from functools import cached_property
from operator import add, mul, neg, sub, truediv
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ptr.modelling.calculus.graph import MINUS_ONE, ONE, WEIGHT, ZERO, Graph
from ptr.modelling.calculus.programs import Program
from ptr.modelling.calculus.sweeps import Sweeps

Function = Callable[..., list[Any]]
Pair = tuple[int, int]
# A sweep with a node for each variable exploits sparsity. Beyond so many nodes, and with so many
# variables to a node, one sweep serves all variables at once, along an extra axis of the arrays.
_MOST_TANGENTS, _DENSE = 2000, 2.5
_MOST_SEEDS = 200  # its arrays grow with them, and a formula with more is mostly a sum
_ROOMY = 200  # nodes: the values of a longer formula's sweeps do not stay in the cache
_KERNELS: WeakValueDictionary[Any, "Kernel"] = WeakValueDictionary()


class Kernel:
    """An element function. Its functions take a weight, the variables, and then the data.

    Attributes:
        slopes: The first derivatives that are not zero, by argument.
        constant, varying: The arguments whose slopes do not, and do, depend on the variables.
        bulk: By how much its chunks of points should be shorter than a plain formula's.
    """

    def __init__(self, graph: Graph, root: int, variables: int, data: int) -> None:
        self.graph, self.root, self._inputs = graph, root, (variables, data)
        self._sweeps = Sweeps(graph)
        self.slopes = self._sweeps.gradient(root)
        self.varying = [k for k, slope in self.slopes.items() if graph.reach[slope]]
        self.constant = sorted(self.slopes.keys() - self.varying)
        self._roots = [self.slopes[k] for k in self.varying]
        counts = [graph.reach[node].bit_count() for node in graph.needed(self._roots)]
        dense = sum(counts) > max(_MOST_TANGENTS, _DENSE * np.count_nonzero(counts))
        self._seeded = dense and len(self.varying) <= _MOST_SEEDS
        self.bulk = max(1, len(counts) * (len(self.varying) if self._seeded else 1) // _ROOMY)

    @cached_property
    def curvatures(self) -> list[Pair]:
        """The pairs of arguments whose second derivative may not be zero, in one triangle."""
        if not self._seeded:
            return list(self._entries)
        reached = {row: set(self.graph.variables(self.slopes[row])) for row in self.varying}
        return [
            (row, column)
            for row in self.varying
            for column in sorted(reached[row])
            if column >= row and row in reached.get(column, ())
        ]

    @cached_property
    def _entries(self) -> dict[Pair, int]:
        rows = zip(self.varying, self._sweeps.tangents(self._roots, seeded=False), strict=True)
        return {
            (row, column): entry
            for row, entries in rows
            for column, entry in sorted(entries.items())
            if column >= row and entry != ZERO and column in self.slopes
        }

    @cached_property
    def value(self) -> Function:
        return self._program([self.root])

    @cached_property
    def constant_slopes(self) -> Function:
        return self._program(self.slopes[k] for k in self.constant)

    @cached_property
    def varying_slopes(self) -> Function:
        return self._program(self._roots)

    @cached_property
    def weighted_curvatures(self) -> Function:
        if self._seeded:
            rows = self._sweeps.tangents(self._roots, seeded=True)
            return _Seeded(self, self._weighted(row.get(0, ZERO) for row in rows), self._inputs[0])
        return self._weighted(self._entries.values())

    def _weighted(self, nodes: Iterable[int]) -> Function:
        weight = self.graph.input(WEIGHT)
        return self._program(self.graph.multiply(weight, node) for node in nodes)

    def _program(self, outputs: Iterable[int]) -> Function:
        return Program(self.graph, list(outputs), *self._inputs)

    @cached_property
    def nonlinear_parts(self) -> list["Kernel"]:
        """The addends that are not linear, merged where one's arguments include another's."""
        graph, groups = self.graph, {}  # type: ignore[var-annotated]
        for addend in sorted(_addends(graph, self.root), key=lambda n: -graph.reach[n].bit_count()):
            if Kernel(graph, addend, *self._inputs).varying:
                own = graph.reach[addend]
                home = next((reach for reach in groups if not own & ~reach), own)
                groups[home] = graph.add(groups.get(home, ZERO), addend)
        return [Kernel(graph, root, *self._inputs) for root in groups.values()]


class _Seeded:
    """Second derivatives from a sweep whose seeds are the columns of the identity."""

    def __init__(self, kernel: Kernel, rows: Function, variables: int) -> None:
        place = {k: number for number, k in enumerate(kernel.varying)}
        self._pairs = [(place[row], place[column]) for row, column in kernel.curvatures]
        self._rows, self._seeds = rows, np.eye(variables)[:, kernel.varying]

    def __call__(self, weight: Any, *inputs: Any) -> list[Any]:
        seeds = self._seeds.reshape(*self._seeds.shape, *[1] * max(map(np.ndim, inputs)))
        rows = self._rows(weight, *inputs, *seeds)
        return [rows[row][column] if np.ndim(rows[row]) else 0.0 for row, column in self._pairs]


def _addends(graph: Graph, root: int) -> list[int]:
    """Multiplies out factors before one bracket, as in h (u**2 + y**2), but no bracket twice."""
    found, opened, pending = [], set(), [(ONE, root)]
    while pending:
        scale, node = pending.pop()
        factors, brackets = _factors(graph, node)
        if len(brackets) != 1 or brackets[0] in opened:
            found.append(graph.multiply(scale, node))
            continue
        opened.add(brackets[0])
        for factor in factors:
            scale = graph.multiply(scale, factor)
        function, first, second = graph.records[brackets[0]]
        pending += [(graph.negative(scale) if function is sub else scale, second), (scale, first)]
    return found


def _factors(graph: Graph, node: int) -> tuple[list[int], list[int]]:
    """Those of a product that are no sums, and those that are. It stops at a second sum."""
    plain: list[int] = []
    brackets: list[int] = []
    pending = [node]
    while pending and len(brackets) < 2:
        function, *arguments = graph.records[node := pending.pop()]
        if len(plain) > _ROOMY or function not in (mul, neg, truediv):
            (brackets if function in (add, sub) else plain).append(node)
        elif function is mul:
            pending += arguments
        else:
            plain.append(MINUS_ONE if function is neg else graph.divide(ONE, arguments[1]))
            pending.append(arguments[0])
    return plain, brackets


def kernel(graph: Graph, root: int, variables: int, data: int) -> Kernel:
    """The same object for the same formula, so that terms can be grouped by it."""
    key = (tuple(graph.records), root, variables, data)
    if (found := _KERNELS.get(key)) is None:
        found = _KERNELS[key] = Kernel(graph, root, variables, data)
    return found

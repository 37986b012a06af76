"""Small elements of one shape, as one element function with its arguments and data."""

from dataclasses import dataclass

import numpy as np

from ptr.kernels.scalar_graph import Op, ScalarGraph
from ptr.kernels.scalar_passes import shapes
from ptr.modelling.calculus.graph import ARRAY, SCALAR, VARIABLE, ZERO, Graph
from ptr.modelling.calculus.kernels import Kernel, kernel
from ptr.modelling.scalars.whole import Functions, formula, runs
from ptr.runtime.vectors import Array

_LARGEST = 100  # nodes: larger elements tend to share parts, which a term would compute again
_FEWEST = 200  # elements: a term of fewer costs more in Python than they cost on the tape
_MOST_TERMS = 32  # and so a term needs this share of all elements


@dataclass(frozen=True, eq=False)
class Shape:
    """Attributes:
    leaves: For each of the kernel's variables, its number in each element.
    data: Each has an entry for each element, or one for all.
    """

    kernel: Kernel
    leaves: list[Array]
    data: list[Array]


def grouped(graph: ScalarGraph, nodes: Array) -> tuple[list[Array], Array]:
    """The positions among `nodes` of each common shape's elements, and those of all others."""
    hashes, sizes = shapes(graph, _LARGEST)
    plain, rest = nodes < graph.inputs, np.ones(len(nodes), dtype=bool)
    small = np.flatnonzero(~plain & (sizes[nodes] < _LARGEST))
    fewest = max(_FEWEST, len(small) // _MOST_TERMS)
    _, kinds, counts = np.unique(hashes[nodes[small]], return_inverse=True, return_counts=True)
    common = counts[kinds] >= fewest
    groups = [np.flatnonzero(plain), *(small[common][run] for run in runs(kinds[common]))]
    for group in groups:
        rest[group] = False
    return groups, np.flatnonzero(rest)


def shape_of(graph: ScalarGraph, functions: Functions, nodes: Array, weights: Array) -> Shape:
    """Of `weights` times these nodes, which have one shape."""
    reading = _Reading(graph, functions)
    return reading.finish(reading.out.multiply(reading.numbers(weights), reading.node(nodes)))


def constants(values: Array) -> Shape:
    out = Graph()
    return Shape(kernel(out, out.input(ARRAY), 0, 1), [], [values])


class _Reading:
    """Walks down all elements side by side, so that each step takes an array of nodes."""

    def __init__(self, graph: ScalarGraph, functions: Functions) -> None:
        self._graph, self._functions, self.out = graph, functions, Graph()
        self._known: dict[bytes, int] = {}
        self._leaves: list[Array] = []
        self._data: list[Array] = []

    def finish(self, root: int) -> Shape:
        function = kernel(self.out, root, len(self._leaves), len(self._data))
        return Shape(function, self._leaves, self._data)

    def numbers(self, values: Array) -> int:
        same = bool((values == values[0]).all())
        if same and values[0] in (-1, 0, 1):
            return self.out.number(values[0])
        self._data.append(values[:1].copy() if same else values)
        return self.out.input(SCALAR if same else ARRAY, len(self._data) - 1)

    def node(self, nodes: Array) -> int:
        if (key := nodes.tobytes()) not in self._known:
            self._known[key] = self._read(nodes)
        return self._known[key]

    def _read(self, nodes: Array) -> int:
        graph, out, op = self._graph, self.out, self._graph.ops[nodes[0]]
        assert (graph.ops[nodes] == op).all(), "two shapes have one hash"
        if op == Op.INPUT:
            self._leaves.append(nodes)
            return out.input(VARIABLE, len(self._leaves) - 1)
        firsts = graph.starts[nodes]
        edges = [firsts + k for k in range(graph.starts[nodes[0] + 1] - firsts[0])]
        if op in (Op.LINEAR, Op.NUMBER):
            total = ZERO
            for edge in edges:
                weight = self.numbers(graph.weights[edge])
                total = out.add(total, out.multiply(weight, self.node(graph.arguments[edge])))
            return out.add(total, self.numbers(graph.values[nodes]))
        if op == Op.POWER and graph.ops[exponent := graph.arguments[edges[1][0]]] == Op.NUMBER:
            parts = [self.node(graph.arguments[edges[0]]), out.number(graph.values[exponent])]
        else:
            parts = [self.node(graph.arguments[edge]) for edge in edges]
        return formula(out, self._functions[op], parts)

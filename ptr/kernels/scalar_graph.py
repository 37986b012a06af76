"""A graph of scalar operations in flat arrays, and a way to write one."""

from typing import TYPE_CHECKING, Any, NamedTuple

import cython
import numpy as np

if TYPE_CHECKING:
    Op: Any  # scalar_graph.pxd defines it

_FIRST_ROOM = 1024  # entries
_MOST = 2**31 - 1  # nodes and edges are numbered in 32 bits


class ScalarGraph(NamedTuple):
    """The inputs are its first nodes, and every node comes after its arguments.

    A LINEAR node is its value plus the weighted sum of its arguments. A NUMBER is its value.

    Attributes:
        inputs: Their number.
        ops, values: Each node's.
        starts: Each node's first edge, and then the number of edges.
        arguments, weights: Each edge's.
    """

    inputs: Any
    ops: Any
    values: Any
    starts: Any
    arguments: Any
    weights: Any


def grown(array: Any) -> Any:
    """A copy with room for as much again."""
    old = np.asarray(array)
    if len(old) >= _MOST:
        raise MemoryError(f"a graph of scalar operations has more than {_MOST} parts")
    new = np.empty(min(2 * len(old) + 1, _MOST), old.dtype)
    new[: len(old)] = old
    return new


class Builder:
    """`link` gives the next node its arguments one by one, and `close` returns its number."""

    def __init__(self, inputs: int) -> None:
        room = inputs + _FIRST_ROOM
        self.inputs = self.nodes = inputs
        self.edges = 0
        self.ops, self.starts = np.zeros(room, np.intc), np.zeros(room, np.intc)
        self.values = np.zeros(room)
        self.arguments, self.weights = np.empty(_FIRST_ROOM, np.intc), np.empty(_FIRST_ROOM)

    def link(self, argument: cython.int, weight: cython.double) -> cython.int:
        if self.edges == self.arguments.shape[0]:
            self.arguments, self.weights = grown(self.arguments), grown(self.weights)
        self.arguments[self.edges], self.weights[self.edges] = argument, weight
        self.edges += 1
        return 0

    def close(self, op: cython.int, value: cython.double) -> cython.int:
        if self.nodes + 1 == self.starts.shape[0]:
            self.ops, self.starts = grown(self.ops), grown(self.starts)
            self.values = grown(self.values)
        self.ops[self.nodes], self.values[self.nodes] = op, value
        self.nodes += 1
        self.starts[self.nodes] = self.edges
        return self.nodes - 1

    def call(self, op: cython.int, first: cython.int, second: cython.int) -> cython.int:
        """A node with two arguments."""
        self.link(first, 1.0)
        self.link(second, 1.0)
        return self.close(op, 0.0)

    def calls(self, op: cython.int, arguments: Any, shape: Any, count: cython.int) -> Any:
        """An array of nodes of this shape, with `count` of the arguments each."""
        result = np.empty(shape, np.intc)
        nodes: cython.int[::1] = result.reshape(-1)
        sources: cython.const[cython.int][::1] = arguments
        for k in range(nodes.shape[0]):
            for place in range(k * count, (k + 1) * count):
                self.link(sources[place], 1.0)
            nodes[k] = self.close(op, 0.0)
        return result

    def numbers(self, values: cython.double[::1]) -> Any:
        for k in range(values.shape[0]):
            self.close(Op.NUMBER, values[k])  # noqa: F821
        return np.arange(self.nodes - values.shape[0], self.nodes, dtype=np.intc)

    def extend(self, ops: Any, counts: Any, arguments: Any, weights: Any, values: Any) -> Any:
        """Nodes with so many arguments each. `ops`, `weights` and `values` broadcast."""
        lengths: cython.const[cython.int][:] = np.asarray(counts, np.intc)
        sources: cython.const[cython.int][:] = np.asarray(arguments, np.intc)
        factors: cython.const[cython.double][:] = np.broadcast_to(weights, len(sources))
        offsets: cython.const[cython.double][:] = np.broadcast_to(values, len(lengths))
        codes: cython.const[cython.int][:] = np.broadcast_to(np.intc(ops), len(lengths))
        edge: cython.Py_ssize_t = 0
        k: cython.Py_ssize_t
        for k in range(lengths.shape[0]):
            for _ in range(lengths[k]):
                self.link(sources[edge], factors[edge])
                edge += 1
            self.close(codes[k], offsets[k])
        return np.arange(self.nodes - lengths.shape[0], self.nodes, dtype=np.intc)

    def graph(self) -> ScalarGraph:
        """What has been written so far, without a copy."""
        return ScalarGraph(
            self.inputs,
            np.asarray(self.ops)[: self.nodes],
            np.asarray(self.values)[: self.nodes],
            np.asarray(self.starts)[: self.nodes + 1],
            np.asarray(self.arguments)[: self.edges],
            np.asarray(self.weights)[: self.edges],
        )

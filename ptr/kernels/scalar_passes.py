"""Passes over a scalar graph that find or change its structure. None recurses."""

from typing import Any

import cython
import numpy as np
from cython.cimports.ptr.kernels.scalar_graph import Builder, Flags, Ints, Op, Reals, Word

from ptr.kernels.scalar_graph import ScalarGraph, grown


def count_uses(graph: ScalarGraph, roots: Any) -> Any:
    """How often each node is a root, or an argument of a node that some root needs."""
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    result = np.bincount(roots, minlength=len(graph.ops)).astype(np.intc)
    uses: Ints = result
    node: cython.int
    for node in range(uses.shape[0] - 1, -1, -1):
        if uses[node]:
            for edge in range(starts[node], starts[node + 1]):
                uses[arguments[edge]] += 1
    return result


def count_along_paths(graph: ScalarGraph, marked: Any) -> Any:
    """For each node, the most marked nodes on a path that ends with it."""
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    result = np.array(marked, np.intc)
    counts: Ints = result
    node: cython.int
    most: cython.int
    for node in range(counts.shape[0]):
        most = 0
        for edge in range(starts[node], starts[node + 1]):
            most = max(most, counts[arguments[edge]])
        counts[node] += most
    return result


@cython.final
@cython.cclass
class _Folding:
    ops: Ints
    starts: Ints
    arguments: Ints
    uses: Ints
    weights: Reals
    values: Reals
    constant: Flags
    renamed: Ints
    stack: Ints
    scales: Reals
    out: Builder

    def __init__(self, graph: ScalarGraph, roots: Any, constant: Any, values: Any) -> None:
        self.ops, self.starts, self.arguments = graph.ops, graph.starts, graph.arguments
        self.weights, self.values, self.constant = graph.weights, values, constant.view(np.uint8)
        self.uses, self.renamed = count_uses(graph, roots), np.arange(len(values), dtype=np.intc)
        room = len(graph.arguments) + 1
        self.stack, self.scales = np.empty(room, np.intc), np.empty(room)
        self.out = Builder(graph.inputs)

    @cython.cfunc
    def is_linear(self, node: cython.int) -> cython.bint:
        op, edge = self.ops[node], self.starts[node]
        if op == Op.MULTIPLY and self.constant[self.arguments[edge]]:
            return True
        if op in (Op.MULTIPLY, Op.DIVIDE):
            return self.constant[self.arguments[edge + 1]]
        return op == Op.LINEAR

    @cython.cfunc
    def add_up(self, root: cython.int) -> cython.double:
        """Links the addends of a node, through all that are not yet written. Returns the rest."""
        offset: cython.double = 0.0
        top: cython.Py_ssize_t = 1
        edge: cython.int
        self.stack[0], self.scales[0] = root, 1.0
        while top:
            top -= 1
            node, scale = self.stack[top], self.scales[top]
            if scale == 0:
                continue
            if self.constant[node]:
                offset += scale * self.values[node]
            elif self.renamed[node] >= 0:
                self.out.link(self.renamed[node], scale)
            elif self.ops[node] == Op.LINEAR:
                if self.values[node] != 0:
                    offset += scale * self.values[node]
                for edge in range(self.starts[node + 1] - 1, self.starts[node] - 1, -1):
                    self.stack[top] = self.arguments[edge]
                    self.scales[top] = scale * self.weights[edge]
                    top += 1
            else:
                edge = self.starts[node]
                main, factor = self.arguments[edge], self.arguments[edge + 1]
                if self.constant[main]:
                    main, factor = factor, main
                if self.ops[node] == Op.DIVIDE:
                    self.scales[top] = scale / self.values[factor]
                else:
                    self.scales[top] = scale * self.values[factor]
                self.stack[top] = main
                top += 1
        return offset

    @cython.cfunc
    def write_function(self, node: cython.int) -> cython.int:
        op, first, last = self.ops[node], self.starts[node], self.starts[node + 1]
        if op == Op.POWER:
            exponent = self.arguments[first + 1]
            if self.constant[exponent] and self.values[exponent] == 2:
                op, last = Op.SQUARE, first + 1
        for edge in range(first, last):
            argument = self.arguments[edge]
            if self.renamed[argument] < 0:
                self.renamed[argument] = self.out.close(Op.NUMBER, self.values[argument])
        for edge in range(first, last):
            self.out.link(self.renamed[self.arguments[edge]], 1.0)
        return self.out.close(op, 0.0)

    def run(self, roots: Ints) -> ScalarGraph:
        node: cython.int
        k: cython.Py_ssize_t
        whole: Flags = np.zeros(self.ops.shape[0], np.uint8)  # arguments of nonlinear functions
        for node in range(self.out.inputs, self.ops.shape[0]):
            self.renamed[node] = -1
            if self.uses[node] and not self.is_linear(node):
                for edge in range(self.starts[node], self.starts[node + 1]):
                    whole[self.arguments[edge]] = True
        for node in range(self.out.inputs, self.ops.shape[0]):
            if not self.uses[node] or self.constant[node]:
                continue
            if not self.is_linear(node):
                self.renamed[node] = self.write_function(node)
            elif whole[node] or self.uses[node] > 1:
                self.renamed[node] = self.out.close(Op.LINEAR, self.add_up(node))
        for k in range(roots.shape[0]):
            self.out.close(Op.LINEAR, self.add_up(roots[k]))
        return self.out.graph()


def folded(graph: ScalarGraph, roots: Any, constant: Any, values: Any) -> ScalarGraph:
    """The same functions, as LINEAR nodes at the end of a graph that holds only what they need.

    Sums and constant factors that are used once merge into the LINEAR node that uses them.

    Args:
        graph: Any.
        roots: The functions' nodes.
        constant: Which nodes depend on no input.
        values: The values of those, and for the others what the graph has.
    """
    return _Folding(graph, roots, constant, values).run(np.ascontiguousarray(roots, np.intc))


def patterns(graph: ScalarGraph, count: cython.int, widest: cython.int, most: cython.long) -> Any:
    """The inputs on which each of the first `count` nodes depends.

    A node with more than `widest` is cut: from there on, it counts as an input itself.

    Returns:
        Where each node's list starts, the lists, and which nodes were cut. None if the lists would
        hold more than `most` entries.
    """
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    inputs: cython.int = graph.inputs
    firsts: Ints = np.arange(count + 1, dtype=np.intc)
    lists: Ints = np.arange(2 * count + 1, dtype=np.intc)
    seen: Ints = np.full(count, -1, np.intc)
    cut: Flags = np.zeros(count, np.uint8)
    end: cython.int = inputs
    node: cython.int
    for node in range(inputs, count):
        for edge in range(starts[node], starts[node + 1]):
            for k in range(firsts[arguments[edge]], firsts[arguments[edge] + 1]):
                if seen[lists[k]] != node:
                    if end == lists.shape[0]:
                        lists = grown(lists)
                    seen[lists[k]], lists[end] = node, lists[k]
                    end += 1
        if end - firsts[node] > widest:
            cut[node], lists[firsts[node]], end = True, node, firsts[node] + 1
        if end > most:
            return None
        firsts[node + 1] = end
    return np.asarray(firsts), np.asarray(lists)[:end], np.asarray(cut).view(bool)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _mixed(state: Word, word: Word) -> Word:
    """A step of SplitMix64 (Steele, Lea and Flood, 2014)."""
    first: Word = 0xBF58476D1CE4E5B9
    second: Word = 0x94D049BB133111EB
    state = (state ^ (state >> 30)) * first + word + 1
    state = (state ^ (state >> 27)) * second
    return state ^ (state >> 31)


def shapes(graph: ScalarGraph, largest: cython.int) -> tuple[Any, Any]:
    """Each node's formula as a tree: a hash of it, and its size, or `largest` if that is less.

    The hash ignores which inputs and numbers stand at the leaves, except for exponents.
    """
    ops: Ints = graph.ops
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    bits: cython.ulonglong[::1] = graph.values.view(np.ulonglong)
    hashes: cython.ulonglong[::1] = np.empty(ops.shape[0], np.ulonglong)
    sizes: Ints = np.empty(ops.shape[0], np.intc)
    node: cython.int
    size: cython.int
    for node in range(ops.shape[0]):
        state, size = _mixed(0, ops[node]), 1
        for edge in range(starts[node], starts[node + 1]):
            state = _mixed(state, hashes[arguments[edge]])
            size = min(size + sizes[arguments[edge]], largest)
        if ops[node] == Op.POWER and ops[arguments[starts[node] + 1]] == Op.NUMBER:
            state = _mixed(state, bits[arguments[starts[node] + 1]])
        hashes[node], sizes[node] = state, size
    return np.asarray(hashes), np.asarray(sizes)

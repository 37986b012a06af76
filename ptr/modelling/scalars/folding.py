"""Each function as a weighted sum of elements, none of which depends on too many variables."""

from dataclasses import dataclass

import numpy as np

from ptr.kernels.scalar_graph import Builder, Op, ScalarGraph
from ptr.kernels.scalar_passes import count_along_paths, folded, patterns
from ptr.modelling.language.nodes import LONGEST_UNROLLED
from ptr.modelling.scalars.whole import Functions, Schedule, Statement
from ptr.modelling.translation import WIDEST
from ptr.runtime.vectors import Array

# Entries in the gradients of all nodes, which second derivatives take a few times the work of.
_FREE_ENTRIES = 2_000_000  # so many take a few hundredths of a second
_ENTRIES_AN_EDGE = LONGEST_UNROLLED  # beyond that, as many as cutting would leave
UNLIMITED = np.iinfo(np.intc).max


@dataclass(frozen=True, eq=False)
class Folded:
    """The graph ends with a LINEAR node for each row, and one for the objective.

    Its last inputs are auxiliary variables, and its last rows define them.

    Attributes:
        inner: The number of nodes before those.
        firsts, lists: The inputs on which each inner node depends.
        levels: For each auxiliary variable, the length of the longest chain of them up to it.
        starts: Their values at the starting point.
    """

    graph: ScalarGraph
    inner: int
    firsts: Array
    lists: Array
    levels: Array
    starts: Array

    @property
    def rows(self) -> int:
        return len(self.graph.ops) - self.inner - 1

    def addends(self) -> tuple[Array, Array, Array]:
        """Each one's row, node and weight. The objective counts as the row after the last."""
        starts = self.graph.starts[self.inner :]
        rows = np.repeat(np.arange(self.rows + 1, dtype=np.intc), np.diff(starts))
        return rows, self.graph.arguments[starts[0] :], self.graph.weights[starts[0] :]


def entries(firsts: Array, nodes: Array) -> tuple[Array, Array]:
    """For each entry in these nodes' lists: which of the nodes it belongs to, and its place."""
    counts = firsts[nodes + 1] - firsts[nodes]
    owners = np.repeat(np.arange(len(nodes)), counts)
    return owners, np.arange(len(owners)) + (firsts[nodes] - np.cumsum(counts) + counts)[owners]


def fold(statement: Statement) -> Folded:
    """A problem is left as it was written, unless its derivatives would be large and dense.

    Then every part that depends on more than a few variables gets an auxiliary one. That makes a
    long sum a sparse row, and single shooting over a long horizon multiple shooting.
    """
    graph = _folded(statement.graph, statement.functions, statement.roots)
    inner = len(graph.ops) - len(statement.roots)
    lengths = np.diff(graph.starts[: inner + 1]).astype(float)
    dense = (lengths[lengths > LONGEST_UNROLLED] ** 2).sum()
    budget = _FREE_ENTRIES + graph.inputs + _ENTRIES_AN_EDGE * len(graph.arguments) - dense
    found = patterns(graph, inner, WIDEST, int(np.clip(budget, 0, UNLIMITED)))
    if found is not None and not found[2].any():
        return Folded(graph, inner, found[0], found[1], np.arange(0), np.zeros(0))
    cut = np.zeros(len(graph.ops), dtype=bool)
    cut[:inner] = patterns(graph, inner, LONGEST_UNROLLED, UNLIMITED)[2]
    levels, starts = count_along_paths(graph, cut)[cut], _start_values(graph, statement)[cut]
    graph, roots = _lifted(graph, inner, np.flatnonzero(cut))
    graph = _folded(graph, statement.functions, roots)
    inner = len(graph.ops) - len(roots)
    firsts, lists, _ = patterns(graph, inner, UNLIMITED, UNLIMITED)
    return Folded(graph, inner, firsts, lists, levels, np.where(np.isfinite(starts), starts, 1.0))


def _folded(graph: ScalarGraph, functions: Functions, roots: Array) -> ScalarGraph:
    constant, values = count_along_paths(graph, graph.ops == Op.INPUT) == 0, graph.values.copy()
    Schedule(graph, functions, np.flatnonzero(constant)).run(values)
    return folded(graph, roots, constant, values)


def _start_values(graph: ScalarGraph, statement: Statement) -> Array:
    values, given = np.zeros(len(graph.ops)), statement.variables
    values[: graph.inputs] = given.get("start", 0.0)
    if statement.fixed is not None:
        values[: graph.inputs][statement.fixed] = given["lower"][statement.fixed]
    Schedule(graph, statement.functions, np.arange(graph.inputs, len(values))).run(values)
    return values


def _lifted(graph: ScalarGraph, inner: int, cut: Array) -> tuple[ScalarGraph, Array]:
    """New inputs take the places of the cut nodes. Returns the roots too."""
    inputs, count, nodes = graph.inputs, len(cut), len(graph.ops)
    renamed = np.r_[:inputs, inputs + count : nodes + count].astype(np.intc)
    renamed[cut] = inputs + np.arange(count)
    out, lengths = Builder(inputs + count), np.diff(graph.starts[inputs:])
    old = out.extend(
        graph.ops[inputs:], lengths, renamed[graph.arguments], graph.weights, graph.values[inputs:]
    )
    sides = np.c_[cut + count, renamed[cut]].ravel()
    defining = out.extend(Op.LINEAR, np.full(count, 2), sides, np.tile([1.0, -1.0], count), 0.0)
    return out.graph(), np.r_[old[inner - inputs : -1], defining, old[-1]]

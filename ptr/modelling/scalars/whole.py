"""A whole problem as a scalar graph, and what the graph's operations mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ptr.kernels.scalar_graph import Op, ScalarGraph
from ptr.kernels.scalar_passes import count_along_paths
from ptr.kernels.tapes import run_nodes
from ptr.modelling.calculus.graph import Graph
from ptr.modelling.calculus.powers import power, raised
from ptr.modelling.calculus.rules import STEPS, where
from ptr.runtime.vectors import Array

Functions = Sequence[Callable[..., Any]]


def _native(op: Any) -> Any:
    function = getattr(np, op.name.lower(), None)
    return where if op is Op.WHERE else STEPS.get(function, function)


# By operation. A graph's own list goes on with its foreign functions.
NATIVE: Functions = tuple(_native(op) for op in Op if op is not Op.FOREIGN)


@dataclass(frozen=True, eq=False)
class Statement:
    """The same on every rank.

    Attributes:
        graph: Its inputs are the variables.
        functions: By operation.
        roots: The node of each row, and last the objective's.
        variables: Of "start", "lower", "upper", "scale", "weight", "field" and "state", those that
            were given, with an entry for each variable.
        rows: Likewise of "lower", "upper" and "scale". Without limits, each row equals zero.
        fixed: Which variables are no unknowns. Their value is their lower bound.
    """

    graph: ScalarGraph
    functions: Functions
    roots: Array
    has_objective: bool
    variables: dict[str, Array]
    rows: dict[str, Array] = field(default_factory=dict)
    fixed: Array | None = None


def arguments_of(graph: ScalarGraph, nodes: Array) -> Array:
    """Of nodes that have equally many: a row for each place."""
    count = graph.starts[nodes[0] + 1] - graph.starts[nodes[0]]
    return np.asarray(graph.arguments[graph.starts[nodes] + np.arange(count)[:, None]])


def runs(keys: Array) -> list[Array]:
    """The positions of each distinct key, in ascending order of both."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    return np.split(order, 1 + np.flatnonzero(ordered[1:] != ordered[:-1])) if len(keys) else []


def formula(graph: Graph, function: Callable[..., Any], parts: list[int]) -> int:
    """A function of nodes in the calculus's graph, which has its own forms of a few."""
    if function is np.multiply:
        return graph.multiply(*parts)
    if function is np.divide:
        return graph.divide(*parts)
    if function is np.power:
        return power(graph, *parts)
    return raised(graph, parts[0], 2) if function is np.square else graph.call(function, *parts)


class Schedule:
    """Computes some nodes' values. Compiled runs alternate with calls of foreign functions."""

    def __init__(self, graph: ScalarGraph, functions: Functions, nodes: Array) -> None:
        """The nodes are in ascending order, and none is an input."""
        self._graph, foreign = graph, graph.ops >= Op.FOREIGN
        self._steps: list[tuple[Array, Any, Any]] = [(nodes.astype(np.intc), None, None)]
        if foreign[nodes].any():
            kinds = np.where(foreign, graph.ops, len(functions))[nodes]
            rounds = count_along_paths(graph, foreign)[nodes].astype(np.int64)
            self._steps = [
                (some, functions[graph.ops[some[0]]], arguments_of(graph, some))
                if foreign[some[0]]
                else (some.astype(np.intc), None, None)
                for some in (nodes[run] for run in runs(rounds * (len(functions) + 1) + kinds))
            ]

    @np.errstate(all="ignore")
    def run(self, values: Array) -> None:
        for nodes, function, arguments in self._steps:
            if function is None:
                run_nodes(self._graph, nodes, values)
            else:
                values[nodes] = function(*values[arguments])

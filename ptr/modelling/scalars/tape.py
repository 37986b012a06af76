"""Elements that share parts or have rare shapes, computed node by node in compiled loops.

The calculus gives each operation's own partial derivatives, for all its nodes in one call. The
kernels then apply the chain rule.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ptr.kernels import tapes
from ptr.kernels.scalar_graph import Op, ScalarGraph
from ptr.kernels.scalar_passes import count_along_paths, count_uses, patterns
from ptr.modelling.calculus.graph import ARRAY, VARIABLE, Graph
from ptr.modelling.calculus.kernels import Kernel, kernel
from ptr.modelling.scalars.folding import UNLIMITED, entries
from ptr.modelling.scalars.whole import Functions, Schedule, arguments_of, formula, runs
from ptr.runtime.vectors import Array

_KEPT_KERNELS = 256  # each takes a fraction of a millisecond to derive


@lru_cache(_KEPT_KERNELS)
def _kernel(function: Any, constant: tuple[bool, ...]) -> Kernel:
    graph, counts, parts = Graph(), [0, 0], []
    for kind in constant:
        parts.append(graph.input(ARRAY if kind else VARIABLE, counts[kind]))
        counts[kind] += 1
    return kernel(graph, formula(graph, function, parts), *counts)


@dataclass(frozen=True, eq=False)
class Calls:
    """The nodes of one function whose numbers stand in the same places.

    Attributes:
        edges, arguments: A row for each of the kernel's variables.
    """

    kernel: Kernel
    nodes: Array
    edges: Array
    arguments: Array
    data: Array

    def run(self, function: Any, values: Array, weight: Any = 1.0) -> list[Any]:
        return list(function(weight, *values[self.arguments], *self.data))


def calls_of(graph: ScalarGraph, functions: Functions, among: Array) -> list[Calls]:
    found, called = [], among[graph.ops[among] > Op.LINEAR]
    for nodes in (called[run] for run in runs(graph.ops[called])):
        every = arguments_of(graph, nodes)
        numbers, kinds = graph.ops[every] == Op.NUMBER, np.zeros(len(nodes), dtype=np.intp)
        for row in numbers[numbers.any(axis=1)]:
            kinds = np.unique(2 * kinds + row, return_inverse=True)[1]
        for run in runs(kinds):
            own, constant, arguments = nodes[run], numbers[:, run[0]], every[:, run]
            function = _kernel(functions[graph.ops[own[0]]], tuple(constant.tolist()))
            edges = graph.starts[own] + np.flatnonzero(~constant)[:, None]
            data = graph.values[arguments[constant]]
            found.append(Calls(function, own, edges, arguments[~constant].astype(np.intp), data))
    return found


def _needed(graph: ScalarGraph, roots: Array) -> tuple[ScalarGraph, Array, Array]:
    """The part of a graph that the roots need, the inputs that it keeps, and the roots in it."""
    kept = count_uses(graph, roots) > 0
    renamed, lengths = np.cumsum(kept, dtype=np.intc) - 1, np.diff(graph.starts)
    edges, inputs = np.repeat(kept, lengths), np.flatnonzero(kept[: graph.inputs])
    starts = np.r_[0, np.cumsum(lengths[kept])].astype(np.intc)
    arguments, weights = renamed[graph.arguments[edges]], graph.weights[edges]
    part = ScalarGraph(len(inputs), graph.ops[kept], graph.values[kept], starts, arguments, weights)
    return part, inputs, renamed[roots]


class Tape:
    """Weighted elements. What it computes at a point is kept until it is given another.

    Attributes:
        inputs: The variables that it reads, as the whole graph numbers them.
        slope_elements, slope_inputs: For each first derivative, its element and its input.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, graph: ScalarGraph, functions: Functions, roots: Array, weights: Array
    ) -> None:
        graph, self.inputs, self._roots = _needed(graph, roots)
        self._graph, self._weights, count = graph, weights, len(graph.ops)
        self._patterns = firsts, lists, _ = patterns(graph, count, UNLIMITED, UNLIMITED)
        self.slope_elements, self._slope_places = entries(firsts, self._roots)
        self.slope_inputs = lists[self._slope_places]
        self._schedule = Schedule(graph, functions, np.arange(graph.inputs, count))
        self._calls = calls_of(graph, functions, np.arange(count))
        self._values, self._gradients = np.zeros(count), np.zeros(len(lists))
        self._partials, choosing = graph.weights.copy(), np.zeros(count, dtype=bool)
        for calls in self._calls:
            self._partials[calls.edges] = 0.0
            choosing[calls.nodes] = graph.ops[calls.nodes] >= Op.ABSOLUTE
            choosing[calls.nodes] &= not calls.kernel.curvatures
            self._store(calls, calls.kernel.constant, calls.kernel.constant_slopes)
        # A piece that is not taken may be undefined, and so may a slope at a piece that is level.
        self._guarded = (count_along_paths(graph, choosing) > 0).view(np.uint8)
        self._point: bytes | None = None
        self._differentiated = False

    def _store(self, calls: Calls, places: list[int], slopes: Any) -> None:
        for k, slope in zip(places, calls.run(slopes, self._values), strict=True):
            self._partials[calls.edges[k]] = slope

    def _visit(self, point: Array, *, differentiate: bool) -> None:
        if (key := point.tobytes()) != self._point:
            self._values[: len(point)], self._point, self._differentiated = point, None, False
            self._schedule.run(self._values)
            self._point = key
        if differentiate and not self._differentiated:
            for calls in self._calls:
                self._store(calls, calls.kernel.varying, calls.kernel.varying_slopes)
            tapes.sweep_forward(
                self._graph, self._patterns, self._partials, self._guarded, self._gradients
            )
            self._differentiated = True

    def values(self, point: Array) -> Array:
        self._visit(point, differentiate=False)
        return np.asarray(self._weights * self._values[self._roots])

    def slopes(self, point: Array) -> Array:
        self._visit(point, differentiate=True)
        return np.asarray(self._weights[self.slope_elements] * self._gradients[self._slope_places])

    @cached_property
    def _steps(self) -> tuple[Any, ...]:
        pairs = [one.arguments[list(pair)] for one in self._calls for pair in one.kernel.curvatures]
        sides = np.concatenate([np.zeros((2, 0), dtype=np.intc), *pairs], axis=1, dtype=np.intc)
        steps, length, *rest = tapes.hessian_steps(
            self._graph, self._patterns, *np.ascontiguousarray(sides)
        )
        return steps, np.zeros(length), *rest

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The inputs i and j of each curvature, which adds to both H[i, j] and H[j, i]."""
        return self._steps[2], self._steps[3]

    def curvatures(self, point: Array, multipliers: Array) -> Array:
        """Of the elements' sum with these weights."""
        self._visit(point, differentiate=True)
        steps, work, _, _, first = self._steps
        adjoints = np.bincount(self._roots, self._weights * multipliers, len(self._values))
        tapes.sweep_backward(self._graph, self._partials, adjoints)
        given = [self._partials, self._gradients]
        for calls in (one for one in self._calls if one.kernel.curvatures):
            weight = adjoints[calls.nodes]
            found = calls.run(calls.kernel.weighted_curvatures, self._values, weight)
            for (row, column), entry in zip(calls.kernel.curvatures, found, strict=True):
                given.append(np.where(weight == 0, 0.0, entry / 2 if row == column else entry))
        end = sum(map(len, given))
        np.concatenate(given, out=work[:end])
        work[end], work[end + 1 :] = 1.0, 0.0
        tapes.run_products(steps, work)
        return np.asarray(work[first:])

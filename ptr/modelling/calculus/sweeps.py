"""Differentiating a graph. A sweep adds a few nodes for each one that it passes."""

from operator import add, mul, neg, sub

from ptr.modelling.calculus.graph import ONE, SEED, VARIABLE, ZERO, Graph
from ptr.modelling.calculus.powers import times
from ptr.modelling.calculus.rules import partials, where


class Sweeps:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._partials: dict[int, tuple[int, ...]] = {}

    def _through(self, node: int, place: int, change: int, *, guarded: bool = False) -> int:
        """A change times the node's partial derivative by one argument.

        If `guarded`, no change stays none, though that derivative be undefined.
        """
        graph = self._graph
        function, *arguments = graph.records[node]
        if function is add or function is sub or function is neg:
            negated = function is neg or (function is sub and place == 1)
            return graph.negative(change) if negated else change
        if function is where:
            if place == 0:
                return ZERO
            sides = (change, ZERO) if place == 1 else (ZERO, change)
            return graph.call(where, arguments[0], *sides)
        if function is times:
            sides = (arguments[0], change) if place else (change, arguments[1])
            return graph.call(times, *sides)
        if function is mul:
            slope = arguments[1 - place]
        else:
            if node not in self._partials:
                self._partials[node] = partials(graph, node)
            slope = self._partials[node][place]
        if guarded and graph.value(slope) is None:
            return graph.call(times, change, slope)
        return graph.multiply(change, slope)

    def gradient(self, root: int) -> dict[int, int]:
        """The derivatives that are not zero, by variable, from one sweep backward."""
        graph, adjoints, found = self._graph, {root: ONE}, {}
        branches: set[int] = set()  # under a `where`, which may hide that they are undefined
        for node in reversed(graph.needed([root])):
            record, adjoint = graph.records[node], adjoints.get(node, ZERO)
            if adjoint == ZERO:
                continue
            if record[0] is VARIABLE:
                found[record[1]] = adjoint
            for place, argument in enumerate(graph.arguments(node)):
                if graph.reach[argument]:
                    part = self._through(node, place, adjoint, guarded=node in branches)
                    adjoints[argument] = graph.add(adjoints.get(argument, ZERO), part)
                    if record[0] is where or node in branches:
                        branches.add(argument)
        return dict(sorted(found.items()))

    def tangents(self, roots: list[int], *, seeded: bool) -> list[dict[int, int]]:
        """Each root's derivatives by variable, from one sweep forward.

        If `seeded`, it has one, under the key 0, along the direction that the SEED inputs give.
        """
        graph = self._graph
        known: dict[int, dict[int, int]] = {}
        for node in graph.needed(roots):
            if not graph.reach[node]:
                continue
            record = graph.records[node]
            own: dict[int, int] = {}
            if record[0] is VARIABLE:
                own = {0: graph.input(SEED, record[1])} if seeded else {record[1]: ONE}
            for place, argument in enumerate(graph.arguments(node)):
                for key, change in known.get(argument, {}).items():
                    part = self._through(node, place, change) if change else ZERO
                    own[key] = graph.add(own[key], part) if key in own else part
            known[node] = own
        return [known.get(root, {}) for root in roots]

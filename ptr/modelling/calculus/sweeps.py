"""Differentiating a graph. A sweep adds a few nodes for each one that it passes."""

from operator import add, mul, neg, sub

import numpy as np

from ptr.modelling.calculus.graph import ONE, SEED, VARIABLE, ZERO, Graph
from ptr.modelling.calculus.powers import times
from ptr.modelling.calculus.rules import EXTREMES, STEPS, Step, partials, where

_FLAT = Step(np.zeros_like)


class Sweeps:
    """A change that has passed a choice is masked: it is zero where the choice went the other way.

    It must stay zero there, though the derivatives that it meets be undefined.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._partials: dict[int, tuple[int, ...]] = {}
        self._masked: set[int] = set()

    def _through(self, node: int, place: int, change: int) -> int:
        """A change times the node's partial derivative by one argument."""
        graph, masked = self._graph, change in self._masked
        function, *arguments = graph.records[node]
        if function is add or function is sub or function is neg:
            negated = function is neg or (function is sub and place == 1)
            return self._marked(graph.negative(change) if negated else change, masked)
        if function is mul:
            slope = arguments[1 - place]
        elif function is where or function in EXTREMES:
            return self._marked(self._chosen(node, place, change))
        elif function is np.absolute:  # its slope at zero is zero, so v |v|**0.85 has one there
            return self._marked(graph.call(times, graph.call(STEPS[np.sign], *arguments), change))
        elif function is times:
            sides = (arguments[0], change) if place else (change, arguments[1])
            return self._marked(graph.call(times, *sides))
        else:
            if node not in self._partials:
                self._partials[node] = partials(graph, node)
            slope = self._partials[node][place]
        if masked and graph.value(slope) is None:
            return self._marked(graph.call(times, change, slope))
        return self._marked(graph.multiply(change, slope), masked)

    def _chosen(self, node: int, place: int, change: int) -> int:
        """The change where the node takes this argument, and zero elsewhere."""
        graph = self._graph
        function, *arguments = graph.records[node]
        if function is where:
            if place == 0:
                return ZERO
            condition, taken = arguments[0], place == 1
        else:  # a tie goes to the variables, so that max(0, x) and max(x, 0) can leave x = 0
            first = 0 if graph.reach[arguments[0]] else 1
            condition = graph.call(EXTREMES[function], arguments[first], arguments[1 - first])
            taken = place == first
        return graph.call(where, condition, *((change, ZERO) if taken else (ZERO, change)))

    def _marked(self, change: int, masked: bool = True) -> int:
        if masked and change != ZERO:
            self._masked.add(change)
        return change

    def _sum(self, a: int, b: int) -> int:
        return self._marked(self._graph.add(a, b), a in self._masked and b in self._masked)

    def gradient(self, root: int) -> dict[int, int]:
        """The derivatives that are not zero, by variable, from one sweep backward."""
        graph, adjoints, found, jumping = self._graph, {root: ONE}, {}, None
        for node in reversed(graph.needed([root])):
            record, adjoint = graph.records[node], adjoints.get(node, ZERO)
            if adjoint == ZERO:
                continue
            if record[0] is VARIABLE:
                found[record[1]] = adjoint
            for place, argument in enumerate(graph.arguments(node)):
                if graph.reach[argument]:
                    part = self._through(node, place, adjoint)
                    adjoints[argument] = self._sum(adjoints.get(argument, ZERO), part)
                    jumping = argument if part == ZERO else jumping
        if jumping is not None and not any(graph.reach[slope] for slope in found.values()):
            # Constant slopes would pass for those of a linear function.
            k = graph.variables(jumping)[0]
            found[k] = graph.add(found.get(k, ZERO), graph.call(_FLAT, graph.input(VARIABLE, k)))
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
                    own[key] = self._sum(own[key], part) if key in own else part
            known[node] = own
        return [known.get(root, {}) for root in roots]

"""Running part of a graph on arrays, one NumPy call for each node."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ptr.modelling.calculus.graph import NUMBER, SEED, VARIABLE, WEIGHT, Graph

_ALONE, _SEVERAL = -1, -2  # in place of a second argument


class Program:
    """Called with a weight, the variables, the data and any seeds, it lists its outputs' values.

    A value's register is used again once nothing needs it, which frees its array.
    """

    def __init__(self, graph: Graph, outputs: Sequence[int], variables: int, data: int) -> None:
        nodes, records = graph.needed(outputs), graph.records
        last = {argument: node for node in nodes for argument in graph.arguments(node)}
        last |= dict.fromkeys(outputs, -1)
        firsts = {WEIGHT: 0, VARIABLE: 1, SEED: 1 + variables + data}
        self._registers: list[Any] = [None] * (1 + 2 * variables + data)
        self._steps: list[tuple[Any, int, Any, int]] = []
        places: dict[int, int] = {}
        spare: list[int] = []
        for node in nodes:
            function, *arguments = records[node]
            if function is NUMBER:
                places[node] = self._register(np.float64(arguments[0]))
            elif isinstance(function, str):
                places[node] = firsts.get(function, 1 + variables) + arguments[0]
            else:
                sources = [places[argument] for argument in arguments]
                spare += {places[argument] for argument in arguments if last[argument] == node}
                places[node] = target = spare.pop() if spare else self._register(None)
                pair = [*sources, _ALONE][:2] if len(sources) <= 2 else (sources, _SEVERAL)
                self._steps.append((function, target, *pair))  # type: ignore[arg-type]
        self._outputs = [places[node] for node in outputs]

    def _register(self, value: Any) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def __call__(self, *inputs: Any) -> list[Any]:
        values = self._registers.copy()
        values[: len(inputs)] = inputs
        for function, target, first, second in self._steps:
            if second >= 0:
                values[target] = function(values[first], values[second])
            elif second == _ALONE:
                values[target] = function(values[first])
            else:
                values[target] = function(*(values[source] for source in first))
        return [values[source] for source in self._outputs]

"""The values of an expression by plain NumPy: for data, and for reading a solution."""

from collections.abc import Callable, Hashable
from functools import reduce

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    Coordinate,
    Data,
    Join,
    Operation,
    Scan,
    ScatterAdd,
    Sum,
    Variable,
    View,
)
from ptr.modelling.maps import Map
from ptr.modelling.walks import Walk, finish
from ptr.runtime.vectors import Array

Solution = Callable[[Variable], Array]


def values_at(node: Expression, at: Map, solution: Solution | None = None) -> Array:
    """A table of the entries that `at` refers to. Of data, no others are computed."""
    with np.errstate(all="ignore"):
        return finish(_Evaluation(solution).table(node, at))


class _Evaluation:
    def __init__(self, solution: Solution | None) -> None:
        self._solution = solution
        self._known: dict[Hashable, Array] = {}

    def table(self, node: Expression, at: Map) -> Walk[Array]:
        """A node is computed whole if that may be less work than its uses, one by one."""
        entire = node.model is not None or isinstance(node, Scan) or at.size > node.size
        if not node.operands:
            return np.asarray(self._given(node, at), dtype=float)
        where = Map.identity(node.shape) if entire else at
        if (table := self._known.get(key := (id(node), where.key))) is None:
            table = np.asarray((yield self._computed(node, where)), dtype=float)
            if node.uses > 1:
                self._known[key] = table
        return at.take(table) if entire else table

    def _given(self, node: Expression, at: Map) -> Array:
        if isinstance(node, Data):
            return at.take(node.values)
        if isinstance(node, Coordinate):
            return at.table(node.axis)
        assert isinstance(node, Variable) and self._solution is not None
        return at.take(self._solution(node))

    def _computed(self, node: Expression, at: Map) -> Walk[Array]:
        if isinstance(node, View):
            return (yield self.table(node.operands[0], node.at.on(at)))
        if isinstance(node, Operation):
            parts = []
            for operand in node.operands:
                parts.append((yield self.table(operand, at.broadcast(operand.shape))))
            return reduce(np.add, parts) if node.function is np.add else node.function(*parts)
        if isinstance(node, Join):
            table = np.empty(at.shape)
            for inner, operand, where in node.pieces(at):
                inner.put(table, (yield self.table(operand, where)))
            return table
        if isinstance(node, Scan):
            steps = np.broadcast_to((yield self.table(node.operands[0], at)), at.shape)
            return node.function.accumulate(steps, node.axis)
        assert isinstance(node, Sum | ScatterAdd)
        outer, inner = node.spread(at)
        addends = np.broadcast_to((yield self.table(node.operands[0], inner)), inner.shape)
        if isinstance(node, Sum):
            return addends.sum(tuple(range(len(at.shape), addends.ndim)))
        points = np.broadcast_to(outer.flat(at.shape), outer.shape)
        return np.bincount(points, addends, at.size).reshape(at.shape)

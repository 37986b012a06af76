"""From expressions over a box of points to one element function."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ptr.modelling.calculus.graph import ARRAY, ONE, SCALAR, VARIABLE, ZERO, Graph
from ptr.modelling.calculus.kernels import Kernel, kernel
from ptr.modelling.calculus.powers import power
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    LONGEST_UNROLLED,
    MOST_COMPONENTS,
    Constant,
    Join,
    Operation,
    Sum,
    Variable,
    View,
    lift,
)
from ptr.modelling.maps import Line, Map, replaced
from ptr.modelling.walks import Walk, finish

# Arguments under a nonlinear function, whose square is in the Hessian: of sums within sums, and of
# anything. A part with more gets an auxiliary variable.
_WIDEST_SUM, WIDEST = 64, 500
DEEP = 40  # operations in a row, as in nested time steps: so much is worth computing only once

Factors = list[tuple[Expression, Map]]


class Leaf(NamedTuple):
    """One argument of an element function."""

    variable: Variable
    at: Map


@dataclass(frozen=True, eq=False)
class Term:
    """At each point of a box, adds `kernel(leaves, data)` to the entry that `rows` refers to."""

    rows: Map
    kernel: Kernel
    leaves: list[Leaf]
    data: Factors

    def on(self, inner: Map) -> "Term":
        leaves = [Leaf(variable, at.on(inner)) for variable, at in self.leaves]
        data = [(node, at.on(inner)) for node, at in self.data]
        return Term(self.rows.on(inner), self.kernel, leaves, data)


def number(node: Expression) -> float | None:
    """The value of a node that is one fixed number."""
    node = node.operands[0] if isinstance(node, View) else node
    return node.values.item() if isinstance(node, Constant) and node.values.size == 1 else None


class _Divided(Exception):  # noqa: N818
    """The formula is not the same on the whole box, or has changed: start again on these parts."""

    def __init__(self, parts: list[Map]) -> None:
        self.parts = parts


def is_deep(products: list[Factors]) -> bool:
    return any(node.height >= DEEP for factors in products for node, _ in factors)


def translate(rows: Map, products: list[Factors]) -> list[Term]:
    """A sum of products, as one term for each part of the box on which it has one formula."""
    terms, pending, deep = [], [Map.identity(rows.shape)], is_deep(products)
    while pending:
        part = pending.pop()
        own = [[(node, at.on(part)) for node, at in factors] for factors in products]
        try:
            terms.append(finish(_Translation(deep=deep).term(rows.on(part), own)))
        except _Divided as divided:
            pending += [part.on(inner) for inner in reversed(divided.parts)]
    return terms


class _Translation:
    """Numbers become data, so that terms which differ only in them share a kernel."""

    def __init__(self, *, deep: bool) -> None:
        self._graph, self._deep = Graph(), deep
        self._known: dict[Hashable, int] = {}
        self._leaves: list[Leaf] = []
        self._data: Factors = []

    def term(self, rows: Map, products: list[Factors]) -> Walk[Term]:
        graph, total = self._graph, ZERO
        for factors in products:
            product = ONE
            for factor in factors:
                product = graph.multiply(product, (yield self._formula(*factor)))
            total = graph.add(total, product)
        function = kernel(graph, total, len(self._leaves), len(self._data))
        return Term(rows, function, self._leaves, self._data)

    def _formula(self, node: Expression, at: Map) -> Walk[int]:
        node = node if node.lifted is None else node.lifted
        value = number(node)
        if value is not None and value in (-1, 0, 1):
            return self._graph.number(value)
        key = (id(node), at.key) if value is None else value
        if key not in self._known:
            self._known[key] = yield from self._translate(node, at)
        return self._known[key]

    def _translate(self, node: Expression, at: Map) -> Walk[int]:
        if node.model is None:
            self._data.append((node, at))
            scalar = node.size == 1 or number(node) is not None
            return self._graph.input(SCALAR if scalar else ARRAY, len(self._data) - 1)
        if isinstance(node, Variable):
            self._leaves.append(Leaf(node, node.entries(at)))
            return self._graph.input(VARIABLE, len(self._leaves) - 1)
        if isinstance(node, View):
            return (yield self._formula(node.operands[0], node.at.on(at)))
        if isinstance(node, Operation):
            return (yield from self._operation(node, at))
        if isinstance(node, Join):
            return (yield from self._joined(node, at))
        if isinstance(node, Sum) and np.prod(node.lengths) <= LONGEST_UNROLLED:
            return (yield from self._unrolled(node, at))
        return (yield self._formula(lift(node), at))

    def _operation(self, node: Operation, at: Map) -> Walk[int]:
        graph, function, parts = self._graph, node.function, []
        for operand in node.operands:
            parts.append((yield self._formula(operand, at.broadcast(operand.shape))))
        if function is np.add:
            total = ZERO
            for part in parts:
                total = graph.add(total, part)
            return total
        if function is not np.multiply or all(graph.reach[part] for part in parts):
            for operand, part in list(zip(node.operands, parts, strict=True))[
                function is np.divide :
            ]:
                self._limit(operand, graph.reach[part].bit_count(), WIDEST, at)
        if function is np.multiply or function is np.divide:
            return graph.multiply(*parts) if function is np.multiply else graph.divide(*parts)
        if function is np.power:
            fixed = number(node.operands[1])
            return power(graph, parts[0], parts[1] if fixed is None else graph.number(fixed))
        return graph.call(function, *parts)

    def _joined(self, node: Join, at: Map) -> Walk[int]:
        """The components of a deep formula share most of it, so masks pick them from one term."""
        pieces, moving = list(node.pieces(at)), at.moving(node.axis)
        if len(pieces) == 1:
            return (yield self._formula(*pieces[0][1:]))
        if not self._deep or _is_long(at, node.axis):
            raise _Divided([inner for inner, _, _ in pieces])
        graph, total, same = self._graph, ZERO, Map.identity(at.shape).indices
        for k in range(length := at.shape[moving[0]]):
            mask = yield self._formula(_unit(length, k), Map(at.shape, (same[moving[0]],)))
            part = yield self._formula(
                node, at.on(Map(at.shape, replaced(same, moving[0], Line(k))))
            )
            total = graph.add(total, graph.multiply(mask, part))
        return total

    def _unrolled(self, node: Sum, at: Map) -> Walk[int]:
        inner, same, total = node.spread(at)[1], Map.identity(at.shape).indices, ZERO
        for point in np.ndindex(node.lengths):
            where = inner.on(Map(at.shape, (*same, *map(Line, point))))
            total = self._graph.add(total, (yield self._formula(node.operands[0], where)))
            if node.longest_sum > LONGEST_UNROLLED:
                self._limit(node, self._graph.reach[total].bit_count(), _WIDEST_SUM, at)
        return total

    def _limit(self, node: Expression, count: int, most: int, at: Map) -> None:
        if count > most:
            lift(node)
            raise _Divided([Map.identity(at.shape)])


def _is_long(at: Map, axis: int) -> bool:
    """Whether the index on an axis runs over points, and not over a few components."""
    moving = at.moving(axis)
    return len(moving) > 1 or any(at.shape[k] > MOST_COMPONENTS for k in moving)


@cache
def _unit(length: int, place: int) -> Constant:
    return Constant(np.eye(length)[place])

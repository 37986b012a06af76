"""A model's expressions as a scalar graph, with a node for each of their entries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ptr.kernels.scalar_graph import Builder, Op
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    Constant,
    Join,
    Number,
    Operation,
    Scan,
    ScatterAdd,
    Sum,
    Variable,
    View,
)
from ptr.modelling.language.values import values_at
from ptr.modelling.loops import is_opened
from ptr.modelling.maps import Line, Map
from ptr.modelling.scalars.whole import NATIVE
from ptr.runtime.vectors import Array

Nodes = Any  # an array of an expression's shape, or an integer if it has one entry
_NUMBER, _LINEAR = int(Op.NUMBER), int(Op.LINEAR)


class Recording:
    """The variables' entries are the graph's inputs, in order of declaration.

    Attributes:
        functions: By operation.
    """

    def __init__(self, variables: list[Variable], parts: list[Expression]) -> None:
        """Each of the parts comes after its operands."""
        self.builder = Builder(sum(variable.size for variable in variables))
        self.functions = list(NATIVE)
        self._ops: dict[Any, int] = {one: op for op, one in enumerate(NATIVE) if op > _LINEAR}
        self._ops[np.add] = _LINEAR
        self._known: dict[int, Nodes] = {}
        first = 0
        for variable in variables:
            size = variable.size
            self._known[id(variable)] = (
                first if size == 1 else np.arange(first, first + size).reshape(variable.shape)
            )
            first += size
        self._record(parts)

    def _record(self, parts: list[Expression]) -> None:
        """Scalar arithmetic is most of a looped model, so it takes the shortest way."""
        known, ops, link, close = self._known, self._ops, self.builder.link, self.builder.close
        for part in parts:
            if type(part) is Operation and not part.shape and part.function in ops:
                for operand in part.operands:
                    link(known[id(operand)], 1.0)
                known[id(part)] = close(ops[part.function], 0.0)
            elif type(part) is Number:
                known[id(part)] = close(_NUMBER, float(part.values))
            elif type(part) is not Variable:
                nodes = self._nodes(part)
                known[id(part)] = nodes if type(nodes) is int or nodes.size != 1 else nodes.item()

    def of(self, part: Expression) -> Array:
        nodes = self._known[id(part)]
        return np.full(part.shape, nodes) if type(nodes) is int else nodes

    def roots(self, parts: list[Expression]) -> Array:
        """The nodes of all their entries."""
        found: list[int] = []
        for nodes in (self._known[id(part)] for part in parts):
            found += [nodes] if type(nodes) is int else nodes.ravel().tolist()
        return np.array(found, dtype=np.intc)

    def _op(self, function: Callable[..., Any], arity: int) -> int:
        """A foreign function gets an operation for each number of arguments that it takes."""
        key = function if function in self._ops else (function, arity)
        if key not in self._ops:
            self._ops[key] = len(self.functions)
            self.functions.append(function)
        return self._ops[key]

    def _nodes(self, part: Expression) -> Nodes:
        if not is_opened(part):
            values = np.empty(part.shape)
            values[...] = data(part)
            return self.builder.numbers(values.ravel()).reshape(part.shape)
        if isinstance(part, View):
            return _viewed(self._known[id(part.operands[0])], part.at)
        if isinstance(part, Operation):
            table = np.empty((*part.shape, len(part.operands)), dtype=np.intc)
            for k, operand in enumerate(part.operands):
                table[..., k] = self._known[id(operand)]
            return self._calls(self._op(part.function, len(part.operands)), table)
        if isinstance(part, Join):
            return np.concatenate([self.of(operand) for operand in part.operands], part.axis)
        return self._reduced(part, self.of(part.operands[0]))

    def _reduced(self, part: Expression, operand: Array) -> Array:
        if isinstance(part, Sum):
            table = operand.transpose(*part.kept, *part.axes)
            return self._calls(_LINEAR, table.reshape(*part.shape, int(np.prod(part.lengths))))
        if isinstance(part, ScatterAdd):
            order = np.argsort(part.index, axis=None, kind="stable")
            counts = np.bincount(part.index.ravel(), minlength=part.size)
            addends = np.broadcast_to(operand, part.index.shape).ravel()[order]
            return np.asarray(self.builder.extend(_LINEAR, counts, addends, 1.0, 0.0))
        assert isinstance(part, Scan)
        return self._running(part, np.moveaxis(operand, part.axis, 0))

    def _calls(self, op: int, table: Array) -> Array:
        """A node for each entry, with the arguments along the last axis."""
        flat = np.ascontiguousarray(table, dtype=np.intc).reshape(-1)
        shape = table.shape[:-1]
        return np.asarray(self.builder.calls(op, flat, shape, table.shape[-1]))

    def _running(self, scan: Scan, steps: Array) -> Array:
        later = self.builder.nodes + np.arange(steps[1:].size).reshape(steps[1:].shape)
        totals = np.concatenate([steps[:1], later])
        self._calls(self._op(scan.function, 2), np.stack([totals[:-1], steps[1:]], axis=-1))
        return np.moveaxis(totals, 0, scan.axis)


def _viewed(nodes: Nodes, at: Map) -> Nodes:
    if type(nodes) is int:
        return nodes if at.size == 1 else np.full(at.shape, nodes)
    if at.size == 1 and all(type(index) is Line for index in at.indices):
        return nodes.item(*(index.start for index in at.indices))  # type: ignore[union-attr]
    result = np.empty(at.shape, dtype=np.intc)
    result[...] = at.take(nodes)
    return result


def data(part: Expression) -> Array:
    """Values that broadcast to its shape."""
    return part.values if isinstance(part, Constant) else values_at(part, Map.identity(part.shape))

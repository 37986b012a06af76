"""The values of an expression by plain NumPy: for data, and for reading a solution."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ptr.modelling.expressions import (
    Constant,
    Coordinate,
    Expression,
    Operation,
    ScatterAdd,
    Sum,
    Variable,
    View,
)
from ptr.modelling.maps import Map
from ptr.runtime.vectors import Array

Solution = Callable[[Variable], Array]


def values_at(node: Expression, at: Map, solution: Solution | None = None) -> Array:
    """A table of the entries that `at` refers to. No others are computed."""
    with np.errstate(all="ignore"):
        return np.asarray(_values(node, at, solution), dtype=float)


def _values(node: Expression, at: Map, solution: Solution | None) -> Array:
    if isinstance(node, Constant):
        return at.take(node.values)
    if isinstance(node, Coordinate):
        return at.table(node.axis).astype(float)
    if isinstance(node, Variable):
        assert solution is not None
        return at.take(solution(node))
    if isinstance(node, View):
        return _values(node.operands[0], node.at.on(at), solution)
    if isinstance(node, Operation):
        parts = [_values(part, at.broadcast(part.shape), solution) for part in node.operands]
        function = getattr(np, node.name)
        return np.asarray(function(*parts) if function.nin == 1 else reduce(function, parts))
    assert isinstance(node, Sum | ScatterAdd)
    outer, inner = node.spread(at)
    addends = np.broadcast_to(_values(node.operands[0], inner, solution), inner.shape)
    if isinstance(node, Sum):
        return np.asarray(addends.sum(tuple(range(len(at.shape), addends.ndim))))
    points = np.broadcast_to(outer.flat(at.shape), outer.shape)
    return np.bincount(points, addends, at.size).reshape(at.shape)

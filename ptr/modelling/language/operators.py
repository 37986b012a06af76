"""Python's operators on expressions."""

from functools import partial
from typing import Any

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    Comparison,
    Mask,
    View,
    apply,
    as_expression,
    is_sparse,
)
from ptr.modelling.language.products import matmul
from ptr.modelling.language.protocol import implements
from ptr.modelling.language.subscripts import common_shape, subscript
from ptr.modelling.maps import Map
from ptr.runtime.errors import InputError

_SENSES = {np.less_equal: -1, np.equal: 0, np.greater_equal: 1}


@implements("subscript")
def _entries(expression: Expression, key: Any) -> Expression:
    return View(expression, subscript(key, expression.shape))


@implements()
def subtract(left: Any, right: Any) -> Expression:
    return apply(np.add, left, negative(right))


@implements()
def negative(operand: Any) -> Expression:
    return apply(np.multiply, -1, operand)


@implements("positive", "conjugate", "real", "copy")
def _unchanged(operand: Expression) -> Expression:
    return operand


@implements()
def star(left: Any, right: Any) -> Expression:
    """`*`, which for SciPy's older matrices is their product."""
    if any(is_sparse(side) and type(side).__name__.endswith("_matrix") for side in (left, right)):
        return matmul(left, right)
    return apply(np.multiply, left, right)


@implements()
def between(body: Expression, lower: Any, upper: Any) -> Comparison:
    lower, upper = as_expression(lower), as_expression(upper)
    if lower.model is not None or upper.model is not None:
        raise InputError("the limits of between() must be data: write two inequalities")
    shape = common_shape("the sides of a comparison", body.shape, lower.shape, upper.shape)
    return Comparison(View(body, Map.identity(shape).broadcast(body.shape)), (lower, upper))


def _compare(relation: np.ufunc, *operands: Any) -> Comparison | Mask:
    left, right = map(as_expression, operands)
    common_shape("the sides of a comparison", left.shape, right.shape)
    comparison = _constraint(_SENSES[relation], left, right) if relation in _SENSES else None
    if left.model is None and right.model is None:
        mask = Mask(relation, left, right)
        mask.comparison = comparison
        return mask
    if comparison is None:
        raise InputError(
            "a constraint is written with ==, <= or >=, never with <, > or !=. The condition of"
            " np.where must be on data"
        )
    return comparison


def _constraint(sense: int, left: Expression, right: Expression) -> Comparison:
    """The sense is -1, 0 or 1 for <=, == or >=. Data counts as the right-hand side."""
    if left.model is None:
        left, right, sense = right, left, -sense
    if sense == 0:
        return Comparison(left - right)
    if right.model is not None:
        left, right = left - right, as_expression(0)
    return between(left, right, np.inf) if sense > 0 else between(left, -np.inf, right)


for _name in ("add", "multiply", "divide", "power"):
    implements(_name)(partial(apply, getattr(np, _name)))
for _name in ("less_equal", "equal", "greater_equal", "less", "greater", "not_equal"):
    implements(_name)(partial(_compare, getattr(np, _name)))

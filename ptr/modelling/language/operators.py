"""Python's operators on expressions."""

from functools import partial
from typing import Any

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    BOOL,
    Comparison,
    Mask,
    View,
    as_expression,
    is_matrix,
    is_sparse,
    like_matrix,
)
from ptr.modelling.language.products import matmul
from ptr.modelling.language.protocol import implements
from ptr.modelling.language.subscripts import common_shape, subscript
from ptr.modelling.language.ufuncs import ufunc
from ptr.modelling.maps import Map
from ptr.runtime.errors import InputError

_SENSES = {np.less_equal: -1, np.equal: 0, np.greater_equal: 1}


@implements("subscript")
def _entries(expression: Expression, key: Any) -> Expression:
    view = View(expression, subscript(key, expression.shape))
    return like_matrix(view, [expression]) if view.shape else view


@implements()
def subtract(left: Any, right: Any) -> Expression:
    return ufunc(np.add, left, negative(right))


@implements()
def negative(operand: Any) -> Expression:
    return ufunc(np.multiply, -1, operand)


@implements("positive", "real", "copy")
def _unchanged(operand: Expression) -> Expression:
    return operand


@implements()
def conjugate(operand: Expression) -> Expression:
    return ufunc(np.conjugate, operand) if operand.dtype == BOOL else operand


@implements()
def star(left: Any, right: Any) -> Expression:
    """`*`, which for NumPy's matrices and SciPy's older ones is their product."""
    if _is_scalar(left) and _is_scalar(right):
        return ufunc(np.multiply, left, right)
    if any(is_sparse(side) and type(side).__name__.endswith("_matrix") for side in (left, right)):
        return matmul(left, right)
    if is_matrix(left) or is_matrix(right):
        sides = as_expression(left), as_expression(right)
        if all(side.ndim for side in sides):
            if any(side.ndim > 2 for side in sides):
                raise InputError("a numpy.matrix cannot multiply a stack by *: write @")
            return like_matrix(matmul(*map(np.atleast_2d, sides)), (left, right))
    return ufunc(np.multiply, left, right)


def _is_scalar(value: Any) -> bool:
    return not value.shape if isinstance(value, Expression) else isinstance(value, float | int)


@implements()
def double_star(base: Any, exponent: Any) -> Expression:
    """`**`, which for NumPy's square matrices is a repeated product."""
    if is_matrix(base) and base.shape[0] == base.shape[1] > 1:
        raise InputError("** on a numpy.matrix is ambiguous: write @ or np.power")
    return ufunc(np.power, base, exponent)


@implements()
def between(body: Expression, lower: Any, upper: Any) -> Comparison:
    lower, upper = as_expression(lower), as_expression(upper)
    if lower.model is not None or upper.model is not None:
        raise InputError("the limits of between() must be data: write two inequalities")
    shape = common_shape("the sides of a comparison", body.shape, lower.shape, upper.shape)
    limited = View(body, Map.identity(shape).broadcast(body.shape))
    return Comparison(limited, (lower, upper), lambda: (body >= lower) & (body <= upper))


def _compare(relation: np.ufunc, *operands: Any) -> Comparison | Expression:
    left, right = map(as_expression, operands)
    common_shape("the sides of a comparison", left.shape, right.shape)
    data = left.model is None and right.model is None
    comparison = _constraint(relation, left, right) if relation in _SENSES else None
    if not data:
        return ufunc(relation, left, right) if comparison is None else comparison
    mask = Mask(relation, left, right)
    mask.comparison = comparison
    return mask


def _constraint(relation: np.ufunc, left: Expression, right: Expression) -> Comparison:
    """Data counts as the right-hand side."""
    condition, sense = partial(ufunc, relation, left, right), _SENSES[relation]
    if left.model is None:
        left, right, sense = right, left, -sense
    if sense == 0:
        return Comparison(left - right, None, condition)
    if right.model is not None:
        left, right = left - right, as_expression(0)
    limited = between(left, right, np.inf) if sense > 0 else between(left, -np.inf, right)
    return Comparison(limited.body, limited.limits, condition)


for _name in ("less_equal", "equal", "greater_equal", "less", "greater", "not_equal"):
    implements(_name)(partial(_compare, getattr(np, _name)))

"""NumPy's ufuncs, and its rules for integers and truth values.

All values are held as doubles. The `dtype` of data says what they stand for, which decides what
`+`, `&` and `~` mean.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ptr.modelling.calculus.rules import EXTREMES, STEPS, Step, is_smooth
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    BOOL,
    FLOAT,
    INTEGER,
    UNSIGNED,
    Constant,
    Coordinate,
    Number,
    Operation,
    Variable,
    View,
    apply,
    as_expression,
    held_as,
    is_number,
    like_matrix,
    switch,
)
from ptr.modelling.language.protocol import implements, refuse
from ptr.modelling.maps import Map
from ptr.runtime.errors import InputError

_ARITHMETIC = (np.add, np.multiply, np.divide, np.power)
_PLAIN = frozenset((Operation, View, Variable))
_KINKED = (np.absolute, *EXTREMES)
_ROUNDING = (np.floor, np.ceil)  # a .nl file may have them, but in a model they are a mistake


@dataclass(frozen=True)
class _OnIntegers:
    """A ufunc that means something else, or nothing, for doubles."""

    function: np.ufunc
    dtypes: tuple[np.dtype, ...]

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, *operands: Any) -> Any:
        pairs = zip(operands, self.dtypes, strict=True)
        return self.function(*(np.asarray(operand).astype(dtype) for operand, dtype in pairs))


@implements()
def ufunc(function: np.ufunc, *given: Any) -> Expression:
    """Data may go through any, since it is never differentiated."""
    if (quick := _arithmetic(function, given)) is not None:
        return quick
    if function.nout > 1 or function.signature or len(given) != function.nin:
        refuse(function.__name__)
    operands = list(map(as_expression, given))
    if not any(operand.model is not None and operand.dtype == FLOAT for operand in operands):
        result = _without_slope(function, operands)
    elif function in _ARITHMETIC or is_smooth(function):
        result = Operation(function, *operands)
    elif function in _KINKED:
        result = switch(function, *operands)
    elif function in STEPS and function not in _ROUNDING:
        result = _without_slope(function, operands)
    else:
        refuse(function.__name__)
    return like_matrix(result, given)


def _arithmetic(function: np.ufunc, given: tuple[Any, ...]) -> Expression | None:
    """A short way for variables' expressions and numbers, which is most of what loops compute."""
    if len(given) != 2 or function not in _ARITHMETIC:
        return None
    left, right = given
    if type(left) in _PLAIN and left.model is not None and left.dtype is FLOAT:
        if type(right) in _PLAIN:
            return Operation(function, left, right)
        return Operation(function, left, Number(right)) if is_number(right) else None
    if type(right) in _PLAIN and right.model is not None and right.dtype is FLOAT:
        return Operation(function, Number(left), right) if is_number(left) else None
    return None


def _without_slope(function: np.ufunc, operands: list[Expression]) -> Expression:
    """Of data and conditions, or a function that only jumps."""
    dtypes = tuple(INTEGER if one.dtype == UNSIGNED else one.dtype for one in operands)
    unsigned = any(operand.dtype == UNSIGNED for operand in operands)
    on_doubles = _result_type(function, (FLOAT,) * len(operands))
    if (dtype := _result_type(function, dtypes)) is None:
        dtype = on_doubles
    if dtype is None or dtype.kind == "c" or (unsigned and function is np.invert):
        given = " and ".join(str(operand.dtype) for operand in operands)
        raise InputError(
            f"numpy.{function.__name__} is not available for data of type {given}. &, | and ~ take"
            " comparisons or signed integers, which .astype(bool) and .astype(int) give"
        )
    differs = function is np.reciprocal or (function is np.add and dtype == BOOL)
    exact = on_doubles is None or (differs and dtype != FLOAT)
    chosen: Any = _OnIntegers(function, dtypes) if exact else function
    if chosen not in _ARITHMETIC and any(operand.model is not None for operand in operands):
        chosen = Step(chosen)
    result = switch(chosen, *operands)
    result.dtype = UNSIGNED if unsigned and dtype.kind == "i" else held_as(dtype)
    if function is np.power and not _is_natural(operands[1]):
        result.dtype = FLOAT  # NumPy refuses an integer's negative power, and ptr computes it
    return result


@cache
def _result_type(function: np.ufunc, dtypes: tuple[np.dtype, ...]) -> np.dtype | None:
    try:
        return function(*(np.zeros(0, dtype) for dtype in dtypes)).dtype
    except TypeError:
        return None


def _is_natural(node: Expression) -> bool:
    """Whether it is sure to have no negative entry."""
    node = node.operands[0] if isinstance(node, View) else node
    if isinstance(node, Constant):
        return bool((node.values >= 0).all())
    return isinstance(node, Coordinate) or node.dtype == BOOL


for _function in _ARITHMETIC:
    implements(_function.__name__)(partial(ufunc, _function))


@implements("ufunc.outer")
def outer(function: np.ufunc, left: Any, right: Any) -> Expression:
    left, right = as_expression(left), as_expression(right)
    return function(left[(..., *[None] * right.ndim)], right)


@implements()
def astype(x: Any, dtype: Any) -> Expression:
    x, wanted = as_expression(x), np.dtype(dtype)
    whole = wanted in (INTEGER, UNSIGNED) and x.dtype == FLOAT
    if wanted not in (BOOL, INTEGER, UNSIGNED, FLOAT) or (whole and x.model is not None):
        raise InputError(
            f"numpy.astype cannot give {wanted}: it gives float and bool, and of data and"
            " conditions also int"
        )
    if wanted == x.dtype:
        return x
    if wanted == BOOL:
        return ufunc(np.not_equal, x, 0)
    result = apply(np.trunc, x) if whole else View(x, Map.identity(x.shape))
    result.dtype = wanted
    return result

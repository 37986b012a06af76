"""Functions of expressions, which also take numbers and arrays. None is collective.

All but `sum` are NumPy's own, and work entry by entry. `atan2(y, x)` takes two arguments, and the
others take one.
"""

from typing import Any

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Comparison, apply
from ptr.runtime.errors import InputError

# NumPy's own functions hand an expression to Expression.__array_ufunc__.
exp: Any = np.exp
log: Any = np.log
sqrt: Any = np.sqrt
sin: Any = np.sin
cos: Any = np.cos
tan: Any = np.tan
asin: Any = np.arcsin
acos: Any = np.arccos
atan: Any = np.arctan
atan2: Any = np.arctan2
sinh: Any = np.sinh
cosh: Any = np.cosh
tanh: Any = np.tanh
asinh: Any = np.arcsinh
acosh: Any = np.arccosh
atanh: Any = np.arctanh


def sum(expression: Any, axis: int | tuple[int, ...] | None = None) -> Any:
    """The sum of an expression's entries, or of plain data. Not collective.

    Args:
        expression: An expression, a number, an array, or an iterable that may hold expressions.
        axis: The axis or axes to sum along. By default all. An iterable of expressions allows
            only 0, which adds its items entry by entry.

    Returns:
        An expression if it was given any, and otherwise what `numpy.sum` returns.
    """
    if isinstance(expression, Expression | Comparison):
        return expression.sum(axis)
    if isinstance(expression, np.ndarray) or not np.iterable(expression):
        return np.sum(expression, axis)
    items = list(expression)
    if not any(isinstance(item, Expression | Comparison) for item in items):
        return np.sum(items, axis)
    if axis not in (None, 0):
        raise InputError("a list of expressions can be summed only as a whole, or along axis 0")
    return apply(np.add, *(items if axis == 0 else map(sum, items)))

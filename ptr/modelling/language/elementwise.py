"""NumPy's functions that work entry by entry."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ptr.modelling.calculus.rules import Sinc, is_smooth, where
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Coordinate, apply, as_expression
from ptr.modelling.language.protocol import implements, refuse
from ptr.runtime.errors import InputError

_IDENTITIES: dict[str, Callable[..., Any]] = {
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "float_power": lambda x, y: apply(np.power, x, y),
    "deg2rad radians": lambda x: np.pi / 180 * x,
    "rad2deg degrees": lambda x: 180 / np.pi * x,
    "sinc": lambda x: apply(Sinc(0), x),
}
for _names, _identity in _IDENTITIES.items():
    implements(*_names.split())(_identity)


@implements()
def ufunc(function: np.ufunc, *operands: Any) -> Expression:
    """Data may go through any, since it is never differentiated."""
    result = apply(function, *operands)
    if function.nout > 1 or (result.model is not None and not is_smooth(function)):
        refuse(function.__name__)
    return result


@implements("ufunc.outer")
def outer(function: np.ufunc, left: Any, right: Any) -> Expression:
    left, right = as_expression(left), as_expression(right)
    return function(left[(..., *[None] * right.ndim)], right)


@implements("where")
def _where(condition: Any, x: Any, y: Any) -> Expression:
    if (condition := as_expression(condition)).model is not None:
        raise InputError("the condition of numpy.where must be on data, or it would not be smooth")
    return apply(where, condition, x, y)


@implements()
def clip(a: Any, a_min: Any, a_max: Any) -> Expression:
    limits = (-np.inf if a_min is None else a_min, np.inf if a_max is None else a_max)
    result = apply(np.minimum, apply(np.maximum, a, limits[0]), limits[1])
    return result if result.model is None else refuse("clip")


@implements()
def polyval(p: Any, x: Any) -> Expression:
    x = as_expression(x)
    return reduce(lambda total, coefficient: total * x + coefficient, p, 0 * x)


@implements()
def linspace(
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
    axis: int = 0,
) -> Any:
    step = (as_expression(stop) - start) / max(num - endpoint, 1)
    points = np.moveaxis(start + Coordinate((num, *[1] * step.ndim), 0) * step, 0, axis)
    return (points, step) if retstep else points


@implements()
def full_like(a: Expression, fill_value: Any, *, shape: Any = None) -> Any:
    return np.broadcast_to(as_expression(fill_value), a.shape if shape is None else shape)


implements("zeros_like")(partial(full_like, fill_value=0.0))
implements("ones_like")(partial(full_like, fill_value=1.0))

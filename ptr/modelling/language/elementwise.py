"""NumPy's functions that work entry by entry."""

from collections.abc import Callable
from functools import partial, reduce
from operator import index
from typing import Any

import numpy as np

from ptr.modelling.calculus.rules import Sinc
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Coordinate, apply, as_expression
from ptr.modelling.language.protocol import implements
from ptr.modelling.language.ufuncs import astype, ufunc
from ptr.runtime.errors import InputError

_IDENTITIES: dict[str, Callable[..., Any]] = {
    "square": lambda x: ufunc(np.power, x, 2),
    "reciprocal": lambda x: 1 / x if x.dtype == float else ufunc(np.reciprocal, x),
    "float_power": lambda x, y: apply(np.power, x, y),
    "deg2rad radians": lambda x: np.pi / 180 * x,
    "rad2deg degrees": lambda x: 180 / np.pi * x,
    "sinc": lambda x: apply(Sinc(0), x),
}
for _names, _identity in _IDENTITIES.items():
    implements(*_names.split())(_identity)


@implements()
def polyval(p: Any, x: Any) -> Expression:
    x = as_expression(x)
    return reduce(lambda total, coefficient: total * x + coefficient, p, full_like(x, 0))


@implements()
def linspace(
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
    *,
    axis: int = 0,
) -> Any:
    if index(num) < 0:
        raise InputError(f"numpy.linspace cannot make {num} points")
    start, steps = as_expression(start), num - bool(endpoint)
    step = (as_expression(stop) - start) / max(steps, 1)
    points = np.moveaxis(start + Coordinate((num, *[1] * step.ndim), 0) * step, 0, axis)
    return (points, step if steps > 0 else np.nan) if retstep else points


@implements()
def full_like(a: Expression, fill_value: Any, *, shape: Any = None) -> Any:
    return np.broadcast_to(astype(fill_value, a.dtype), a.shape if shape is None else shape)


implements("zeros_like")(partial(full_like, fill_value=0.0))
implements("ones_like")(partial(full_like, fill_value=1.0))

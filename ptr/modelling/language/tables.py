"""Smooth functions from tables of values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptr.modelling.calculus.splines import Spline
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Constant, apply, as_expression
from ptr.modelling.language.protocol import implements
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array


class Table:
    """A cubic spline through values on a grid, to be called on expressions or numbers.

    It has two continuous derivatives between its first and last knots, and goes on straight beyond
    them. Nothing here is collective.

    Args:
        knots: Ascending positions. For a table with several arguments, a tuple with those of each.
        values: The function there, with one axis for each argument.
    """

    def __init__(self, knots: Any, values: Any) -> None:
        self._spline = _spline(knots, values, level=False)

    def __call__(self, *arguments: Any) -> Any:
        """The values at these arguments, which broadcast."""
        if len(arguments) != (count := len(self._spline.orders)):
            raise InputError(f"the table takes {count} arguments: got {len(arguments)}")
        if any(isinstance(argument, Expression) for argument in arguments):
            return apply(self._spline, *arguments)
        return self._spline(*(np.asarray(argument, dtype=float) for argument in arguments))


def _numbers(given: Any) -> Array:
    if not isinstance(data := as_expression(given), Constant):
        data = Constant(np.asarray(given)) if isinstance(given, np.memmap) else data
    if not isinstance(data, Constant) or not np.isfinite(data.values).all():
        raise InputError("the knots and values of a table must be arrays of finite numbers")
    return np.broadcast_to(data.values, data.shape)


def _spline(knots: Any, values: Any, *, level: bool) -> Spline:
    values = _numbers(values)
    several = values.ndim > 1 or (isinstance(knots, tuple) and len(knots) == 1)
    axes = [_numbers(axis) for axis in (knots if several else [knots])]
    if [axis.shape for axis in axes] != [(length,) for length in values.shape]:
        raise InputError(f"a table with values of shape {values.shape} needs a knot for each")
    if any(len(axis) < 2 or (np.diff(axis) <= 0).any() for axis in axes):
        raise InputError("a table needs two knots or more on each axis, in strictly rising order")
    return Spline.through(axes, values, level=level)


@dataclass(frozen=True, eq=False)
class _Polygon:
    knots: Array
    values: Array
    __name__ = "interp"

    def __call__(self, x: Any) -> Any:
        return np.interp(x, self.knots, self.values)


@implements()
def interp(x: Any, xp: Any, fp: Any) -> Expression:
    """On variables it is a spline, since straight pieces have kinks. On data it is NumPy's."""
    x, fp = as_expression(x), as_expression(fp)
    if fp.ndim != 1 or fp.shape != np.shape(xp):
        raise InputError(
            f"numpy.interp has knots of shape {np.shape(xp)}, and values of {fp.shape}"
        )
    if x.model is None and isinstance(fp, Constant):
        return apply(_Polygon(_numbers(xp), _numbers(fp)), x)
    if isinstance(fp, Constant):
        return apply(_spline(xp, fp, level=True), x)
    if not isinstance(x, Constant):
        raise InputError("numpy.interp needs plain numbers as its positions or as its values")
    knots = _numbers(xp)
    place = np.interp(_numbers(x), knots, np.arange(len(knots)))
    before = np.minimum(place.astype(int), max(len(knots) - 2, 0))
    return fp[before] + (place - before) * (fp[np.minimum(before + 1, len(knots) - 1)] - fp[before])

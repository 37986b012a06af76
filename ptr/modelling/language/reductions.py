"""NumPy's functions that combine entries along an axis: sums, running sums and differences."""

from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    BOOL,
    LONGEST_UNROLLED,
    Join,
    Scan,
    Sum,
    apply,
    as_expression,
    promoted,
)
from ptr.modelling.language.protocol import call, implements
from ptr.modelling.language.shaping import broadcast_to, pad, ravel, reshape
from ptr.modelling.language.subscripts import along, checked_axis
from ptr.modelling.language.ufuncs import astype
from ptr.modelling.maps import replaced
from ptr.runtime.errors import InputError

_EARLIER, _LATER = slice(-1), slice(1, None)


def reduced_axes(a: Expression, axis: Any) -> list[int]:
    given = range(a.ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
    axes = {checked_axis(k, a.shape) for k in given}
    if len(axes) < len(given):
        raise InputError(f"axis {axis} names an axis twice")
    return sorted(axes)


def kept(result: Expression, axes: list[int], keepdims: bool) -> Any:
    return np.expand_dims(result, tuple(axes)) if keepdims else result


@implements("sum")
def total(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Expression:
    if dtype is not None:
        return call("sum", a, axis, dtype=dtype, keepdims=keepdims)
    axes = reduced_axes(a := as_expression(a), axis)
    return kept(Sum(a, axes) if axes or a.dtype == BOOL else a, axes, keepdims)


@implements()
def mean(a: Expression, axis: Any = None, *, keepdims: bool = False) -> Expression:
    axes = reduced_axes(a := as_expression(a), axis)
    if not (count := prod(a.shape[k] for k in axes)):
        raise InputError(f"numpy.mean has no entries along axis {axis} of the shape {a.shape}")
    share = a / count  # so that an auxiliary variable has a's size
    return kept(Sum(share, axes, shared=True), axes, keepdims)


@implements()
def average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Expression:
    a = as_expression(a)
    if weights is None:
        return mean(a, axis, keepdims=keepdims)
    if (weights := as_expression(weights)).shape != a.shape and axis is not None:
        axes = [checked_axis(k, a.shape) for k in np.ravel(axis)]
        if weights.shape != tuple(a.shape[k] for k in axes):
            raise InputError(f"numpy.average has weights of shape {weights.shape} for {a.shape}")
        weights = np.moveaxis(
            weights[(..., *[None] * (a.ndim - len(axes)))], range(len(axes)), axes
        )
    parts = a * weights, broadcast_to(weights, a.shape)
    weighted, whole = (mean(part, axis, keepdims=keepdims) for part in parts)
    return weighted / whole


@implements()
def var(a: Expression, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expression:
    a = as_expression(a)
    count = prod(a.shape[k] for k in reduced_axes(a, axis))
    if ddof >= count:
        raise InputError(f"numpy.var and std need more than ddof={ddof} entries: got {count}")
    squares = (a - mean(a, axis, keepdims=True)) ** 2
    return mean(squares, axis, keepdims=keepdims) * (count / (count - ddof))


@implements()
def std(a: Expression, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expression:
    return apply(np.sqrt, var(a, axis, ddof=ddof, keepdims=keepdims))


@implements("linalg.norm")
def norm(x: Expression, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expression:
    vector = len(reduced_axes(x := astype(x, float), axis)) == 1
    if ord in (None, "fro") or (vector and ord == 2):
        return apply(np.sqrt, total(x**2, axis, keepdims=keepdims))
    if vector and not isinstance(ord, str) and 0 < ord < np.inf and ord % 2 == 0:
        return total(x**ord, axis, keepdims=keepdims) ** (1 / ord)
    if vector and ord == np.inf:
        return call("max", abs(x), axis, keepdims=keepdims)
    if vector and not isinstance(ord, str) and ord >= 1:
        return total(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)
    raise InputError(
        f"numpy.linalg.norm of order {ord} is not available. A vector's order may be 1 or more, and"
        " a matrix has Frobenius's norm"
    )


def _running(function: np.ufunc, a: Expression, axis: int | None = None) -> Expression:
    """A short one is written out. A long one gets a variable for each entry, which stays sparse."""
    a, axis = (ravel(a), 0) if axis is None else (a, checked_axis(axis, a.shape))
    if a.shape[axis] > LONGEST_UNROLLED or a.model is None:
        return Scan(function, a, axis)
    parts = [total(a[along(axis, slice(1))], ())]
    for k in range(1, a.shape[axis]):
        parts.append(apply(function, parts[-1], a[along(axis, slice(k, k + 1))]))
    return Join(axis, *parts)


implements("cumsum")(partial(_running, np.add))
implements("cumprod")(partial(_running, np.multiply))


@implements("prod")
def product(a: Expression, axis: Any = None, *, keepdims: bool = False) -> Expression:
    def last(e: Expression, k: int) -> Expression:
        return _running(np.multiply, e, k)[along(k, -1)] if e.shape[k] else total(e, k) + 1

    axes = reduced_axes(a, axis)
    return kept(reduce(last, axes[::-1], total(a, ())), axes, keepdims)


@implements()
def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expression:
    axis = checked_axis(axis, (a := as_expression(a)).shape)
    if n < 0:
        raise InputError(f"the order of numpy.diff cannot be {n}")
    parts = [as_expression(part) for part in (prepend, a, append) if part is not None]
    if n and len(parts) > 1:
        edge = replaced(a.shape, axis, 1)
        a = Join(axis, *(part if part.ndim else broadcast_to(part, edge) for part in parts))
    for _ in range(n):
        a = astype(a[along(axis, _LATER)] - a[along(axis, _EARLIER)], a.dtype)
    return a


implements("ediff1d")(lambda ary: diff(ravel(ary)))


def _spacing(y: Expression, axis: int, x: Any) -> Expression:
    """The distances between points, shaped to go with the differences of y."""
    if (x := as_expression(x)).ndim == 1:
        x = reshape(x, replaced((1,) * y.ndim, axis, -1))
    steps = diff(x, axis=axis) if x.ndim else x
    return broadcast_to(steps, replaced(y.shape, axis, y.shape[axis] - 1))


@implements("trapezoid", "trapz")
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Expression:
    axis = checked_axis(axis, (y := as_expression(y)).shape)
    steps = as_expression(dx) if x is None else _spacing(y, axis, x)
    if steps.ndim > y.ndim or (x is not None and as_expression(x).ndim not in (1, y.ndim)):
        raise InputError(f"the positions of numpy.trapezoid do not fit values of shape {y.shape}")
    return total(steps * (y[along(axis, _LATER)] + y[along(axis, _EARLIER)]) / 2, axis)


@implements()
def gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    if edge_order not in (1, 2):
        raise InputError(f"the edge_order of numpy.gradient is 1 or 2: got {edge_order}")
    f = astype(f, float)
    axes = range(f.ndim) if axis is None else [checked_axis(k, f.shape) for k in np.ravel(axis)]
    given = (spacings or (1.0,)) * (len(axes) if len(spacings) < 2 else 1)
    if len(given) != len(axes) or any(f.shape[k] <= edge_order for k in axes):
        raise InputError(f"numpy.gradient needs a spacing and {edge_order + 1} points on each axis")
    found = tuple(_slopes(f, k, x, edge_order) for k, x in zip(axes, given, strict=True))
    return found[0] if len(found) == 1 else found


def _slopes(f: Expression, axis: int, x: Any, edge_order: int) -> Expression:
    """Those of the parabola through each three points."""

    def part(e: Expression, chosen: slice) -> Expression:
        return e[along(axis, chosen)]

    steps = _spacing(f, axis, x)
    chords = diff(f, axis=axis) / steps
    bends = diff(chords, axis=axis) / (part(steps, _EARLIER) + part(steps, _LATER))
    inner = part(chords, _EARLIER) + part(steps, _EARLIER) * bends
    if not as_expression(x).ndim:  # the middle point then drops out
        inner = (part(f, slice(2, None)) - part(f, slice(-2))) / (2 * as_expression(x))
    ends = [
        part(chords, end) + (sign * part(steps, end) * part(bends, end) if edge_order > 1 else 0)
        for sign, end in ((-1, slice(1)), (1, slice(-1, None)))
    ]
    return Join(axis, ends[0], inner, ends[1])


@implements()
def convolve(a: Any, v: Any, mode: str = "full") -> Expression:
    if max(as_expression(one).ndim for one in (a, v)) > 1:
        raise InputError("numpy.convolve takes vectors")
    short, long = sorted(map(ravel, (v, a)), key=len)
    width = len(short) - 1
    margins = {"full": (width, width), "same": (width - width // 2, width // 2), "valid": (0, 0)}
    if mode not in margins:
        raise InputError(f"numpy.convolve has the modes {', '.join(margins)}: got {mode!r}")
    padded = pad(long, margins[mode])
    shifts = (short[k] * padded[width - k : len(padded) - k] for k in range(len(short)))
    return astype(apply(np.add, *shifts), promoted(short, long))

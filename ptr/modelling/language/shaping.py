"""NumPy's functions that rearrange entries. The common ones keep their maps in closed form."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Join, Variable, View, as_expression, like_matrix
from ptr.modelling.language.protocol import implements
from ptr.modelling.language.subscripts import along, checked_axis
from ptr.modelling.language.ufuncs import astype
from ptr.modelling.maps import Index, Line, Map, Shape, replaced
from ptr.runtime.errors import InputError

_TURNING = "transpose swapaxes moveaxis rollaxis flip fliplr flipud rot90 squeeze expand_dims"
_PADDING = "atleast_1d atleast_2d atleast_3d"
_GATHERING = "tile repeat take take_along_axis delete resize diag diagflat diagonal triu tril"
_COPIED_PADS = ("edge", "wrap", "reflect", "symmetric")


def _stand_in(shape: Shape) -> Any:
    return np.broadcast_to(False, shape)


def _plain(name: str, *arguments: Any) -> None:
    if any(isinstance(argument, Expression) for argument in arguments):
        raise InputError(f"the positions and counts of numpy.{name} cannot be expressions")


def _turned(name: str, operand: Any, *arguments: Any, **keywords: Any) -> Expression:
    """NumPy turns an array with two entries along each axis, which shows where the axes go."""
    given, operand = operand, as_expression(operand)
    small = tuple(1 if length == 1 else 2 for length in operand.shape)
    image = getattr(np, name)(np.arange(prod(small)).reshape(small), *arguments, **keywords)
    origin = np.array(np.unravel_index(image.flat[0], small), dtype=int)
    shape, indices = list(image.shape), [Line(0)] * operand.ndim
    for axis in np.flatnonzero(np.array(image.shape) > 1).tolist():
        steps = np.unravel_index(image.take(1, axis).flat[0], small) - origin
        source = int(np.flatnonzero(steps)[0])
        shape[axis] = length = operand.shape[source]
        indices[source] = Line(int(origin[source]) * (length - 1), int(steps[source]), axis)
    return like_matrix(View(operand, Map(tuple(shape), tuple(indices))), [given])


def _padded(name: str, *arys: Any) -> Any:
    results = tuple(_turned(name, array) for array in arys)
    return results[0] if len(results) == 1 else results


def _gathered(name: str, operand: Any, *arguments: Any, **keywords: Any) -> Expression:
    """NumPy rearranges the entries' numbers. They start at 1, so that 0 marks what it fills in."""
    _plain(name, *arguments, *keywords.values())
    if name == "take" and any(out is not None for out in arguments[2:3]):
        raise InputError("numpy.take cannot store an expression in an array")
    operand = as_expression(operand)
    numbers = np.arange(1, operand.size + 1).reshape(operand.shape)
    image = np.asarray(getattr(np, name)(numbers, *arguments, **keywords))
    if not image.all():  # a factor of 0 would let through a NaN from an entry that is left out
        return Join(0, as_expression([False]), ravel(operand))[image]
    if not image.size:
        return as_expression(np.zeros(image.shape, operand.dtype))
    indices = np.unravel_index(image - 1, operand.shape) if operand.ndim else ()
    return View(operand, Map(image.shape, tuple(map(np.asarray, indices))))


for _name in _TURNING.split():
    implements(_name)(partial(_turned, _name))
for _name in _PADDING.split():
    implements(_name)(partial(_padded, _name))
for _name in _GATHERING.split():
    implements(_name)(partial(_gathered, _name))
implements("linalg.diagonal")(lambda x, *, offset=0: _gathered("diagonal", x, offset, -2, -1))
implements("matrix_transpose", "linalg.matrix_transpose")(lambda x: x.swapaxes(-1, -2))
implements("shape")(lambda a: a.shape)
implements("ndim")(lambda a: a.ndim)
implements("size")(lambda a, axis=None: np.size(_stand_in(a.shape), axis))
implements("iscomplexobj")(lambda x: False)


@implements()
def broadcast_to(array: Any, shape: Any) -> Expression:
    array = as_expression(array)
    shape = np.broadcast_to(_stand_in(array.shape), shape).shape
    return View(array, Map.identity(shape).broadcast(array.shape))


@implements()
def broadcast_arrays(*arrays: Any) -> tuple[Expression, ...]:
    operands = [as_expression(array) for array in arrays]
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return tuple(broadcast_to(operand, shape) for operand in operands)


@implements()
def meshgrid(*axes: Any, indexing: str = "xy") -> tuple[Expression, ...]:
    if indexing not in ("xy", "ij"):
        raise InputError(f"the indexing of numpy.meshgrid is 'xy' or 'ij': got {indexing!r}")
    lines = [reshape(line, replaced((1,) * len(axes), k, -1)) for k, line in enumerate(axes)]
    swapped = indexing == "xy" and len(axes) > 1
    return broadcast_arrays(*(line.swapaxes(0, 1) if swapped else line for line in lines))


@implements()
def reshape(a: Any, shape: Any, order: str | None = "C") -> Expression:
    """Only the axes that are merged or split need tables."""
    a = as_expression(a)
    shape = _stand_in(a.shape).reshape(shape, order=order).shape
    order = (order or "C").upper()
    if order == "A" and a.ndim > 1 and not isinstance(a, Variable):
        raise InputError(
            "numpy.reshape and ravel need order C or F: an expression is not in memory"
        )
    if order == "F":
        return reshape(a.T, shape[::-1]).T
    if not a.size:
        return as_expression(np.zeros(shape, a.dtype))
    indices: list[Index] = [Line(0)] * a.ndim
    for old, new in _groups(a.shape, shape):
        lines = tuple(Line(0, 1, axis) for axis in new)
        tables: Sequence[Index] = lines
        if len(old) + len(new) > 2:
            flat = Map(shape, lines).flat(tuple(shape[axis] for axis in new))
            tables = np.unravel_index(flat, [a.shape[axis] for axis in old])
        for axis, table in zip(old, tables, strict=True):
            indices[axis] = table
    return View(a, Map(shape, tuple(indices)))


def _groups(*shapes: Shape) -> Iterator[list[list[int]]]:
    """The shortest runs of axes in two shapes that hold the same entries, without unit axes."""
    left = [[axis for axis, length in enumerate(shape) if length > 1] for shape in shapes]
    while left[0]:
        runs, sizes = [[], []], [1, 1]  # type: ignore[var-annotated]
        while not runs[0] or sizes[0] != sizes[1]:
            side = int(sizes[1] < sizes[0])
            runs[side].append(left[side].pop(0))
            sizes[side] *= shapes[side][runs[side][-1]]
        yield runs


@implements()
def ravel(a: Any, order: str | None = "C") -> Expression:
    return reshape(a, -1, order)


@implements()
def concatenate(arrays: Any, axis: int | None = 0) -> Expression:
    operands = [ravel(array) if axis is None else as_expression(array) for array in arrays]
    if len({operand.ndim for operand in operands}) > 1:
        shapes = " and ".join(str(operand.shape) for operand in operands)
        raise InputError(f"cannot join the shapes {shapes}, whose numbers of axes differ")
    return Join(checked_axis(0 if axis is None else axis, operands[0].shape), *operands)


@implements()
def stack(arrays: Any, axis: int = 0) -> Expression:
    return concatenate([_turned("expand_dims", array, axis) for array in arrays], axis)


@implements()
def hstack(tup: Any) -> Expression:
    operands = [_turned("atleast_1d", array) for array in tup]
    return concatenate(operands, int(operands[0].ndim > 1))


@implements("vstack", "row_stack")
def vstack(tup: Any) -> Expression:
    return concatenate([_turned("atleast_2d", array) for array in tup], 0)


@implements()
def dstack(tup: Any) -> Expression:
    return concatenate([_turned("atleast_3d", array) for array in tup], 2)


@implements()
def column_stack(tup: Any) -> Expression:
    operands = map(as_expression, tup)
    return concatenate([one if one.ndim > 1 else reshape(one, (-1, 1)) for one in operands], 1)


@implements()
def block(arrays: Any) -> Expression:
    def joined(items: Any) -> tuple[Expression, int]:
        if not isinstance(items, list):
            return as_expression(items), 0
        parts, depths = zip(*map(joined, items), strict=True)
        axes = max(depths[0] + 1, *(part.ndim for part in parts))
        padded = [part[(None,) * (axes - part.ndim)] for part in parts]
        return concatenate(padded, -1 - depths[0]), depths[0] + 1

    return joined(arrays)[0]


@implements()
def append(arr: Any, values: Any, axis: int | None = None) -> Expression:
    return concatenate([arr, values], axis)


def stored_in(array: Expression, values: Any) -> Expression:
    """NumPy rounds what it puts into an array of integers. Variables stay as they are."""
    values = as_expression(values)
    return astype(values, array.dtype) if values.model is None or values.dtype != float else values


@implements()
def insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Expression:
    _plain("insert", obj)
    operands = (arr := as_expression(arr)), stored_in(arr, values)
    numbers = np.split(np.arange(sum(one.size for one in operands)), [operands[0].size])
    old, new = (part.reshape(one.shape) for part, one in zip(numbers, operands, strict=True))
    return concatenate(operands, None)[np.insert(old, obj, new, axis)]


def _split(name: str, ary: Expression, indices_or_sections: Any, axis: int = 0) -> list[Expression]:
    _plain(name, indices_or_sections)
    axis, cuts = checked_axis(axis, ary.shape), indices_or_sections
    if not np.iterable(cuts):
        parts = getattr(np, name)(_stand_in((ary.shape[axis],)), cuts)
        cuts = np.cumsum([len(part) for part in parts])[:-1]
    return [ary[along(axis, slice(*ends))] for ends in pairwise([0, *cuts, None])]


implements("split")(partial(_split, "split"))
implements("array_split")(partial(_split, "array_split"))


@implements()
def vsplit(ary: Expression, indices_or_sections: Any) -> list[Expression]:
    return _split("split", ary, indices_or_sections)


@implements()
def hsplit(ary: Expression, indices_or_sections: Any) -> list[Expression]:
    return _split("split", ary, indices_or_sections, int(ary.ndim > 1))


@implements()
def roll(a: Expression, shift: Any, axis: Any = None) -> Expression:
    if axis is None:
        return reshape(roll(ravel(a), shift, 0), a.shape)
    for distance, given in np.broadcast(shift, axis):
        k = checked_axis(given, a.shape)
        if cut := -int(distance) % max(a.shape[k], 1):
            a = Join(k, a[along(k, slice(cut, None))], a[along(k, slice(cut))])
    return a


@implements()
def pad(
    array: Any,
    pad_width: Any,
    mode: str | Callable[..., Any] = "constant",
    *,
    constant_values: Any = 0,
) -> Expression:
    if mode != "constant" and mode not in _COPIED_PADS:
        raise InputError(f"numpy.pad on an expression takes constant, {', '.join(_COPIED_PADS)}")
    array = as_expression(array)
    widths = np.broadcast_to(pad_width, (array.ndim, 2)).tolist()
    fills = broadcast_to(stored_in(array, constant_values), (array.ndim, 2))
    for axis, (before, after) in enumerate(widths):
        if mode == "constant":
            shapes = (replaced(array.shape, axis, width) for width in (before, after))
            ends = list(map(broadcast_to, fills[axis], shapes))
        else:
            numbers = np.pad(np.arange(array.shape[axis]), (before, after), mode)  # type: ignore[call-overload]
            runs = numbers[:before], numbers[len(numbers) - after :]
            ends = [array[along(axis, run)] for run in runs]
        array = Join(axis, ends[0], array, ends[1])
    return array

"""NumPy's rules for subscripts, as index maps."""

from typing import Any

import numpy as np

from ptr.modelling.maps import Index, Line, Map, Shape
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array


def subscript(key: Any, shape: Shape) -> Map:
    """The map that `array[key]` stands for."""
    if (point := _point(key, shape)) is not None:
        return point
    items = _spelt_out(key, shape)
    tables = [item for item in items if isinstance(item, np.ndarray)]
    joint = common_shape("index arrays", *(table.shape for table in tables))
    # The index arrays' axes replace them if they are adjacent, and come first otherwise.
    places = [k for k, item in enumerate(items) if isinstance(item, np.ndarray)]
    adjacent = places and places[-1] - places[0] == len(places) - 1
    before = sum(item is not ... for item in items[: places[0]]) if adjacent else 0
    plain = [item for item in items if item is None or isinstance(item, slice)]
    after = len(plain) - before
    box: list[int] = []
    indices: list[Index] = []
    for item in items:
        if item is None:
            box.append(1)
        elif isinstance(item, slice):
            run = _run(item, shape[len(indices)])
            axis = len(box) + (len(joint) if len(box) >= before else 0)
            indices.append(Line(run.start, run.step, axis))
            box.append(len(run))
        elif item is not ...:
            table = within(item, shape[len(indices)])
            padded = (1,) * (before + len(joint) - table.ndim) + table.shape + (1,) * after
            indices.append(table.reshape(padded) if table.ndim else Line(int(table)))
    return Map((*box[:before], *joint, *box[before:]), tuple(indices))


def _point(key: Any, shape: Shape) -> Map | None:
    """A short way for integers within the leading axes, which is how loops take their entries."""
    items = key if type(key) is tuple else (key,)
    if len(items) > len(shape):
        return None
    lines = []
    for item, length in zip(items, shape, strict=False):
        if type(item) not in (int, np.intp) or not -length <= item < length:
            return None
        lines.append(Line(int(item) % length))
    if rest := shape[len(items) :]:
        lines += [Line(0, 1, axis) for axis in range(len(rest))]
    return Map(rest, tuple(lines))


def along(axis: int, item: Any) -> tuple[Any, ...]:
    """The subscript that takes `item` on one axis, and all of the others."""
    return (*[slice(None)] * axis, item)


def checked_axis(axis: Any, shape: Shape) -> int:
    if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
        raise InputError(f"an expression of shape {shape} has no axis {axis}")
    return int(axis) % len(shape)


def common_shape(what: str, *shapes: Shape) -> Shape:
    if len(distinct := {*shapes} - {()}) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, dict.fromkeys(shapes)))
        raise InputError(f"{what} have shapes {listed}, which do not match") from None


def within(table: Array, length: int) -> Array:
    """A copy of an index array, checked, with negative entries counted from the end."""
    if table.dtype.kind not in "iu" and table.size:
        raise InputError(
            f"an index must be an integer, a slice or an integer array: got {table!s:.60}"
        )
    outside = (table < -length) | (table >= length)
    if outside.any():
        raise InputError(f"index {table[outside][0]} is outside an axis of length {length}")
    table = table.astype(np.intp)
    return np.where(table < 0, table + length, table)


def _run(item: slice, length: int) -> range:
    try:
        return range(length)[item]
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot use {item} as an index: {error}") from None


def _spelt_out(key: Any, shape: Shape) -> list[Any]:
    """One slice or integer array for each axis, among new axes and at most one empty ellipsis."""
    given: list[Any] = [
        item if item is None or item is ... or isinstance(item, slice) else np.asarray(item)
        for item in (key if isinstance(key, tuple) else (key,))
    ]
    spare = len(shape) - sum(map(_axes_used, given))
    ellipses = sum(item is ... for item in given)
    if spare < 0 or ellipses > 1:
        raise InputError(f"too many indices for an expression of shape {shape}")
    items: list[Any] = []
    for item in given if ellipses else [*given, ...]:
        if item is ...:
            items += [..., *[slice(None)] * spare]
        elif _is_mask(item):
            axis = sum(map(_axes_used, items))
            if item.shape != shape[axis : axis + item.ndim]:
                raise InputError(f"a mask of shape {item.shape} does not match the shape {shape}")
            items += np.nonzero(item)
        else:
            items.append(item)
    return items


def _is_mask(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.dtype == bool and item.ndim > 0


def _axes_used(item: Any) -> int:
    return item.ndim if _is_mask(item) else int(item is not None and item is not ...)

"""Positions in a flat array: by strides where they are evenly spaced, else by a table."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from ptr.modelling.maps import Shape
from ptr.runtime.vectors import Array

CHUNK = 16000  # entries: a kernel's temporaries stay in the cache, and below malloc's mmap limit
_SHORTEST = 500  # with fewer, calling NumPy takes longer than its work


class Strided:
    """Distinct positions. An axis of length 1 broadcasts."""

    def __init__(self, offset: int, shape: Shape, steps: Shape) -> None:
        self.offset, self.shape, self.steps = offset, shape, steps

    def read(self, array: Array) -> Array:
        size = array.itemsize
        strides = [step * size for step in self.steps]
        return np.ndarray(self.shape, array.dtype, array, self.offset * size, strides)

    def write(self, array: Array, values: Any) -> None:
        self.read(array)[...] = values

    def add(self, array: Array, values: Any, box: Shape) -> None:
        view = self.read(array)
        view += _folded(values, box, self.shape)

    def positions(self) -> Array:
        grids = np.indices(self.shape, sparse=True)
        offsets = (step * grid for step, grid in zip(self.steps, grids, strict=True))
        return np.asarray(sum(offsets, self.offset))

    def position(self, flat: int) -> int:
        result = self.offset
        for length, step in zip(self.shape[::-1], self.steps[::-1], strict=True):
            flat, index = divmod(flat, length)
            result += index * step
        return result

    def last(self) -> int:
        pairs = zip(self.shape, self.steps, strict=True)
        return self.offset + sum(max(step, 0) * (length - 1) for length, step in pairs)

    def cut(self, part: slice) -> "Strided":
        if self.shape[0] == 1:
            return self
        shape = (part.stop - part.start, *self.shape[1:])
        return Strided(self.offset + part.start * self.steps[0], shape, self.steps)


class Listed:
    """Any positions. An axis of length 1 broadcasts."""

    def __init__(self, table: Array) -> None:
        self.table, self.shape = np.ascontiguousarray(table, dtype=np.intp), table.shape

    def read(self, array: Array) -> Array:
        return array.take(self.table)

    def write(self, array: Array, values: Any) -> None:
        array[self.table] = values

    def add(self, array: Array, values: Any, box: Shape) -> None:
        full = np.empty(self.shape, array.dtype)  # add.at is quick only on flat arrays of one type
        full[...] = _folded(values, box, self.shape)
        np.add.at(array, self.table.ravel(), full.ravel())

    def positions(self) -> Array:
        return self.table

    def position(self, flat: int) -> int:
        return int(self.table.item(flat))

    def last(self) -> int:
        return int(self.table.max())

    def cut(self, part: slice) -> "Listed":
        return Listed(cut(self.table, part))


Access = Strided | Listed


def access(table: Array) -> Access:
    """The cheapest way to reach these positions."""
    if table.size == 0:
        return Listed(table)
    first = table.item(0)
    steps = tuple(
        table.item(prod(table.shape[axis + 1 :])) - first if length > 1 else 0
        for axis, length in enumerate(table.shape)
    )
    spans = [step * (length - 1) for step, length in zip(steps, table.shape, strict=True)]
    if table.item(-1) != first + sum(spans) or first + sum(min(span, 0) for span in spans) < 0:
        return Listed(table)
    reach = 0
    for axis in sorted(range(table.ndim), key=lambda axis: abs(steps[axis])):
        if table.shape[axis] > 1:
            along = table.swapaxes(0, axis)
            if abs(steps[axis]) <= reach or (along[1:] - along[:-1] != steps[axis]).any():
                return Listed(table)
            reach += abs(spans[axis])
    return Strided(first, table.shape, steps)


def chunks(shape: Shape, bulk: int = 1) -> Iterator[slice]:
    """Cuts a box along its first axis, into parts that are `bulk` times shorter than usual."""
    if prod(shape):
        step = max(max(CHUNK // bulk, min(CHUNK, _SHORTEST)) // prod(shape[1:]), 1)
        for start in range(0, shape[0], step):
            yield slice(start, min(start + step, shape[0]))


def cut(table: Array, part: slice) -> Array:
    return table if len(table) == 1 else table[part]


def _folded(values: Any, box: Shape, shape: Shape) -> Any:
    """Values over a box, summed along the axes on which their destination does not move."""
    if box == shape:
        return values
    axes = tuple(axis for axis, length in enumerate(shape) if length != box[axis])
    return np.broadcast_to(values, box).sum(axes, keepdims=True)

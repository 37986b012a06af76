"""Index maps: which entry of an array each point of a box refers to.

Slices stay in closed form, so that a map costs no memory however large its box is.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ptr.runtime.vectors import Array

Shape = tuple[int, ...]
Selection = range | Array  # distinct positions along an axis
Region = tuple[Selection, ...]  # one for each axis
OUTSIDE = -1  # the place in a selection of a position that it lacks


class Line(NamedTuple):
    """The index start + step * i, where i runs along one axis of the box."""

    start: int
    step: int = 0
    axis: int = 0


Index = Line | Array  # a table has the box's dimensions, with length 1 where it is constant


@dataclass(frozen=True, eq=False)
class Map:
    """From a box of this shape into an array, with one index for each of the array's axes."""

    shape: Shape
    indices: tuple[Index, ...]

    @staticmethod
    def identity(shape: Shape, extra: Shape = ()) -> "Map":
        """The box has `extra` trailing axes, which the map ignores."""
        return Map(shape + extra, tuple(Line(0, 1, axis) for axis in range(len(shape))))

    @staticmethod
    def over(region: Region) -> "Map":
        """Visits a region of an array."""
        indices = (
            Line(chosen.start, chosen.step, axis)
            if isinstance(chosen, range)
            else chosen.reshape([-1 if other == axis else 1 for other in range(len(region))])
            for axis, chosen in enumerate(region)
        )
        return Map(tuple(map(len, region)), tuple(indices))

    @staticmethod
    def along(axis: int, selection: Selection, shape: Shape) -> "Map":
        return Map.over(replaced(whole(shape), axis, selection))

    @staticmethod
    def transposing(shape: Shape, order: Sequence[int]) -> "Map":
        """The box's axes are those of the array, in this order."""
        lines = (Line(0, 1, list(order).index(axis)) for axis in range(len(shape)))
        return Map(tuple(shape[axis] for axis in order), tuple(lines))

    @staticmethod
    def nowhere(shape: Shape) -> "Map":
        return Map.listing(np.arange(0), shape)

    @staticmethod
    def listing(flat: Array, shape: Shape) -> "Map":
        """Visits the entries at these positions in C order."""
        return Map(
            (len(flat),),
            np.unravel_index(flat, shape) if shape and len(flat) else (flat,) * len(shape),
        )

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def regular(self) -> bool:
        return all(isinstance(index, Line) for index in self.indices)

    @cached_property
    def key(self) -> tuple[Shape, tuple[Hashable, ...]]:
        """Equal for maps that were written in the same way."""
        return self.shape, tuple(
            index if isinstance(index, Line) else (index.shape, blake2b(index.tobytes()).digest())
            for index in self.indices
        )

    def on(self, inner: "Map") -> "Map":
        """This map, seen from the box of `inner`, which leads into this map's box."""
        return Map(inner.shape, tuple(inner._compose(index) for index in self.indices))

    def _compose(self, index: Index) -> Index:
        if not isinstance(index, Line):
            return self.take(index)
        if index.step == 0:
            return index
        inner = self.indices[index.axis]
        if isinstance(inner, Line):
            return Line(index.start + index.step * inner.start, index.step * inner.step, inner.axis)
        return inner if index[:2] == (0, 1) else index.start + index.step * inner

    def broadcast(self, shape: Shape) -> "Map":
        """Into an operand of this shape, which NumPy's rules broadcast to the array."""
        if len(shape) == len(self.indices) and 1 not in shape:
            return self
        indices = self.indices[len(self.indices) - len(shape) :]
        pairs = zip(shape, indices, strict=True)
        return Map(self.shape, tuple(Line(0) if length == 1 else index for length, index in pairs))

    def table(self, axis: int) -> Array:
        """The index along one of the array's axes, in the form of a table."""
        index = self.indices[axis]
        if not isinstance(index, Line):
            return index
        shape = [1] * len(self.shape)
        if index.step == 0:
            return np.full(shape, index.start)
        shape[index.axis] = length = self.shape[index.axis]
        return np.arange(index.start, index.start + index.step * length, index.step).reshape(shape)

    def flat(self, shape: Shape) -> Array:
        """A table of positions, in C order, in an array of this shape."""
        total = np.zeros((1,) * len(self.shape), dtype=np.intp)
        for axis, length in enumerate(shape):
            total = total * length + self.table(axis)
        return total

    def take(self, array: Array) -> Array:
        """The array's entries as a table, without a copy if possible. Its unit axes broadcast."""
        if self.size == 0:
            return np.zeros(self.shape, dtype=array.dtype)
        at = self.broadcast(array.shape)
        lines = [index for index in at.indices if isinstance(index, Line)]
        if len(lines) < array.ndim:
            return np.asarray(array[tuple(at.table(axis) for axis in range(array.ndim))])
        shape, strides = [1] * len(self.shape), [0] * len(self.shape)
        for line, stride in zip(lines, array.strides, strict=True):
            if line.step:
                shape[line.axis] = self.shape[line.axis]
                strides[line.axis] += line.step * stride
        corner = array[(*(slice(line.start, None) for line in lines), ...)]
        return as_strided(corner, shape, strides)

    def put(self, array: Array, values: Array) -> None:
        """Writes a table into a contiguous array. Where points meet, the last one holds."""
        if self.regular:
            self.take(array)[...] = values
        else:
            array.ravel()[np.broadcast_to(self.flat(array.shape), self.shape)] = values

    def shifted(self, axis: int, offset: int) -> "Map":
        """Into the part of the array that begins at `offset` along an axis."""
        index = self.indices[axis]
        if isinstance(index, Line):
            index = index._replace(start=index.start - offset)
        elif offset:
            index = index - offset
        return Map(self.shape, replaced(self.indices, axis, index))

    def within(self, region: Region) -> "Map":
        """Into a region that holds every entry which this map refers to."""
        result = self
        for axis, chosen in enumerate(region):
            if isinstance(chosen, range):
                result = result.shifted(axis, chosen.start)
            else:
                table = places(self.table(axis), chosen)
                result = Map(self.shape, replaced(result.indices, axis, table))
        return result

    def moving(self, axis: int) -> list[int]:
        """The box's axes along which the index on one of the array's axes changes."""
        index = self.indices[axis]
        if isinstance(index, Line):
            return [index.axis] if index.step and self.shape[index.axis] > 1 else []
        return [other for other, length in enumerate(index.shape) if length > 1]

    def run(self, axis: int) -> range:
        """From the least to the largest index along one of the array's axes."""
        index = self.indices[axis]
        if not isinstance(index, Line):
            return range(int(index.min()), int(index.max()) + 1)
        last = index.start + (index.step and index.step * (self.shape[index.axis] - 1))
        return range(min(index.start, last), max(index.start, last) + 1)

    def region(self, dimensions: int) -> Region:
        """The inverse of `over`, for an array with so many axes."""
        if not self.size:
            return (range(0),) * dimensions
        return tuple(
            self.run(axis) if isinstance(index, Line) else index.ravel()
            for axis, index in enumerate(self.indices)
        )

    def leading(self) -> Index:
        """The array's first index along the box's first axis, at the far end of the other axes."""
        ends = (Line(length - 1) for length in self.shape[1:])
        return Map(self.shape[:1], (Line(0, 1, 0), *ends))._compose(self.indices[0])


def select(index: Index, length: int, wanted: range) -> Selection:
    """The positions, out of `length`, at which a one-dimensional index lies in `wanted`."""
    if not isinstance(index, Line):
        inside = (index >= wanted.start) & (index < wanted.stop)
        return np.flatnonzero(np.broadcast_to(inside, (length,)))
    if index.step == 0 or not wanted:
        return range(length if index.start in wanted else 0)
    near, far = (wanted[0], wanted[-1]) if index.step > 0 else (wanted[-1], wanted[0])
    first = min(max(-((index.start - near) // index.step), 0), length)
    return range(first, max(first, min((far - index.start) // index.step + 1, length)))


def whole(shape: Shape) -> Region:
    return tuple(map(range, shape))


def replaced(items: tuple[Any, ...], place: int, item: Any) -> tuple[Any, ...]:
    return (*items[:place], item, *items[place + 1 :])


def places(table: Array, selection: Selection) -> Array:
    """Each position's place in a selection, or OUTSIDE."""
    if isinstance(selection, range):
        inside = (table >= selection.start) & (table < selection.stop)
        return np.where(inside, table - selection.start, OUTSIDE)
    inverse = np.full(int(selection.max(initial=0)) + 2, OUTSIDE)
    inverse[selection] = np.arange(len(selection))
    return np.asarray(inverse.take(table, mode="clip"))


def restrict(at: Map, region: Sequence[Selection | None]) -> Map:
    """The points of a box that `at` sends into a region, where None stands for a whole axis.

    They stay a box if they can. Points that a table picks come in the region's order.
    """
    inner = Map.identity(at.shape)
    for axis, wanted in reversed(list(enumerate(region))):
        if wanted is not None and inner.size:
            inner = inner.on(_inside(Map(at.shape, (at.indices[axis],)).on(inner), wanted))
    return inner


def _inside(at: Map, wanted: Selection) -> Map:
    """`restrict` for an array with one axis."""
    (index,), moving = at.indices, at.moving(0)
    if isinstance(index, Line) and isinstance(wanted, range) and moving:
        return Map.along(index.axis, select(index, at.shape[index.axis], wanted), at.shape)
    found = places(at.table(0), wanted)
    if found.min() != OUTSIDE and (isinstance(wanted, range) or len(moving) != 1):
        return Map.identity(at.shape)
    if len(moving) != 1:
        inside = np.broadcast_to(found != OUTSIDE, at.shape) if moving else ()
        return Map.listing(np.flatnonzero(inside), at.shape)
    chosen = np.flatnonzero(found != OUTSIDE)
    return Map.along(moving[0], chosen[np.argsort(found.ravel()[chosen], kind="stable")], at.shape)

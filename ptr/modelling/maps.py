"""Index maps: which entry of an array each point of a box refers to.

Slices stay in closed form, so that a map costs no memory however large its box is.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ptr.runtime.vectors import Array

Shape = tuple[int, ...]
Selection = range | Array  # ascending positions along the first axis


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
    def selecting(selection: Selection, shape: Shape) -> "Map":
        rest = Map.identity(shape).indices[1:]
        box = (len(selection), *shape[1:])
        if isinstance(selection, range):
            return Map(box, (Line(selection.start, 1, 0), *rest))
        return Map(box, (selection.reshape((-1,) + (1,) * len(rest)), *rest))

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
    def key(self) -> Hashable:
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

    def shifted(self, offset: int) -> "Map":
        """Into the part of the array that begins at `offset` along its first axis."""
        first = self.indices[0]
        if isinstance(first, Line):
            return Map(self.shape, (first._replace(start=first.start - offset), *self.indices[1:]))
        return Map(self.shape, (first - offset, *self.indices[1:]))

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


def restrict(at: Map, wanted: range) -> Map:
    """The points of a box that `at` sends into a range of the array's first axis."""
    first = at.indices[0]
    if not isinstance(first, Line):
        inside = (first >= wanted.start) & (first < wanted.stop)
        return Map.listing(np.flatnonzero(np.broadcast_to(inside, at.shape)), at.shape)
    whole = Map.identity(at.shape)
    if first.step == 0:
        return whole if first.start in wanted else Map.listing(np.arange(0), at.shape)
    kept = select(first, at.shape[first.axis], wanted)
    assert isinstance(kept, range)
    shape, indices = list(at.shape), list(whole.indices)
    shape[first.axis], indices[first.axis] = len(kept), Line(kept.start, 1, first.axis)
    return Map(tuple(shape), tuple(indices))

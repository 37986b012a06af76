"""The order of the variables in files, and which of them form arrays."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.modelling.compiled import CompiledModel
from ptr.runtime import storage
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array


@dataclass(frozen=True)
class Field:
    """An array whose element (i, j, ...) is entry offset + i strides[0] + j strides[1] + ..."""

    name: str
    shape: tuple[int, ...]
    offset: int
    strides: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def entries(self, position: Sequence[Array]) -> Array:
        steps = (index * stride for index, stride in zip(position, self.strides, strict=True))
        return np.asarray(sum(steps, self.offset))

    def within(self, first: int, last: int) -> tuple[Array, list[Array]]:
        """This field's entries from `first` to `last`, and their positions in it."""
        step = min(self.strides)
        low, high = (max(0, -((self.offset - end) // step)) for end in (first, last))
        distance = step * np.arange(low, min(high, self.size), dtype=np.int64)
        axes = zip(self.strides, self.shape, strict=True)
        return self.offset + distance, [distance // stride % length for stride, length in axes]


def grid_fields(fields: list[Field]) -> list[Field]:
    """The largest array of two or three axes, then those that fit centred on the same grid."""
    arrays = [field for field in fields if len(field.shape) in (2, 3) and field.size]
    arrays.sort(key=lambda field: -field.size)
    return [field for field in arrays if _fits(field.shape, arrays[0].shape)]


def _fits(shape: tuple[int, ...], grid: tuple[int, ...]) -> bool:
    margins = {whole - own for own, whole in zip(shape, grid, strict=False)}
    return len(shape) == len(grid) and all(margin >= 0 and margin % 2 == 0 for margin in margins)


class Layout:
    """A model's variables as declared, a DMDA's in natural order, and any others as they are.

    Attributes:
        shape: The shape of all variables as one NumPy array, if they form one.
    """

    def __init__(self, problem: Any) -> None:
        self._problem, self._is_model = problem, isinstance(problem, CompiledModel)
        self.shape: tuple[int, ...] = (problem.start.getSize(),)
        self.fields = [Field("x", self.shape, 0, (1,))]
        with Owner() as owner:
            if self._is_model:
                self.fields = [_block_field(block) for block in problem.blocks]
                self.shape = self.fields[0].shape if len(self.fields) == 1 else ()
            elif (grid := storage.grid_of(problem.start, owner)) is not None:
                self.fields = [_grid_field(grid, number) for number in range(grid.getDof())]
                self.shape = (*grid.getSizes()[::-1], *[grid.getDof()] * (grid.getDof() > 1))

    @property
    def size(self) -> int:
        """The length of a file, which includes a model's fixed variables."""
        return sum(field.size for field in self.fields)

    @contextmanager
    def in_file_order(self, x: PETSc.Vec, *, store: bool = False) -> Iterator[PETSc.Vec]:
        """`store` copies changes back to `x`. Collective."""
        with Owner() as owner:
            if self._is_model:
                natural = owner.keep(self._problem.natural(x))
                yield natural
                if store:
                    self._problem.from_natural(natural, x)
                return
            own = owner.new_vector(self._problem.start)  # `x` may not know the problem's DMDA
            x.copy(own)
            with storage.in_file_order(own, store=store) as ordered:
                yield ordered
            if store:
                own.copy(x)


def _block_field(block: Any) -> Field:
    shape = tuple(block.shape) or (1,)
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return Field(block.name, shape, block.offset, strides)


def _grid_field(grid: PETSc.DMDA, number: int) -> Field:
    shape, components = tuple(grid.getSizes()), grid.getDof()
    strides = tuple(components * math.prod(shape[:axis]) for axis in range(len(shape)))
    name = grid.getFieldName(number) or (f"x{number}" if components > 1 else "x")
    return Field(name, shape, number, strides)

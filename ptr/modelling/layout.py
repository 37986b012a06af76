"""The numbering of the free variables, and which rank owns them.

A slab is one position along a variable's first axis. Every slab belongs to a stage, variables
are numbered stage by stage, and a rank owns a range of stages. So the order never depends on the
number of ranks, and each rank numbers its own share without looking at any other.
"""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.access import Listed, access
from ptr.modelling.declarations import Declaration, check_limits, entry_name
from ptr.modelling.expressions import Variable
from ptr.modelling.maps import Shape
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, maxima

FIXED = -1  # the number of an entry that is no unknown
_STENCIL_ENDS = 4  # slabs; a stencil five wide loses two at each end


class Staging(NamedTuple):
    """Spreads `length` slabs, from `first` on, evenly over `stages` stages."""

    first: int
    length: int
    stages: int

    def stage(self, slab: Array) -> Array:
        stage = slab - self.first
        return stage if self.length == self.stages else stage * self.stages // self.length

    def cuts(self, stage_cuts: Array, slabs: int) -> Array:
        """The first slab of each rank, and the end."""
        inner = self.first - (-stage_cuts * self.length // self.stages)
        return np.concatenate([[0], np.clip(inner, 0, slabs), [slabs]])


@dataclass(eq=False)
class Part:
    """This rank's slabs of one variable.

    Attributes:
        box: The smallest box that holds all the variable's free entries, on any rank.
        numbers: The local number of each entry, or FIXED.
        fixed: The values of the fixed entries, in C order.
    """

    variable: Variable
    box: tuple[range, ...]
    staging: Staging
    cuts: Array
    slabs: range
    numbers: Array
    fixed: Array

    @property
    def extent(self) -> Shape:
        return tuple(map(len, self.box))

    @property
    def width(self) -> int:
        return prod(self.variable.grid[1:])

    @property
    def inside(self) -> tuple[slice, ...]:
        """The box, as a subscript of `numbers`."""
        ends = (self.box[0].start, self.box[0].stop)
        first, last = (min(max(end - self.slabs.start, 0), len(self.slabs)) for end in ends)
        return slice(first, last), *(slice(run.start, run.stop) for run in self.box[1:])

    def name(self, flat: int) -> str:
        variable = self.variable
        return entry_name(variable.name, variable.shape, self.slabs.start * self.width + flat)

    def store(self, values: Array, local: Array) -> None:
        """Copies the free entries of an array over these slabs to their places in a vector."""
        numbers, values = self.numbers[self.inside], values[self.inside]
        if numbers.min(initial=0) == FIXED:
            numbers, values = numbers[numbers != FIXED], values[numbers != FIXED]
        access(numbers).write(local, values)

    def values(self, local: Array, fixed: Array | float) -> Array:
        free = self.numbers != FIXED
        result = np.empty(free.shape)
        result[free], result[~free] = local[self.numbers[free]], fixed
        return result


class Layout:
    def __init__(self, comm: MPI.Intracomm, declarations: list[Declaration]) -> None:
        """Collective."""
        self.comm = comm
        boxes = _free_boxes(comm, declarations)
        self.stages = max([1, *(len(box[0]) for box in boxes)])
        self.stage_cuts = -(-self.stages * np.arange(1, comm.size) // comm.size)
        self.parts = {
            declared.variable: self._part(declared, box)
            for declared, box in zip(declarations, boxes, strict=True)
        }
        self.size = self._number()
        self.ranges = ownership(comm, self.size)

    def staging(self, run: range) -> Staging:
        """Lengths that differ only by a stencil's ends go stage for stage."""
        alike = not run or abs(len(run) - self.stages) <= _STENCIL_ENDS
        return Staging(run.start, self.stages if alike else len(run), self.stages)

    def _part(self, declared: Declaration, box: tuple[range, ...]) -> Part:
        staging = self.staging(box[0])
        cuts = staging.cuts(self.stage_cuts, declared.variable.grid[0])
        slabs = range(*cuts[self.comm.rank : self.comm.rank + 2])
        lower = declared.lower.values(slabs)
        fixed = lower == declared.upper.values(slabs)
        numbers = np.negative(fixed, dtype=PETSc.IntType)
        return Part(declared.variable, box, staging, cuts, slabs, numbers, lower[fixed])

    def _number(self) -> int:
        """Variables on the same grid alternate point by point, and others slab by slab."""
        grids: dict[object, list[Part]] = {}
        for part in self.parts.values():
            if part.numbers[part.inside].size:
                grids.setdefault(part.extent, []).append(part)
        places, blocks = [], []
        for parts in grids.values():
            place, widths = _places([part.numbers[part.inside] for part in parts])
            run = parts[0].slabs[parts[0].inside[0]]
            places.append(place)
            blocks.append((parts[0].staging.stage(np.arange(run.start, run.stop)), widths))
        firsts, total = interleave(blocks)
        for parts, place, first in zip(grids.values(), places, firsts, strict=True):
            for k, part in enumerate(parts):
                numbers = part.numbers[part.inside]
                column = first.reshape((-1,) + (1,) * (numbers.ndim - 1))
                numbers |= column + place[..., k]  # FIXED has every bit set, so it stays
        return total


def _places(marks: list[Array]) -> tuple[Array, Array]:
    """Each free entry's place in its slab, with the variables last, and each slab's count."""
    shape = (*marks[0].shape[1:], len(marks))
    if not any(mark.any() for mark in marks):
        place = np.arange(prod(shape), dtype=PETSc.IntType).reshape(1, *shape)
        return place, np.full(1, place.size, dtype=PETSc.IntType)
    free = np.stack([mark != FIXED for mark in marks], axis=-1).reshape(-1, prod(shape))
    counts = np.cumsum(free, axis=1, dtype=PETSc.IntType)
    return (counts - 1).reshape(-1, *shape), counts[:, -1]


def interleave(blocks: list[tuple[Array, Array]]) -> tuple[list[Array], int]:
    """The first number of each slab in order of stage, then of block, and the count of numbers.

    A block is the stage of each of its slabs, and how many numbers each takes.
    """
    low = min((int(stages.min()) for stages, _ in blocks if len(stages)), default=0)
    high = max((int(stages.max()) for stages, _ in blocks if len(stages)), default=0)
    routes = [access(stages - low) for stages, _ in blocks]
    cursor = np.zeros(high - low + 2, dtype=PETSc.IntType)
    for route, (_, widths) in zip(routes, blocks, strict=True):
        route.add(cursor[1:], widths, route.shape)
    np.cumsum(cursor, out=cursor)
    firsts = []
    for route, (stages, widths) in zip(routes, blocks, strict=True):
        first = route.read(cursor).copy()
        if isinstance(route, Listed):  # slabs may share a stage
            order = np.argsort(stages, kind="stable")
            sizes = np.broadcast_to(widths, stages.shape)[order]
            before = np.cumsum(sizes) - sizes
            first[order] += before - before[np.searchsorted(stages[order], stages[order])]
        route.add(cursor, widths, route.shape)
        firsts.append(first)
    return firsts, int(cursor[-1])


def ownership(comm: MPI.Intracomm, size: int) -> Array:
    """Each rank's first global number, and the total. Collective."""
    return np.cumsum([0, *comm.allgather(size)])


def owners(cuts: Array, positions: Array) -> Array:
    return np.searchsorted(cuts, positions, side="right") - 1


def _free_boxes(comm: MPI.Intracomm, declarations: list[Declaration]) -> list[tuple[range, ...]]:
    """Checks the bounds too. Ownership depends on the boxes, so this splits the slabs evenly."""
    with together(comm):
        ends = [end for declared in declarations for end in _free_ends(comm, declared)]
    pairs = iter(maxima(comm, ends).astype(int).reshape(-1, 2).tolist())
    return [
        tuple(range(-low, high) if high else range(0) for _, (low, high) in zip(grid, pairs))  # noqa: B905
        for grid in (declared.variable.grid for declared in declarations)
    ]


def _free_ends(comm: MPI.Intracomm, declared: Declaration) -> list[int]:
    """For each axis, minus the first free position and one past the last."""
    variable, grid = declared.variable, declared.variable.grid
    if not (declared.lower or declared.upper):
        return [end for length in grid for end in (0, length)]
    slabs = range(grid[0] * comm.rank // comm.size, grid[0] * (comm.rank + 1) // comm.size)
    lower, upper = declared.lower.values(slabs), declared.upper.values(slabs)
    start = slabs.start * prod(grid[1:])
    check_limits(lower, upper, lambda k: entry_name(variable.name, variable.shape, start + k))
    free, ends = lower != upper, []
    for axis, length in enumerate(grid):
        used = free.any(tuple(other for other in range(len(grid)) if other != axis))
        shift = 0 if axis else slabs.start
        if used.any():
            ends += [-shift - int(used.argmax()), shift + len(used) - int(used[::-1].argmax())]
        else:
            ends += [-length, 0]
    return ends

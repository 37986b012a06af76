"""The numbering of the free variables. Each rank numbers its own without looking at any other."""

from dataclasses import dataclass
from math import prod

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.access import Listed, access
from ptr.modelling.declarations import Declaration, check_limits, entry_name
from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Map, Region, Selection, Shape, replaced, whole
from ptr.modelling.splitting.partition import Box, Partition, Site
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, maxima

FIXED = -1  # the number of an entry that is no unknown
_LONGEST_MESSAGE = 2**30  # entries: before version 4, MPI counts them in 32 bits


@dataclass(eq=False)
class Numbered:
    """This rank's region of an array, and the local number of each entry in it."""

    label: str
    shape: Shape
    region: Region
    numbers: Array

    @property
    def at(self) -> Map:
        return Map.over(self.region)

    def flat(self) -> Array:
        """Each entry's position in the whole array, in C order."""
        return np.broadcast_to(self.at.flat(self.shape or (1,)), self.numbers.shape).ravel()

    def name(self, place: int) -> str:
        point = self.at.on(Map.listing(np.array([place]), self.numbers.shape))
        return entry_name(self.label, self.shape, point.flat(self.shape or (1,)).item())

    def gathered(self, comm: MPI.Intracomm, own: Array) -> Array:
        """The whole array on every rank, from an array over each one's region. Collective."""
        result = np.zeros(self.shape or (1,))
        if own.size:
            self.at.put(result, own)
        for part in np.array_split(result.ravel(), 1 + result.size // _LONGEST_MESSAGE):
            comm.Allreduce(MPI.IN_PLACE, part)
        return result


@dataclass(eq=False)
class Part(Numbered):
    """Of a variable. An entry that is no unknown has the number FIXED.

    Attributes:
        box: The smallest box that holds all the variable's free entries, on any rank.
        fixed: The values of this rank's fixed entries, in C order.
        offset: The number of entries in the variables before it.
    """

    variable: Variable
    box: Box
    fixed: Array
    offset: int

    @property
    def inside(self) -> tuple[slice, ...]:
        """The box, as a subscript of `numbers`."""
        return tuple(map(_overlap, self.region, self.box))

    def store(self, values: Array, local: Array) -> None:
        """Copies the free entries of a table over the region to their places in a vector."""
        numbers = self.numbers[self.inside]
        values = np.broadcast_to(values, self.numbers.shape)[self.inside]
        if numbers.min(initial=0) == FIXED:
            numbers, values = numbers[numbers != FIXED], values[numbers != FIXED]
        access(numbers).write(local, values)

    def values(self, local: Array, fixed: Array | float) -> Array:
        free = self.numbers != FIXED
        result = np.empty(free.shape)
        result[free], result[~free] = local[self.numbers[free]], fixed
        return result


def _overlap(own: Selection, run: range) -> slice:
    if not isinstance(own, range):
        return slice(0, len(own))
    return slice(*(min(max(end - own.start, 0), len(own)) for end in (run.start, run.stop)))


class Layout:
    """Attributes:
    size: The number of this rank's unknowns.
    ranges: Each rank's first global number, and the total.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        declarations: list[Declaration],
        boxes: dict[Variable, Box],
        partition: Partition,
    ) -> None:
        """Collective."""
        self.comm, self.partition = comm, partition
        self.parts: dict[Variable, Part] = {}
        grids: dict[object, tuple[Site, list[Part]]] = {}
        offset = 0
        for declared in declarations:
            variable, site = declared.variable, partition.site(declared.variable)
            self.parts[variable] = part = _part(declared, site.region, boxes[variable], offset)
            offset += variable.size
            if (free := part.numbers[part.inside]).size:
                key = (tuple(map(len, part.box)), free.shape, site.axes)
                grids.setdefault(key, (site, []))[1].append(part)
        self.size = _number(list(grids.values()))
        self.ranges = ownership(comm, self.size)


def _part(declared: Declaration, region: Region, box: Box, offset: int) -> Part:
    variable, lower = declared.variable, declared.lower.values(region)
    fixed = lower == declared.upper.values(region)
    numbers = np.negative(fixed, dtype=PETSc.IntType, order="C")
    return Part(variable.name, variable.shape, region, numbers, variable, box, lower[fixed], offset)


def _number(grids: list[tuple[Site, list[Part]]]) -> int:
    """Variables on the same grid alternate point by point, and others slab by slab."""
    tables = [
        [one.numbers[one.inside].transpose(site.axes) for one in some] for site, some in grids
    ]
    places, blocks = [], []
    for (site, parts), marks in zip(grids, tables, strict=True):
        place, widths = _places(marks)
        places.append(place)
        blocks.append((site.stages[parts[0].inside[site.axes[0]]], widths))
    firsts, total = interleave(blocks)
    for marks, place, first in zip(tables, places, firsts, strict=True):
        for k, numbers in enumerate(marks):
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


def free_boxes(comm: MPI.Intracomm, declarations: list[Declaration]) -> dict[Variable, Box]:
    """The smallest box around each variable's free entries. Checks the bounds too. Collective."""
    with together(comm):
        ends = [end for declared in declarations for end in _free_ends(comm, declared)]
    pairs = iter(maxima(comm, ends).astype(int).reshape(-1, 2).tolist())
    runs = (range(-low, high) if high else range(0) for low, high in pairs)
    return {one.variable: tuple(next(runs) for _ in one.variable.grid) for one in declarations}


def _free_ends(comm: MPI.Intracomm, declared: Declaration) -> list[int]:
    """For each axis, minus the first free position and one past the last.

    Ownership depends on these, so here the ranks share the longest axis evenly.
    """
    variable, grid = declared.variable, declared.variable.grid
    if not (declared.lower or declared.upper):
        return [end for length in grid for end in (0, length)]
    longest = int(np.argmax(grid))
    own = range(*(grid[longest] * (comm.rank + end) // comm.size for end in (0, 1)))
    region = replaced(whole(grid), longest, own)
    lower, upper = declared.lower.values(region), declared.upper.values(region)
    check_limits(lower, upper, Numbered(variable.name, variable.shape, region, lower).name)
    free, ends = lower != upper, []
    for axis, length in enumerate(grid):
        used = free.any(tuple(other for other in range(len(grid)) if other != axis))
        shift = region[axis].start
        if used.any():
            ends += [-shift - int(used.argmax()), shift + len(used) - int(used[::-1].argmax())]
        else:
            ends += [-length, 0]
    return ends

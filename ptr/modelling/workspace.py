"""A flat array of every value that this rank's terms read: free, fixed and other ranks' alike.

Each variable has a window: its own region and a rim around that, so that a slice of it is a strided
view. Entries outside the window, which index arrays may refer to, are listed after it.
"""

from math import prod

import numpy as np
from petsc4py import PETSc

from ptr.modelling.access import Access, Listed, Strided, access, chunks
from ptr.modelling.exchange import Exchange
from ptr.modelling.maps import OUTSIDE, Line, Map, Region, places
from ptr.modelling.splitting.layout import FIXED, Layout, Part, owners
from ptr.modelling.translation import Leaf
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array


class _Window:
    """`accesses` holds one for each of the maps, by their `id`, until it is cleared."""

    def __init__(self, part: Part, maps: list[Map], offset: int) -> None:
        self.part, self.offset, self._region = part, offset, part.region
        for at in maps:
            self._region = _widened(self._region, at)
        self._shape = tuple(map(len, self._region))
        listed = {id(at): at for at in maps if not self._covers(at)}
        tables = {key: self._places(at) for key, at in listed.items()}
        self._extras = np.unique(
            np.concatenate([np.arange(0), *(far for _, far in tables.values())])
        )
        self.size = prod(self._shape) + len(self._extras)
        self.accesses = {key: access(self._completed(*found)) for key, found in tables.items()}
        self.accesses |= {
            id(at): self._strided(at.within(self._region)) for at in maps if id(at) not in listed
        }
        corner = (
            own.start - run.start if isinstance(own, range) and isinstance(run, range) else 0
            for own, run in zip(part.region, self._region, strict=True)
        )
        self._corner = tuple(corner)

    def _covers(self, at: Map) -> bool:
        return at.regular and all(
            isinstance(own, range) and at.run(axis)[0] in own and at.run(axis)[-1] in own
            for axis, own in enumerate(self._region)
        )

    def _places(self, at: Map) -> tuple[Array, Array]:
        """A table of places in the window or OUTSIDE, and the flat positions of those outside."""
        table, outside = np.zeros((1,) * len(at.shape), dtype=np.intp), np.False_
        for axis, own in enumerate(self._region):
            found = places(at.table(axis), own)
            table, outside = table * len(own) + found, outside | (found == OUTSIDE)
        far = at.flat(self.part.variable.grid)[outside] if outside.any() else np.arange(0)
        return np.where(outside, OUTSIDE, table), far

    def _completed(self, table: Array, far: Array) -> Array:
        table[table == OUTSIDE] = prod(self._shape) + np.searchsorted(self._extras, far)
        return table + self.offset

    def positions(self, flat: Array) -> Array:
        """In the workspace, of entries that the window holds."""
        return self._completed(*self._places(Map.listing(flat, self.part.variable.grid)))

    def _strided(self, at: Map) -> Strided:
        offset, shape, steps = self.offset, [1] * len(at.shape), [0] * len(at.shape)
        for axis, line in enumerate(at.indices):
            assert isinstance(line, Line)
            offset += line.start * prod(self._shape[axis + 1 :])
            if line.step:
                shape[line.axis] = at.shape[line.axis]
                steps[line.axis] += line.step * prod(self._shape[axis + 1 :])
        return Strided(offset, tuple(shape), tuple(steps))

    def part_of(self, subscript: tuple[slice, ...]) -> Strided:
        """Some of this rank's own entries, as a subscript of its region."""
        runs = zip(self._corner, subscript, strict=True)
        return self._strided(Map.over(tuple(range(k + s.start, k + s.stop) for k, s in runs)))

    def owned(self, array: Array) -> Array:
        if not self.part.numbers.size:
            return array[:0].reshape(self.part.numbers.shape)
        box = array[self.offset : self.offset + prod(self._shape)].reshape(self._shape)
        runs = zip(self._corner, self.part.numbers.shape, strict=True)
        return box[tuple(slice(first, first + length) for first, length in runs)]

    def ghosts(self, used: Array) -> tuple[Array, Array]:
        """The other ranks' entries that are read: their places here, and their flat positions."""
        for route in self.accesses.values():
            route.write(used, True)
        self.owned(used)[...] = False
        found, volume = (
            np.flatnonzero(used[self.offset : self.offset + self.size]),
            prod(self._shape),
        )
        rim = Map.over(self._region).on(Map.listing(found[found < volume], self._shape))
        flat = np.broadcast_to(rim.flat(self.part.variable.grid), rim.shape)
        return found + self.offset, np.r_[flat, self._extras]


def _widened(region: Region, at: Map) -> Region:
    """With the box that a map of slices reads, if that touches the region and adds little more."""
    own = [run for run in region if isinstance(run, range)]
    if not at.regular or len(own) < len(region):
        return region
    read = [at.run(axis) for axis in range(len(region))]
    if not all(own):
        return tuple(read)
    pairs = list(zip(own, read, strict=True))
    hull = tuple(range(min(a.start, b.start), max(a.stop, b.stop)) for a, b in pairs)
    touching = all(b.start <= a.stop and a.start <= b.stop for a, b in pairs)
    compact = prod(map(len, hull)) <= 2 * (prod(map(len, own)) + prod(map(len, read)))
    return hull if touching and compact else region


class Workspace(Owner):
    """The windows of all variables, one after another.

    Attributes:
        values: What `load` fills.
        numbers: Each value's local number, FIXED, or the local size plus its place in `foreign`.
        foreign: The global numbers of other ranks' variables.
    """

    def __init__(self, layout: Layout, leaves: list[Leaf]) -> None:
        """Collective."""
        maps: dict[object, list[Map]] = {variable: [] for variable in layout.parts}
        for variable, at in leaves:
            maps[variable].append(at)
        self.layout, self.windows, size = layout, {}, 0
        for variable, part in layout.parts.items():
            self.windows[variable] = window = _Window(part, maps[variable], size)
            size += window.size
        self.values, self.numbers = np.zeros(size), np.full(size, FIXED, dtype=PETSc.IntType)
        for window in self.windows.values():
            window.owned(self.numbers)[...] = window.part.numbers
            if len(window.part.fixed):
                window.owned(self.values)[window.part.numbers == FIXED] = window.part.fixed
        # In the vector's order, so that it passes through the cache once.
        copies = [copy for window in self.windows.values() for copy in _copies(window)]
        self._copies = [copy[1:] for copy in sorted(copies, key=lambda copy: copy[0])]
        self._connect()

    def _connect(self) -> None:
        layout, windows = self.layout, list(self.windows.values())
        used, ghosts, names, ranks = np.zeros(len(self.values), dtype=bool), [], [], []
        for window in windows:
            (here, flat), variable = window.ghosts(used), window.part.variable
            ghosts.append(here)
            names.append(window.part.offset + flat)
            ranks.append(layout.partition.owners(variable, np.unravel_index(flat, variable.grid)))
        self._ghosts = np.concatenate(ghosts)
        self._exchange = self.keep(Exchange(layout.comm, np.concatenate(ranks)))
        asked = self._exchange.send(np.concatenate(names))
        which = owners(np.array([window.part.offset for window in windows]), asked)
        self._shared = np.empty(len(asked), dtype=np.intp)
        for k in np.unique(which):
            self._shared[which == k] = windows[k].positions(
                asked[which == k] - windows[k].part.offset
            )
        numbers = self.numbers[self._shared]
        numbers[numbers != FIXED] += layout.ranges[layout.comm.rank]
        self.foreign = self._exchange.reply(numbers)
        after = layout.size + np.arange(len(self.foreign))
        self.numbers[self._ghosts] = np.where(self.foreign == FIXED, FIXED, after)

    def load(self, x: PETSc.Vec) -> None:
        """Collective."""
        local = x.array_r
        for here, there in self._copies:
            here.write(self.values, there.read(local))
        self.values[self._ghosts] = self._exchange.reply(self.values[self._shared])

    def collect(self, sums: Array) -> None:
        """Collective. Adds the ghost entries of an array like `values` to their owners' entries."""
        np.add.at(sums, self._shared, self._exchange.send(sums[self._ghosts]))

    def unload(self, sums: Array, out: PETSc.Vec) -> None:
        local = out.array_w
        for here, there in self._copies:
            there.write(local, here.read(sums))


def _copies(window: _Window) -> list[tuple[int, Access, Access]]:
    """Chunks of free entries: the first number, their places in the workspace and in a vector."""
    part, copies = window.part, []
    numbers = part.numbers[part.inside]
    if numbers.size:
        box = window.part_of(part.inside)
        for chunk in chunks(numbers.shape):
            here: Access = box.cut(chunk)
            table = numbers[chunk]
            if table.min() == FIXED:
                here, table = Listed(here.positions()[table != FIXED]), table[table != FIXED]
            if table.size:
                copies.append((table.item(0), here, access(table)))
    return copies

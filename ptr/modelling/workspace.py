"""A flat array of every value that this rank's terms read: free, fixed and other ranks' alike.

Each variable has a window of whole slabs in its own shape, so that a slice of it is a strided
view. Entries outside the window, which index arrays may refer to, are listed after it.
"""

from math import prod

import numpy as np
from petsc4py import PETSc

from ptr.modelling.access import Access, Listed, Strided, access, chunks
from ptr.modelling.exchange import Exchange
from ptr.modelling.layout import FIXED, Layout, Part, owners
from ptr.modelling.maps import Line, Map
from ptr.modelling.terms import Leaf
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array


class _Window:
    def __init__(self, part: Part, maps: list[Map], offset: int) -> None:
        self.part, self.offset, self.slabs = part, offset, part.slabs
        for run in map(_slabs_read, maps):
            if run and not self.slabs:
                self.slabs = run
            elif run and run.start <= self.slabs.stop and self.slabs.start <= run.stop:
                self.slabs = range(min(run.start, self.slabs.start), max(run.stop, self.slabs.stop))
        self.begin, self.end = self.slabs.start * part.width, self.slabs.stop * part.width
        tables = [at.flat(part.variable.grid) for at in maps if not self._covers(at)]
        outside = [table[(table < self.begin) | (table >= self.end)] for table in tables]
        self.extras = np.unique(np.concatenate([np.arange(0), *outside]))
        self.size = self.end - self.begin + len(self.extras)

    def _covers(self, at: Map) -> bool:
        run = _slabs_read(at)
        return bool(run) and run[0] in self.slabs and run[-1] in self.slabs

    def positions(self, flat: Array) -> Array:
        extra = self.end + np.searchsorted(self.extras, flat)
        inside = (flat >= self.begin) & (flat < self.end)
        return np.where(inside, flat, extra) + (self.offset - self.begin)

    def access(self, at: Map) -> Access:
        grid = self.part.variable.grid
        if not self._covers(at):
            return Listed(self.positions(at.flat(grid)))
        offset, shape, steps = self.offset - self.begin, [1] * len(at.shape), [0] * len(at.shape)
        for axis, line in enumerate(at.indices):
            assert isinstance(line, Line)
            offset += line.start * prod(grid[axis + 1 :])
            if line.step:
                shape[line.axis] = at.shape[line.axis]
                steps[line.axis] += line.step * prod(grid[axis + 1 :])
        return Strided(offset, tuple(shape), tuple(steps))

    def owned(self, array: Array) -> Array:
        numbers = self.part.numbers
        start = self.offset + self.part.slabs.start * self.part.width - self.begin
        return array[start : start + numbers.size].reshape(numbers.shape)

    def ghosts(self) -> Array:
        own, width = self.part.slabs or self.slabs[:0], self.part.width
        before, after = (
            np.arange(self.begin, own.start * width),
            np.arange(own.stop * width, self.end),
        )
        return np.concatenate([before, after, self.extras])


def _slabs_read(at: Map) -> range:
    """Empty unless the map is made of slices."""
    first = at.indices[0]
    if not (at.regular and isinstance(first, Line)):
        return range(0)
    last = first.start + first.step * (at.shape[first.axis] - 1)
    return range(min(first.start, last), max(first.start, last) + 1)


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
        self.values, self.numbers = np.zeros(size), np.empty(size, dtype=PETSc.IntType)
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
        wanted = [(window, window.ghosts()) for window in windows]
        self._ghosts = np.concatenate([window.positions(flat) for window, flat in wanted])
        ranks = [owners(window.part.cuts, flat // window.part.width) for window, flat in wanted]
        self._exchange = self.keep(Exchange(layout.comm, np.concatenate(ranks)))
        asked = self._exchange.send(
            np.concatenate([window.part.variable.offset + flat for window, flat in wanted])
        )
        offsets = np.array([window.part.variable.offset for window in windows])
        shifts = np.array([window.offset - window.begin for window in windows]) - offsets
        self._shared = asked + shifts[owners(offsets, asked)]
        numbers = self.numbers[self._shared]
        numbers[numbers != FIXED] += layout.ranges[layout.comm.rank]
        self.foreign = self._exchange.reply(numbers)
        places = layout.size + np.arange(len(self.foreign))
        self.numbers[self._ghosts] = np.where(self.foreign == FIXED, FIXED, places)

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
        starts = [part.slabs[part.inside[0]].start, *(run.start for run in part.box[1:])]
        lines = tuple(Line(start, 1, axis) for axis, start in enumerate(starts))
        box = window.access(Map(numbers.shape, lines))
        for chunk in chunks(numbers.shape):
            here, table = box.cut(chunk), numbers[chunk]
            if table.min() == FIXED:
                here, table = Listed(here.positions()[table != FIXED]), table[table != FIXED]
            if table.size:
                copies.append((table.item(0), here, access(table)))
    return copies

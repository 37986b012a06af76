"""Splitting along the first axis. Its order is the one that users and files see.

Every position along a variable's first axis belongs to a stage, and a rank owns a range of stages.
So the order never depends on the number of ranks.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ptr.modelling.declarations import Constraint
from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Index, Line, Map, Region, Selection, Shape, replaced, select, whole
from ptr.modelling.splitting.partition import Box, Site
from ptr.modelling.splitting.pivots import assembled_leaves, direct_leaves
from ptr.modelling.translation import Leaf, Term
from ptr.runtime.vectors import Array

_STENCIL_ENDS = 4  # slabs; a stencil five wide loses two at each end


class _Staging(NamedTuple):
    """Spreads `length` slabs, from `first` on, evenly over `stages` stages."""

    first: int
    length: int
    stages: int

    def stage(self, slab: Array) -> Array:
        stage = slab - self.first
        return stage if self.length == self.stages else stage * self.stages // self.length


class Slabs:
    def __init__(self, comm: MPI.Intracomm, boxes: dict[Variable, Box]) -> None:
        """Each box is the smallest that holds all of its variable's free entries."""
        self._rank, self._boxes = comm.rank, boxes
        self._stages = max([1, *(len(box[0]) for box in boxes.values())])
        self._stage_cuts = -(-self._stages * np.arange(1, comm.size) // comm.size)
        # A model in loops may have thousands of variables of one shape.
        self._sites: dict[tuple[range, Shape], Site] = {}

    def _staging(self, run: range) -> _Staging:
        """Lengths that differ only by a stencil's ends go stage for stage."""
        alike = not run or abs(len(run) - self._stages) <= _STENCIL_ENDS
        return _Staging(run.start, self._stages if alike else len(run), self._stages)

    def _cuts(self, run: range, slabs: int) -> Array:
        """The first slab of each rank, and the end."""
        staging = self._staging(run)
        inner = staging.first - (-self._stage_cuts * staging.length // staging.stages)
        return np.concatenate([[0], np.clip(inner, 0, slabs), [slabs]])

    def _own(self, run: range, slabs: int) -> range:
        return range(*self._cuts(run, slabs)[self._rank : self._rank + 2].tolist())

    def site(self, variable: Variable) -> Site:
        if (key := (self._boxes[variable][0], variable.grid)) not in self._sites:
            self._sites[key] = self._new_site(*key)
        return self._sites[key]

    def _new_site(self, run: range, grid: Shape) -> Site:
        own = self._own(run, grid[0])
        stages = self._staging(run).stage(np.arange(own.start, own.stop))
        return Site(replaced(whole(grid), 0, own), tuple(range(len(grid))), stages)

    def row_site(self, constraint: Constraint) -> Site:
        shape = constraint.body.shape
        leaves = [*direct_leaves(constraint), *assembled_leaves(constraint, list(self._boxes))]
        slabs, stages = self._place(leaves, shape[0])
        return Site(replaced(whole(shape), 0, slabs), tuple(range(len(shape))), stages)

    def owners(self, variable: Variable, indices: Sequence[Array]) -> Array:
        cuts = self._cuts(self._boxes[variable][0], variable.grid[0])
        return np.searchsorted(cuts, indices[0], side="right") - 1

    def points(self, term: Term) -> Map:
        """The box is cut along the axis on which its longest variable's stage moves."""
        shape, turned = term.rows.shape, Map((1,), ())
        if shape:
            longest = max(term.leaves, key=lambda leaf: leaf.variable.grid[0], default=None)
            first = longest.at.indices[0] if longest else Line(0)
            axis = first.axis if isinstance(first, Line) else int(np.argmax(first.shape))
            turned = Map.transposing(shape, sorted(range(len(shape)), key=lambda k: k != axis))
        slabs, _ = self._place(term.on(turned).leaves, turned.shape[0])
        return turned.on(Map.along(0, slabs, turned.shape))

    def beside(self, leaf: Leaf) -> Region | None:
        shape, first = leaf.at.shape, leaf.at.indices[0]
        across = first.step and first.axis if isinstance(first, Line) else first.size > len(first)
        if across and prod(shape[1:]) > 1:
            return None
        own = self._own(self._boxes[leaf.variable][0], leaf.variable.grid[0])
        return replaced(whole(shape), 0, select(leaf.at.leading(), shape[0], own))

    def _place(self, leaves: list[Leaf], length: int) -> tuple[Selection, Array]:
        """This rank's slabs of a box, and their stages: those of its latest long variable."""
        anchors = [(one, at.leading()) for one, at in leaves if one in self._boxes]
        anchors = [(one, index) for one, index in anchors if length == 1 or _moves(index)]
        if anchors:
            variable, index = max(anchors, key=lambda anchor: self._merit(*anchor))
            run, count = self._boxes[variable][0], variable.grid[0]
        else:
            run, count, index = range(length), length, Line(0, 1, 0)
        slabs = select(index, length, self._own(run, count))
        positions = Map((length,), (index,)).on(Map.over((slabs,))).table(0)
        stages = np.clip(self._staging(run).stage(positions), -1, self._stages)
        return slabs, np.broadcast_to(stages, len(slabs))

    def merits(self, variable: Variable) -> Array:
        """A positive number for each slab. A row goes with its variable of the largest one."""
        run = self._boxes[variable][0]
        stages = self._staging(run).stage(np.arange(variable.grid[0]))
        long = 2 * len(run) > self._stages
        return stages.clip(-1, self._stages) + (2 + long * (self._stages + 3))

    def merit_stages(self, merits: Array) -> Array:
        """The stages that they stand for. Zero stands for the first."""
        return np.where(merits > 0, merits % (self._stages + 3) - 2, 0)

    def spread(self, length: int) -> Array:
        """The stages of so many slabs that follow no variable."""
        return self._staging(range(length)).stage(np.arange(length)).clip(max=self._stages)

    def stage_ranks(self, stages: Array) -> Array:
        return np.searchsorted(self._stage_cuts, stages, side="right")

    def _merit(self, variable: Variable, index: Index) -> tuple[bool, int, int]:
        run = self._boxes[variable][0]
        long = 2 * len(run) > self._stages
        if isinstance(index, Line) and index.step >= 0:
            return long, True, int(self._staging(run).stage(np.array(index.start)))
        return long, False, 0


def _moves(index: Index) -> bool:
    return bool(index.step) if isinstance(index, Line) else len(index) > 1

"""Splitting a space into boxes, where every array's entries have a position in that space.

The space is the largest variable's grid, or a mesh's nodes in their new order. Other variables and
the rows take the positions of the entries that they meet in a term.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ptr.modelling.declarations import Constraint
from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Index, Line, Map, Region, Shape, replaced, restrict
from ptr.modelling.splitting.partition import Site
from ptr.modelling.translation import Leaf, Term
from ptr.runtime.vectors import Array

_FAR = 2**60  # the outer boxes reach to here, so that every position has an owner
_UNSET = np.iinfo(np.intp).min


@dataclass(frozen=True)
class Space:
    """Its first axis gives the stages.

    Attributes:
        cuts: For each axis, the positions at which a new rank begins.
        positions: Maps from some variables into the space.
        causal: Whether a row belongs with its latest variable, and not with its middle one.
    """

    cuts: list[Array]
    positions: dict[Variable, Map]
    causal: bool = False


class Boxes:
    def __init__(
        self, comm: MPI.Intracomm, space: Space, variables: list[Variable], terms: list[Term]
    ) -> None:
        self._space, self._ranks = space, comm.size
        self._counts = [len(cuts) + 1 for cuts in space.cuts]
        self._ends = [np.r_[-_FAR, cuts, _FAR].astype(np.int64) for cuts in space.cuts]
        mine = zip(self._ends, np.unravel_index(comm.rank, self._counts), strict=True)
        self._own = [
            range(*ends[k : k + 2].tolist()) if len(ends) > 2 else None for ends, k in mine
        ]
        self._positions = dict(space.positions)
        self._propagate(sorted(terms, key=lambda term: -term.rows.size))
        for variable in variables:
            if variable not in self._positions:
                self._positions[variable] = self._spread(variable.grid)

    def _propagate(self, terms: list[Term]) -> None:
        placed = 0
        while placed < (placed := len(self._positions)):
            for term in terms:
                for variable in dict.fromkeys(leaf.variable for leaf in term.leaves):
                    if variable not in self._positions and _motion(known := self._anchor(term)):
                        own = self._typical([at for one, at in term.leaves if one is variable])
                        if _motion(found := _follow(known, own, variable.grid)):
                            self._positions[variable] = found

    def _typical(self, maps: list[Map]) -> Map:
        """Of those that move most: the middle of a stencil, or its latest point."""
        most = max(map(_motion, maps))
        starts = {
            tuple(index.start if isinstance(index, Line) else 0 for index in at.indices): at
            for at in maps
            if _motion(at) == most
        }
        return starts[sorted(starts)[-1 if self._space.causal else len(starts) // 2]]

    def _anchor(self, term: Term) -> Map:
        """A position for each point of a term's box."""
        maps = [self._positions[one].on(at) for one, at in term.leaves if one in self._positions]
        return self._typical(maps or [Map(term.rows.shape, (Line(0),) * len(self._own))])

    def _spread(self, shape: Shape) -> Map:
        """Positions for an array that meets no other: the ranks share its longest axis."""
        axis, length = int(np.argmax(shape)), max(*shape, 1)
        ranks = np.arange(length) * self._ranks // length
        coordinates = np.unravel_index(
            ranks.reshape(replaced((1,) * len(shape), axis, -1)), self._counts
        )
        firsts = [
            np.r_[cuts[:1] - 1, cuts] if len(cuts) else np.zeros(1, int)
            for cuts in self._space.cuts
        ]
        return Map(shape, tuple(first[k] for first, k in zip(firsts, coordinates, strict=True)))

    def _site(self, positions: Map) -> Site:
        dimensions = len(positions.shape)
        region = restrict(positions, self._own).region(dimensions)
        moving = [axis for k in range(len(self._own)) for axis in positions.moving(k)]
        axes = tuple(dict.fromkeys([*moving, *range(dimensions)]))
        count, stages = len(region[axes[0]]), np.arange(0)
        if count:
            stages = np.broadcast_to(positions.on(Map.over(region)).table(0).ravel(), count)
        return Site(region, axes, stages)

    def site(self, variable: Variable) -> Site:
        return self._site(self._positions[variable])

    def row_site(self, constraint: Constraint) -> Site:
        shape, found = constraint.body.shape, []
        for term in sorted(constraint.terms, key=lambda term: -term.rows.size):
            found.append(_follow(self._anchor(term), term.rows, shape))
            if _motion(found[-1]):
                return self._site(found[-1])
        few = found and constraint.body.size <= self._ranks
        return self._site(found[0] if few else self._spread(shape))

    def owners(self, variable: Variable, indices: Sequence[Array]) -> Array:
        at, ranks = self._positions[variable].on(Map(indices[0].shape, tuple(indices))), 0
        for axis, cuts in enumerate(self._space.cuts):
            ranks = ranks * (len(cuts) + 1) + np.searchsorted(cuts, at.table(axis), side="right")  # type: ignore[assignment]
        return np.broadcast_to(ranks, at.shape)

    def points(self, term: Term) -> Map:
        inner = Map.identity(term.rows.shape, () if term.rows.shape else (1,))
        return inner.on(restrict(self._anchor(term.on(inner)), self._own))

    def beside(self, leaf: Leaf) -> Region | None:
        at = self._positions[leaf.variable].on(leaf.at)
        if any(len(at.moving(axis)) > 1 for axis in range(len(self._own))):
            return None
        return restrict(at, self._own).region(len(at.shape))


def _motion(at: Map) -> int:
    """The number of the array's axes along which a map moves."""
    return sum(bool(at.moving(axis)) for axis in range(len(at.indices)))


def _follow(known: Map, at: Map, shape: Shape) -> Map:
    """Positions for an array, from those of a box's points and a map from that box into it."""
    axes = range(len(known.indices))
    return Map(shape, tuple(_coordinate(known, axis, at, shape) for axis in axes))


def _coordinate(known: Map, axis: int, at: Map, shape: Shape) -> Index:
    moving = set(known.moving(axis))
    fitting = [k for k in range(len(shape)) if moving & set(at.moving(k))]
    if not fitting:
        run = known.run(axis)
        return Line(run[len(run) // 2])
    own = max(fitting, key=lambda k: shape[k])
    source, index = known.indices[axis], at.indices[own]
    if isinstance(source, Line) and isinstance(index, Line) and source.step % index.step == 0:
        step = source.step // index.step
        return Line(source.start - step * index.start, step, own)
    table = np.full(shape[own], _UNSET)
    where, values = np.broadcast_arrays(at.table(own), known.table(axis))
    table[where] = values
    given = np.flatnonzero(table != _UNSET)  # an entry that no point reaches follows its neighbour
    table = table[given[np.maximum(np.cumsum(table != _UNSET) - 1, 0)]]
    return table.reshape(replaced((1,) * len(shape), own, -1))

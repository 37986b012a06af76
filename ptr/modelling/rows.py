"""The numbering of the constraints, and which rank evaluates each point of a term."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.declarations import Constraint, entry_name
from ptr.modelling.layout import FIXED, Layout, Part, interleave, ownership
from ptr.modelling.maps import Index, Line, Map, Selection, select
from ptr.modelling.terms import Leaf, Term, scatter_targets
from ptr.runtime.vectors import Array


@dataclass(frozen=True, eq=False)
class Share:
    """This rank's points of a term: `at` leads into its box, and `rows` numbers their rows."""

    term: Term
    at: Map
    rows: Array | None = None


@dataclass(frozen=True, eq=False)
class RowPart:
    """This rank's slabs of one constraint, and the local number of each row in them."""

    constraint: Constraint
    slabs: Selection
    numbers: Array

    @property
    def at(self) -> Map:
        return Map.selecting(self.slabs, self.constraint.body.shape)

    def name(self, flat: int) -> str:
        slab, rest = divmod(flat, width := prod(self.numbers.shape[1:]))
        constraint = self.constraint
        return entry_name(constraint.name, constraint.shape, self.slabs[slab] * width + rest)

    def share(self, term: Term) -> Share:
        first, slabs = term.rows.leading(), self.slabs
        if not isinstance(first, Line):
            slabs = np.flatnonzero(np.isin(first, slabs))
        at = Map.selecting(slabs, term.rows.shape)
        rows = term.rows.on(at)
        if isinstance(self.slabs, range):
            rows = rows.shifted(self.slabs.start)
        else:
            rows = Map(rows.shape, (np.searchsorted(self.slabs, rows.table(0)), *rows.indices[1:]))
        return Share(term, at, rows.take(self.numbers))


class Rows:
    """Rows follow the states or all variables if they can be paired, and else the stages."""

    def __init__(self, layout: Layout, constraints: list[Constraint]) -> None:
        """Collective."""
        total = sum(constraint.body.size for constraint in constraints)
        states = [part for part in layout.parts.values() if part.variable.state]
        self.states: Array | None = None
        parts = None
        if states:
            self.states = np.flatnonzero(_marks(layout, states))
            if layout.comm.allreduce(len(self.states)) == total:
                parts = _matched(layout, constraints, states)
        elif total == layout.ranges[-1]:
            parts = _matched(layout, constraints, list(layout.parts.values()))
        self.parts = {part.constraint: part for part in parts or _staged(layout, constraints)}
        self.size = sum(part.numbers.size for part in self.parts.values())
        self.ranges = ownership(layout.comm, self.size)


def objective_share(layout: Layout, term: Term) -> Share:
    """The box is cut along the axis on which its longest variable's stage moves."""
    shape = term.rows.shape
    turned = Map((1,), ())
    if shape:
        longest = max(term.leaves, key=lambda leaf: leaf.variable.grid[0], default=None)
        first = longest.at.indices[0] if longest else Line(0)
        axis = first.axis if isinstance(first, Line) else int(np.argmax(first.shape))
        order = [axis, *(other for other in range(len(shape)) if other != axis)]
        lines = tuple(Line(0, 1, order.index(other)) for other in range(len(shape)))
        turned = Map(tuple(shape[other] for other in order), lines)
    slabs, _ = _place(layout, term.on(turned).leaves, turned.shape[0])
    return Share(term, turned.on(Map.selecting(slabs, turned.shape)))


def _place(layout: Layout, leaves: list[Leaf], length: int) -> tuple[Selection, Array]:
    """This rank's slabs of a box, and their stages: those of its latest long variable."""
    anchors = [(layout.parts[variable], at.leading()) for variable, at in leaves]
    anchors = [(part, index) for part, index in anchors if length == 1 or _moves(index)]
    if anchors:
        part, index = max(anchors, key=lambda anchor: _merit(layout, *anchor))
        staging, owned = part.staging, part.slabs
    else:
        staging, index = layout.staging(range(length)), Line(0, 1, 0)
        owned = range(*staging.cuts(layout.stage_cuts, length)[layout.comm.rank :][:2])
    slabs = select(index, length, owned)
    positions = Map((length,), (index,)).on(Map.selecting(slabs, (length,))).table(0)
    stages = np.clip(staging.stage(positions), -1, layout.stages)
    return slabs, np.broadcast_to(stages, len(slabs))


def _moves(index: Index) -> bool:
    return bool(index.step) if isinstance(index, Line) else len(index) > 1


def _merit(layout: Layout, part: Part, index: Index) -> tuple[bool, int, int]:
    long = 2 * len(part.box[0]) > layout.stages
    if isinstance(index, Line) and index.step >= 0:
        return long, True, int(part.staging.stage(np.array(index.start)))
    return long, False, 0


def _direct_leaves(constraint: Constraint) -> list[Leaf]:
    """Those of the terms whose first axis is the constraint's."""
    terms = [term for term in constraint.terms if term.rows.regular]
    return [leaf for term in terms for leaf in term.leaves]


def _assembled_leaves(constraint: Constraint, parts: list[Part]) -> Iterator[Leaf]:
    """An entry of a scatter_add goes with that entry of a variable of the same length."""
    for length, at in scatter_targets(constraint.body, Map.identity(constraint.body.shape)):
        yield from (Leaf(part.variable, at) for part in parts if part.variable.grid == (length,))


def _staged(layout: Layout, constraints: list[Constraint]) -> list[RowPart]:
    selections, blocks = [], []
    for constraint in constraints:
        leaves = _direct_leaves(constraint)
        leaves += _assembled_leaves(constraint, list(layout.parts.values()))
        shape = constraint.body.shape
        slabs, stages = _place(layout, leaves, shape[0])
        selections.append(slabs)
        blocks.append((stages, np.full(1, prod(shape[1:]), dtype=PETSc.IntType)))
    parts = []
    for constraint, slabs, first in zip(
        constraints, selections, interleave(blocks)[0], strict=True
    ):
        rest = constraint.body.shape[1:]
        numbers = first[:, None] + np.arange(prod(rest), dtype=PETSc.IntType)
        parts.append(RowPart(constraint, slabs, numbers.reshape(len(slabs), *rest)))
    return parts


def _marks(layout: Layout, parts: list[Part]) -> Array:
    """Which local variables lie in these parts, and one more entry, False, for FIXED."""
    marks = np.zeros(layout.size + 1, dtype=bool)
    for part in parts:
        part.store(np.broadcast_to(True, part.numbers.shape), marks)
    return marks


def _matched(layout: Layout, constraints: list[Constraint], of: list[Part]) -> list[RowPart] | None:
    """Pairs each row with its own variable, or gives up. Boundary conditions choose first."""
    unclaimed = _marks(layout, of)
    places = np.cumsum(unclaimed, dtype=PETSc.IntType) - 1
    options = {constraint: _pivots(constraint, of) for constraint in constraints}
    found = {}
    for constraint in sorted(
        constraints, key=lambda one: (one.body.size, len({leaf.variable for leaf in options[one]}))
    ):
        claims = (_claim(layout, leaf, unclaimed) for leaf in options[constraint])
        claim = next((claim for claim in claims if claim is not None), None)
        if claim is None:
            return None
        found[constraint] = RowPart(constraint, claim[0], places.take(claim[1]))
    return [found[constraint] for constraint in constraints]


def _pivots(constraint: Constraint, parts: list[Part]) -> list[Leaf]:
    """Candidates for the diagonal. An equation's own field is the one that it uses most."""
    shape = constraint.body.shape
    uses = Counter(leaf.variable for term in constraint.terms for leaf in term.leaves)
    parts = [part for part in parts if part.variable in uses]
    allowed = {part.variable for part in parts}
    leaves = list(_assembled_leaves(constraint, parts))
    direct = [leaf for leaf in _direct_leaves(constraint) if leaf.at.shape == shape]
    leaves += sorted(direct, key=lambda leaf: not leaf.at.regular)
    for part in parts:
        if part.extent == shape:
            lines = tuple(Line(run.start, 1, axis) for axis, run in enumerate(part.box))
            leaves.append(Leaf(part.variable, Map(shape, lines)))
    leaves = [leaf for leaf in leaves if leaf.variable in allowed]
    return sorted(leaves, key=lambda leaf: -uses[leaf.variable])


def _claim(layout: Layout, leaf: Leaf, unclaimed: Array) -> tuple[Selection, Array] | None:
    """Collective. This rank's slabs and their variables, if free, distinct and unclaimed."""
    part, shape = layout.parts[leaf.variable], leaf.at.shape
    first = leaf.at.indices[0]
    across = first.step and first.axis if isinstance(first, Line) else first.size > len(first)
    if across and prod(shape[1:]) > 1:
        return None
    slabs = select(leaf.at.leading(), shape[0], part.slabs)
    at = leaf.at.on(Map.selecting(slabs, shape)).shifted(part.slabs.start)
    numbers = np.broadcast_to(at.take(part.numbers), at.shape)
    left = unclaimed.copy()
    if numbers.min(initial=0) != FIXED:
        left[numbers] = False
    good = np.count_nonzero(unclaimed) - np.count_nonzero(left) == numbers.size
    if not layout.comm.allreduce(bool(good), MPI.LAND):
        return None
    unclaimed[:] = left
    return slabs, numbers

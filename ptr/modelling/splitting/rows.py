"""The numbering of the constraints, and which rank evaluates each point of their terms."""

from dataclasses import dataclass
from math import prod

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.declarations import Constraint
from ptr.modelling.maps import Map, Region, restrict
from ptr.modelling.splitting.layout import FIXED, Layout, Numbered, Part, interleave, ownership
from ptr.modelling.splitting.pivots import pivots
from ptr.modelling.translation import Leaf, Term
from ptr.runtime.vectors import Array


@dataclass(frozen=True, eq=False)
class Share:
    """This rank's points of a term: `at` leads into its box, and `rows` numbers their rows.

    `distinct` says that points share a row only along axes on which `rows` has length 1. If the
    term has only this rank's points, `among` gives their places among all ranks', and that count.
    """

    term: Term
    at: Map
    rows: Array | None = None
    distinct: bool = False
    among: tuple[Array, int] | None = None

    def places(self) -> tuple[Array, int]:
        """A table of the points' numbers that no count of ranks changes, and how many there are."""
        return self.among or (self.at.flat(self.term.rows.shape), self.term.rows.size)


@dataclass(eq=False)
class RowPart(Numbered):
    """Of a constraint."""

    def share(self, term: Term) -> Share:
        at = restrict(term.rows, self.region)
        rows = term.rows.on(at).within(self.region).take(self.numbers) if at.size else None
        return Share(term, at, rows, term.rows.regular)


@dataclass(eq=False)
class Rows:
    """Attributes:
    ranges: Each rank's first global number, and the total.
    size: The number of this rank's.
    states: The local numbers of the variables that were declared as states.
    """

    parts: dict[Constraint, RowPart]
    ranges: Array
    size: int
    states: Array | None = None


def numbered_rows(layout: Layout, constraints: list[Constraint]) -> Rows:
    """Rows follow the states or all variables if they pair up, else the stages. Collective."""
    total = sum(constraint.body.size for constraint in constraints)
    declared = [part for part in layout.parts.values() if part.variable.state]
    states = found = None
    if declared:
        states = np.flatnonzero(_marks(layout, declared))
        if layout.comm.allreduce(len(states)) == total:
            found = _matched(layout, constraints, declared)
    elif total == layout.ranges[-1]:
        found = _matched(layout, constraints, list(layout.parts.values()))
    parts = {
        one: RowPart(one.name, one.shape, *numbered)
        for one, numbered in zip(constraints, found or _staged(layout, constraints), strict=True)
    }
    size = sum(part.numbers.size for part in parts.values())
    return Rows(parts, ownership(layout.comm, size), size, states)


def _staged(layout: Layout, constraints: list[Constraint]) -> list[tuple[Region, Array]]:
    sites = [layout.partition.row_site(constraint) for constraint in constraints]
    shapes = [[len(site.region[axis]) for axis in site.axes] for site in sites]
    blocks = [
        (site.stages, np.full(1, prod(shape[1:]), dtype=PETSc.IntType))
        for site, shape in zip(sites, shapes, strict=True)
    ]
    found = []
    for site, shape, first in zip(sites, shapes, interleave(blocks)[0], strict=True):
        numbers = first[:, None] + np.arange(prod(shape[1:]), dtype=PETSc.IntType)
        found.append((site.region, numbers.reshape(shape).transpose(np.argsort(site.axes))))
    return found


def _marks(layout: Layout, parts: list[Part]) -> Array:
    """Which local variables lie in these parts, and one more entry, False, for FIXED."""
    marks = np.zeros(layout.size + 1, dtype=bool)
    for part in parts:
        part.store(np.array(True), marks)
    return marks


def _matched(
    layout: Layout, constraints: list[Constraint], of: list[Part]
) -> list[tuple[Region, Array]] | None:
    """Pairs each row with its own variable, or gives up. Boundary conditions choose first."""
    unclaimed, boxes = _marks(layout, of), {part.variable: part.box for part in of}
    places = np.cumsum(unclaimed, dtype=PETSc.IntType) - 1
    options = {constraint: pivots(constraint, boxes) for constraint in constraints}
    found = {}
    for constraint in sorted(
        constraints, key=lambda one: (one.body.size, len({leaf.variable for leaf in options[one]}))
    ):
        claims = (_claim(layout, leaf, unclaimed) for leaf in options[constraint])
        claim = next((claim for claim in claims if claim is not None), None)
        if claim is None:
            return None
        found[constraint] = claim[0], places.take(claim[1])
    return [found[constraint] for constraint in constraints]


def _claim(layout: Layout, leaf: Leaf, unclaimed: Array) -> tuple[Region, Array] | None:
    """Collective. This rank's rows and their variables, if free, distinct and unclaimed."""
    part, region = layout.parts[leaf.variable], layout.partition.beside(leaf)
    if region is None:
        return None
    at = leaf.at.on(Map.over(region)).within(part.region)
    numbers = np.broadcast_to(at.take(part.numbers), at.shape)
    left = unclaimed.copy()
    if numbers.min(initial=0) != FIXED:
        left[numbers] = False
    good = np.count_nonzero(unclaimed) - np.count_nonzero(left) == numbers.size
    if not layout.comm.allreduce(bool(good), MPI.LAND):
        return None
    unclaimed[:] = left
    return region, numbers

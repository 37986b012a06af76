"""Finding the stages, the border and the separators from the sparsity alone.

A rank numbers its unknowns in this order: its variables, the other ranks' variables that its
entries reach, its rows, and the border rows of other ranks.
"""

import numpy as np
from petsc4py import PETSc

from ptr.runtime.matrices import Pattern
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import shared_rows, sparse_part
from ptr.runtime.sparsity import column_lengths, is_long, is_shared, row_lengths, split_pattern
from ptr.runtime.vectors import Array, comm_of, fetch, gather_maxima, maxima

_MOST_BORDER_ROWS = 32  # each costs every rank a dense column, and a product at each point
_MOST_LOCAL_BORDER = 32  # more dense unknowns than these each serve a part of the chain alone
_NARROW = 8  # with smaller fronts, the search for a better order costs more than that can save
INDEX = PETSc.IntType


class Stages:
    """The KKT matrix as a sum of one matrix for each rank, with an order in which to factor it.

    A rank's matrix has its own rows of J, but for the border's, and each entry of W on one side of
    the diagonal. The entries of a border row go to the ranks that own their variables.

    Attributes:
        n, width, size: The numbers of owned variables, of all variables and of all unknowns here.
        ghosts: The global numbers of the variables that others own.
        border_rows: The global numbers of the border rows, and `border` their unknowns here.
        is_complete: Whether no entry is left out, as those of too many shared rows would be.
        hessian, jacobian: Each entry's two unknowns. `*_kept` picks them from the matrix's values.
        long: Which unknowns are dense rows or columns.
        separators: Which unknowns are not eliminated on this rank.
        names: A global number for each unknown. Rows come after all variables.
    """

    def __init__(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        """Collective."""
        self.comm, (self.m, self.n) = comm_of(jacobian), jacobian.getLocalSize()
        self._first_row, self._first = (
            jacobian.owner_range[0],
            jacobian.getOwnershipRangeColumn()[0],
        )
        with Owner() as owner:
            work = owner.keep(jacobian.createVecRight())
            lengths, heights = row_lengths(jacobian), column_lengths(jacobian)
            self._leaves = heights == 1
            heights = heights + (0 if hessian is None else row_lengths(hessian))
            self._long_rows, work.array[:] = (is_long(self.comm, a) for a in (lengths, heights))
            self._read(hessian, jacobian, work)
            self._separate(work)
        first_row, total = self._first_row + jacobian.getSize()[1], jacobian.getSize()[1]
        owned, rows = self._first + np.arange(self.n), first_row + np.arange(self.m)
        self.names = np.concatenate([owned, self.ghosts, rows, total + self._foreign_rows])

    def _read(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat, long: PETSc.Vec) -> None:
        n, (rows, columns, far) = self.n, split_pattern(sparse_part(jacobian))
        reaching = is_shared(jacobian)
        self._long_rows |= reaching
        reaching[rows[columns >= n]] = True
        mine = self._first_row + np.flatnonzero(self._long_rows & reaching)
        everyone = np.concatenate(self.comm.allgather(mine[: _MOST_BORDER_ROWS + 1]))
        self.border_rows = everyone if len(everyone) <= _MOST_BORDER_ROWS else everyone[:0]
        self.is_complete = len(self.border_rows) > 0 or not shared_rows(jacobian)
        own = np.isin(self.border_rows, mine)
        self.jacobian_kept: Array | slice = slice(None)
        if own.any():
            self.jacobian_kept = np.flatnonzero(~np.isin(rows, mine - self._first_row))
            rows, columns = rows[self.jacobian_kept], columns[self.jacobian_kept]
        left, right, beside = self._read_hessian(hessian, long)
        used = [numbers[part[part >= n] - n] for numbers, part in ((far, columns), (beside, right))]
        self.ghosts = np.unique(np.concatenate(used))
        for part, numbers in zip((columns, right), used, strict=True):
            part[part >= n] = n + np.searchsorted(self.ghosts, numbers)
        self.width, self._foreign_rows = n + len(self.ghosts), self.border_rows[~own]
        self.size = self.width + self.m + len(self._foreign_rows)
        foreign = self.width + self.m + np.cumsum(~own) - 1
        self.border = np.where(own, self.width + self.border_rows - self._first_row, foreign)
        self.hessian, self.jacobian = (left, right), (rows + INDEX(self.width), columns)
        flags = (long.array_r, fetch(long, self.ghosts), self._long_rows, self._foreign_rows >= 0)
        self.long = np.concatenate(flags) > 0

    def _read_hessian(self, hessian: PETSc.Mat | None, long: PETSc.Vec) -> tuple[Array, ...]:
        """A dense row's entries are taken from their mirror images, which are spread evenly."""
        if hessian is None:
            self.hessian_kept = none = np.zeros(0, INDEX)
            return none, none, none
        left, right, beside = split_pattern(hessian)
        precedence = np.concatenate([self._first + np.arange(self.n), beside]).astype(np.int64)
        precedence += (np.concatenate([long.array_r, fetch(long, beside)]) > 0) * long.getSize()
        self.hessian_kept = np.flatnonzero(precedence[right] >= precedence[left])
        return left[self.hessian_kept], right[self.hessian_kept], beside

    def _separate(self, work: PETSc.Vec) -> None:
        """Every row on a shared variable is a separator too, so the others keep their full rank."""
        shared = np.zeros(self.size, dtype=bool)
        shared[: self.n] = gather_maxima(work, self.ghosts, np.ones(len(self.ghosts))) > 0
        shared[self.n : self.width] = True
        rows, columns = self.jacobian
        self.separators = shared.copy()
        self.separators[rows[(shared & ~self.long)[columns]]] = True
        self.separators[self.border] = True
        if np.count_nonzero(self.long) <= _MOST_LOCAL_BORDER:
            self.separators |= self.long

    def interface(self) -> tuple[int, int]:
        """The most separators on any rank, and the most ranks that its stages reach. Collective."""
        ghosts = self.ghosts[~self.long[self.n : self.width]]
        owners = np.unique(np.searchsorted(self.comm.allgather(self._first), ghosts, "right"))
        separators, neighbours = maxima(self.comm, [np.count_nonzero(self.separators), len(owners)])
        return int(separators), int(neighbours)

    def order(self) -> tuple[Array, float]:
        """A key by which to sort the unknowns, and the mean squared front that this order gives."""
        key = self._keys(np.arange(self.width, dtype=float))
        work = self._work(key)
        if work > _NARROW**2:
            other = self._keys(self._cuthill_mckee())
            if (less := self._work(other)) < work:
                return other, less
        return key, work

    def _keys(self, places: Array) -> Array:
        """Each row follows its last variable, so that its pivot has felt them all.

        A variable that is in one row alone, such as a slack, goes just before that row.
        """
        (rows, columns), (left, right) = self.jacobian, self.hessian
        ordinary = ~(self.long | self.separators)
        leaf = np.zeros(self.size, dtype=bool)
        leaf[: self.n] = self._leaves
        coupled = left != right
        leaf[left[coupled & ordinary[right]]] = leaf[right[coupled & ordinary[left]]] = False
        # Ending at the separators keeps them out of all fronts but the last.
        beside = columns[(self.separators & ~self.long)[rows] & (ordinary & ~leaf)[columns]]
        if len(beside) and np.mean(places[beside]) < np.mean(
            places[(ordinary & ~leaf)[: self.width]]
        ):
            places = -places
        key = np.full(self.size, -np.inf)
        key[: self.width] = np.where((ordinary & ~leaf)[: self.width], places, -np.inf)
        np.maximum.at(key, rows, key[columns] + 0.5)
        at = np.flatnonzero(leaf[columns])
        alone = at[np.isinf(key[rows[at]])]
        key[rows[alone]] = places[columns[alone]] + 0.5
        key[columns[at]] = key[rows[at]] - _BEFORE
        lone = np.flatnonzero(np.isinf(key[: self.width]) & ordinary[: self.width])
        key[lone] = places[lone]
        at = np.flatnonzero((self.long & ~self.separators)[columns])
        np.maximum.at(key, columns[at], key[rows[at]] + _BEFORE)
        key[np.isinf(key)] = np.finfo(float).max
        return key

    def _work(self, key: Array) -> float:
        """An unknown is in the front from its first neighbour's place to its own."""
        place = positions(key, self.separators)
        first = place.copy()
        for one, other in (self.jacobian, self.jacobian[::-1], self.hessian, self.hessian[::-1]):
            np.minimum.at(first, one, place[other])
        fronts = np.cumsum(np.bincount(first, minlength=self.size) - 1.0) + len(self.border)
        return float(fronts @ fronts) / max(self.size, 1)

    def _cuthill_mckee(self) -> Array:
        """Each variable's place in a search of the graph, without what would short-circuit it."""
        one, other = (
            np.concatenate(side) for side in zip(self.jacobian, self.hessian, strict=True)
        )
        kept, every = ~(self.long[one] | self.long[other]), np.arange(self.size)
        one, other = one[kept], other[kept]
        ends = (np.concatenate([one, other, every]), np.concatenate([other, one, every]))
        sizes, alone = ((self.size, self.size),) * 2, PETSc.COMM_SELF.tompi4py()
        with Owner() as owner:
            graph = owner.keep(Pattern(alone, sizes, *ends)).matrix
            order, _ = map(owner.keep, graph.getOrdering("rcm"))
            places = np.empty(self.size)
            places[order.getIndices()] = every
        return places[: self.width]


_BEFORE = 0.25  # keys of variables are whole numbers, and those of rows lie halfway between


def positions(key: Array, trailing: Array) -> Array:
    """Each unknown's place when they are sorted by key, with the trailing ones last in order."""
    place = np.empty(len(key), dtype=INDEX)
    place[np.argsort(np.where(trailing, np.inf, key), kind="stable")] = np.arange(len(key))
    return place

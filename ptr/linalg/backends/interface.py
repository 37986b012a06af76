"""The few rows of a Jacobian through which the ranks of a chain are coupled."""

import math
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ptr.runtime.matrices import Pattern, block_pattern, local_entries, stored
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, comm_of, fetch, maxima

_WIDEST = 48  # interface rows on a rank: each costs a solve, and a vector of the block's length
_MOST_REACHING = _WIDEST / 4  # rows with ghosts, each of which draws a few more into the interface
_NEIGHBOURS = 2  # ranks that may use one column: it couples each of their rows to all the others
_SEARCHED = 400  # rows read one by one for ghosts, before a copy of them all is the quicker way


class Interface(Owner):
    """Splits J into one sequential block a rank, and the entries in columns that ranks share.

    Where a rank's rows keep to its own variables, the block is J's diagonal block, at no cost.
    Otherwise it is a copy of the rank's rows.

    Attributes:
        narrow: Whether few rows use shared columns, on every rank, and few ranks use each column.
            Then the interface system grows only linearly with the ranks.
        rows: This rank's such rows.
    """

    def __init__(self, jacobian: PETSc.Mat) -> None:
        """Collective."""
        self._jacobian, self._comm = jacobian, comm_of(jacobian)
        self._copy: Pattern | None = None
        ghosts = self._ghosts()
        if ghosts is None:
            self._columns, rows = self._copy_rows()
        else:
            self._columns, self.block = ghosts, self.keep(jacobian.getDiagonalBlock())
        self.transposed = self.keep(self.block.transpose(PETSc.Mat()))
        if ghosts is not None:
            rows = self._rows_of_block()
        self.rows = np.array(sorted(rows), dtype=int)
        self.narrow = bool(maxima(self._comm, [len(rows)])[0] <= _WIDEST) and self._is_pairwise()

    def _is_pairwise(self) -> bool:
        used = np.concatenate(self._comm.allgather(np.unique(self.entries()[1])))
        return bool(np.unique(used, return_counts=True)[1].max(initial=0) <= _NEIGHBOURS)

    def _ghosts(self) -> Array | None:
        """All columns used off their own rank. In a chain, the rows at the two ends use them."""
        jacobian, ghosts = self._jacobian, set()
        first, (low, high) = jacobian.getOwnershipRange()[0], jacobian.getOwnershipRangeColumn()
        lengths = np.diff(block_pattern(jacobian)[0])
        missing, self._reaching = stored(jacobian) - int(lengths.sum()), set()
        for k in range(min(len(lengths), _SEARCHED)):
            if not missing:
                break
            row = len(lengths) - 1 - k // 2 if k % 2 else k // 2
            reached = jacobian.getRow(first + row)[0]
            if len(reached) > lengths[row]:
                self._reaching.add(row)
                ghosts.update(reached[(reached < low) | (reached >= high)].tolist())
                missing -= len(reached) - lengths[row]
        count = math.inf if missing or not lengths.all() else len(self._reaching)
        if maxima(self._comm, [count])[0] > _MOST_REACHING:
            return None
        return np.array(sorted(set().union(*self._comm.allgather(ghosts))), dtype=int)

    def _rows_of_block(self) -> set[int]:
        low, high = self._jacobian.getOwnershipRangeColumn()
        mine = self._columns[(self._columns >= low) & (self._columns < high)] - low
        return self._reaching.union(*(self.transposed.getRow(j)[0].tolist() for j in mine))

    def _copy_rows(self) -> tuple[Array, set[int]]:
        rows, columns, values = local_entries(self._jacobian)
        used, places = np.unique(columns, return_inverse=True)
        users = self._jacobian.createVecRight()
        users.setValues(used, np.ones(len(used)), PETSc.InsertMode.ADD_VALUES)
        users.assemble()
        shared = fetch(users, used) > 1
        users.destroy()
        height = self._jacobian.getLocalSize()[0]
        sizes, alone = ((height, height), (len(used), len(used))), PETSc.COMM_SELF.tompi4py()
        self._copy = self.keep(Pattern(alone, sizes, rows, places))
        self.block = self._copy.fill(values)
        touching = np.unique(rows[shared[places]])[: _WIDEST + 1]
        empty = len(np.unique(rows)) < height  # it would have no diagonal entry in J J'
        return used[shared], set(range(_WIDEST + 1) if empty else touching.tolist())

    def refresh(self) -> None:
        """Brings `block` and `transposed` up to date with the Jacobian's values."""
        if self._copy is not None:
            self._copy.fill(self._jacobian.getValuesCSR()[2])
        self.block.transpose(self.transposed)

    def entries(self) -> tuple[Array, ...]:
        """Each shared entry's place in `rows`, global column, value, and whether `block` has it."""
        jacobian = self._jacobian
        first, (low, high) = jacobian.getOwnershipRange()[0], jacobian.getOwnershipRangeColumn()
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for place, row in enumerate(self.rows):
            reached, values = jacobian.getRow(first + row)
            shared = np.isin(reached, self._columns)
            parts.append((np.full(shared.sum(), place), reached[shared], values[shared]))
        places, columns, values = joined(parts)
        inside = ((columns >= low) & (columns < high)) | (self._copy is not None)
        return places, columns, values, inside


def joined(parts: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Lists of entries, one after another."""
    return tuple(np.concatenate(side) for side in zip(*parts, strict=True))

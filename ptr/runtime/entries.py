"""Blocks of a matrix, in any numbering, that follow its values from point to point."""

import numpy as np
from petsc4py import PETSc

from ptr.runtime.matrices import Pattern, Sizes
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import sparse_part
from ptr.runtime.sparsity import split_pattern
from ptr.runtime.vectors import Array, comm_of, fetch


class Entries:
    """This rank's entries of a matrix's sparse part, in the order of `stored_values`.

    Attributes:
        rows, columns: Each entry's local numbers. Other ranks' columns come after this rank's own.
        names: The global number of each such column.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.rows, self.columns, self._ghosts = split_pattern(sparse_part(matrix))
        own = np.arange(*matrix.getOwnershipRangeColumn(), dtype=PETSc.IntType)
        self.names = np.concatenate([own, self._ghosts])

    def extended(self, values: Array) -> Array:
        """The values of this rank's own columns, and then those of the others. Collective."""
        with Owner() as owner:
            vector = owner.keep(self.matrix.createVecRight())
            vector.array[:] = values
            return np.concatenate([values, fetch(vector, self._ghosts).astype(values.dtype)])


class Block(Owner):
    """Attributes:
    matrix, values: The block, and its own entries.
    diagonal: The places of its diagonal among those, if that was asked for.
    """

    def __init__(
        self, entries: Entries, rows: Array, columns: Array, sizes: Sizes, *, diagonal: bool = False
    ) -> None:
        """Takes each row's new local number and each column's new global one, or -1. Collective."""
        comm = comm_of(entries.matrix)
        rows, columns = rows[entries.rows], columns[entries.columns]
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        own, first = np.arange(sizes[0][0] * diagonal), comm.exscan(sizes[1][0]) or 0
        rows, columns = np.r_[rows[kept], own], np.r_[columns[kept], first + own]
        pattern = self.keep(Pattern(comm, sizes, rows, columns))
        self.matrix, self.values = pattern.matrix, pattern.values
        self.diagonal = pattern.slots[len(kept) :].copy()
        self._sources = np.full(len(self.values), -1)
        self._sources[pattern.slots[: len(kept)]] = kept
        del pattern.slots

    def load(self, values: Array) -> PETSc.Mat:
        """Takes `stored_values` with a zero after them. Collective."""
        np.take(values, self._sources, out=self.values, mode="wrap")
        self.matrix.assemble()
        return self.matrix

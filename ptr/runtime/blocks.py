"""One matrix from blocks, whose rows and columns may lie anywhere among each rank's own.

PETSc's nest does the same, but turns into AIJ only by giving every rank all the columns' numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ptr.runtime.conversion import Reader, is_stored
from ptr.runtime.entries import Entries
from ptr.runtime.matrices import Pattern, pattern_key, shell
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import stored_values
from ptr.runtime.vectors import Array, comm_of


class Placed(NamedTuple):
    """A block, and the local numbers that its own rows and columns have in the whole."""

    matrix: PETSc.Mat
    rows: Array
    columns: Array


class BlockMatrix(Owner):
    """It is AIJ if all blocks have entries, and otherwise a shell. Every call is collective.

    Attributes:
        matrix: One of that kind and size. It has entries only as `current` returns it.
    """

    def __init__(self, left: PETSc.Vec, right: PETSc.Vec, blocks: Sequence[Placed]) -> None:
        """The vectors give the layouts of the rows and of the columns."""
        self._blocks, self._comm = blocks, comm_of(right)
        self._sizes, self._first = (left.getSizes(), right.getSizes()), right.getOwnershipRange()[0]
        self._stored = all(is_stored(block.matrix) for block in blocks)
        self._key: list[tuple[int, int]] | None = None
        if self._stored:
            self._readers = [self.keep(Reader()) for _ in blocks]
            self._pattern = self.keep(Pattern(self._comm, self._sizes, *np.zeros((2, 0), int)))
            self.matrix = self._pattern.matrix
        else:
            self._work = [list(map(self.keep, block.matrix.createVecs())) for block in blocks]
            self.matrix = self.keep(shell(left, right, self.mult, self.mult_transpose))

    def current(self) -> PETSc.Mat:
        """With the blocks' present values."""
        if not self._stored:
            return self.matrix
        pairs = zip(self._readers, self._blocks, strict=True)
        matrices = [reader.read(block.matrix) for reader, block in pairs]
        if (key := list(map(pattern_key, matrices))) != self._key:
            if self._pattern.matrix is not self.matrix:
                self.release(self._pattern)
            self._key, self._pattern = key, self.keep(self._lay_out(matrices))
        return self._pattern.fill(np.concatenate([np.zeros(0), *map(stored_values, matrices)]))

    def _lay_out(self, matrices: list[PETSc.Mat]) -> Pattern:
        rows, columns = [np.arange(0)], [np.arange(0)]
        for matrix, block in zip(matrices, self._blocks, strict=True):
            entries = Entries(matrix)
            rows.append(block.rows[entries.rows])
            columns.append(entries.extended(self._first + block.columns)[entries.columns])
        return Pattern(self._comm, self._sizes, np.concatenate(rows), np.concatenate(columns))

    def mult(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        """For a shell."""
        out.zeroEntries()
        for block, (right, left) in zip(self._blocks, self._work, strict=True):
            right.array[:] = v.array_r[block.columns]
            block.matrix.mult(right, left)
            out.array[block.rows] += left.array_r

    def mult_transpose(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        """For a shell."""
        out.zeroEntries()
        for block, (right, left) in zip(self._blocks, self._work, strict=True):
            left.array[:] = y.array_r[block.rows]
            block.matrix.multTranspose(left, right)
            out.array[block.columns] += right.array_r

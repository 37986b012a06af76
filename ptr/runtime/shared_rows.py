"""A matrix whose longest rows are shared out among the ranks.

PETSc keeps each row on one rank, which for a sum over all variables would have to hold them all.
"""

import math

import numpy as np
from petsc4py import PETSc

from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, comm_of, plain, sums

_ATTRIBUTE = "ptr_shared_rows"


class SharedRows(Owner):
    """The sum of a sparse matrix and of every rank's share of some rows. Calls are collective.

    Attributes:
        rows: The global numbers of those rows. `own` marks this rank's, and `places` numbers them.
        sparse: An AIJ matrix with all other entries.
        shares: An AIJ matrix in which each rank has one row for each of `rows`.
        matrix: The sum, which is of PETSc's Python type.
    """

    def __init__(self, rows: Array, sparse: PETSc.Mat, shares: PETSc.Mat) -> None:
        self.rows, self.sparse, self.shares, self._comm = rows, sparse, shares, comm_of(sparse)
        first, last = sparse.getOwnershipRange()
        self.own = (first <= rows) & (rows < last)
        self.places = rows[self.own] - first
        self._partial = self.keep(plain(shares.getSizes()[0], self._comm))
        self.matrix = self.keep(PETSc.Mat().createPython(sparse.getSizes(), self, comm=self._comm))
        self.matrix.setUp()
        self.matrix.assemble()
        self.matrix.setAttr(_ATTRIBUTE, self)

    def destroy(self, matrix: PETSc.Mat | None = None) -> None:
        """PETSc calls this too, with the matrix, which has nothing of its own to free."""
        if matrix is None:
            self.matrix.setAttr(_ATTRIBUTE, None)
            super().destroy()

    def add_up(self, partial: Array, local: Array) -> None:
        """Adds all ranks' values for the shared rows to this rank's values for its rows."""
        local[self.places] += sums(self._comm, partial)[self.own]

    def _spread(self, y: PETSc.Vec) -> PETSc.Vec:
        values = np.zeros(len(self.rows))
        values[self.own] = y.array_r[self.places]
        self._partial.array[:] = sums(self._comm, values)
        return self._partial

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.sparse.mult(x, out)
        self.shares.mult(x, self._partial)
        self.add_up(self._partial.array_r, out.array)

    def multTranspose(self, _: PETSc.Mat, y: PETSc.Vec, out: PETSc.Vec) -> None:  # noqa: N802
        self.sparse.multTranspose(y, out)
        self.shares.multTransposeAdd(self._spread(y), out, out)

    def diagonalScale(self, _: PETSc.Mat, left: PETSc.Vec, right: PETSc.Vec) -> None:  # noqa: N802
        self.sparse.diagonalScale(left or None, right or None)
        self.shares.diagonalScale(self._spread(left) if left else None, right or None)

    def norm(self, _: PETSc.Mat, kind: int) -> float:
        """Frobenius's alone. An entry that lies in several parts counts as several."""
        assert kind == PETSc.NormType.FROBENIUS
        return math.hypot(self.sparse.norm(kind), self.shares.norm(kind))

    def gathered(self) -> PETSc.Mat:
        """The sum as a new AIJ matrix."""
        height, count = self.sparse.getLocalSize()[0], len(self.rows)
        lengths = np.bincount(self.places + 1, minlength=height + 1) * self._comm.size
        columns = np.flatnonzero(self.own)[np.argsort(self.places), None]
        columns = (columns + count * np.arange(self._comm.size)).ravel()
        csr = (*(part.astype(PETSc.IntType) for part in (np.cumsum(lengths), columns)),)
        sizes = (self.sparse.getSizes()[0], self.shares.getSizes()[0])
        with Owner() as owner:
            adding = PETSc.Mat().createAIJ(
                sizes, csr=(*csr, np.ones(len(columns))), comm=self._comm
            )
            rows = owner.keep(owner.keep(adding).matMult(self.shares))
            whole = self.sparse.duplicate(copy=True)
            whole.axpy(1.0, rows, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return whole


def shared_rows(matrix: PETSc.Mat) -> SharedRows | None:
    shared: SharedRows | None = matrix.getAttr(_ATTRIBUTE)
    return shared


def sparse_part(matrix: PETSc.Mat) -> PETSc.Mat:
    """Without the ranks' shares of any long rows."""
    return shared.sparse if (shared := shared_rows(matrix)) else matrix


def aij_parts(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """The matrices that hold an AIJ matrix's entries, or those of one with shared rows."""
    return [shared.sparse, shared.shares] if (shared := shared_rows(matrix)) else [matrix]


class Reassembly(Owner):
    """Puts parts that were derived from a matrix's parts together, always in the same object."""

    _shared: SharedRows | None = None

    def of(self, like: PETSc.Mat, *parts: PETSc.Mat) -> PETSc.Mat:
        """Collective. The parts correspond to `aij_parts(like)`."""
        if (original := shared_rows(like)) is None:
            return parts[0]
        self._shared = self._shared or self.keep(SharedRows(original.rows, *parts))
        self._shared.sparse, self._shared.shares = parts
        return self._shared.matrix

"""A symmetric operator in the form that both CG and a factorisation can use."""

from dataclasses import dataclass

from petsc4py import PETSc

from ptr.runtime.matrices import is_assembled
from ptr.runtime.vectors import Array, comm_of, sums


@dataclass(frozen=True)
class Curvature:
    """W = matrix + diag(diagonal) + vectors' middle vectors. Any part may be missing.

    `diagonal` and the rows of `vectors` hold this rank's entries.
    """

    matrix: PETSc.Mat | None = None
    diagonal: Array | None = None
    vectors: Array | None = None
    middle: Array | None = None

    @property
    def explicit(self) -> bool:
        return self.matrix is None or is_assembled(self.matrix)

    def mult(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        """Collective."""
        if self.matrix is None:
            out.zeroEntries()
        else:
            self.matrix.mult(v, out)
        if self.diagonal is not None:
            out.array[:] += self.diagonal * v.array_r
        if self.vectors is not None:
            weights = self.middle @ sums(comm_of(v), self.vectors @ v.array_r)
            out.array[:] += weights @ self.vectors

    def diagonal_into(self, out: PETSc.Vec) -> None:
        """The diagonal, leaving out a shell's and the low-rank part's."""
        out.zeroEntries()
        if self.matrix is not None and self.explicit:
            self.matrix.getDiagonal(out)
        if self.diagonal is not None:
            out.array[:] += self.diagonal

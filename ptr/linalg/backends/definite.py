"""A test for positive definiteness that needs no external package."""

from petsc4py import PETSc

from ptr.linalg.backends.krylov import ZERO_PIVOT
from ptr.runtime.resources import Owner


def has_definite_block(matrix: PETSc.Mat, size: int) -> bool:
    """Whether the block of each rank's first `size` rows is positive definite. Collective.

    Every rank factors that whole block, so it is for small problems.
    """
    with Owner() as owner:
        first, keep = matrix.getOwnershipRange()[0], owner.keep
        rows = keep(PETSc.IS().createStride(size, first, 1, matrix.getComm()))
        everyone = keep(rows.allGather())
        block = keep(matrix.createSubMatrices(everyone, everyone)[0])
        ksp = keep(PETSc.KSP().create(PETSc.COMM_SELF))
        cholesky = keep(ksp.getPC())
        ksp.setType("preonly")
        cholesky.setType("cholesky")
        cholesky.setFactorSolverType("petsc")
        cholesky.setFactorPivot(float(ZERO_PIVOT))
        ksp.setOperators(block)
        ksp.solve(*map(keep, block.createVecs()))  # only a solve tells of a zero pivot
        if ksp.getConvergedReason() < 0:
            return False
        return bool(keep(cholesky.getFactorMatrix()).getInertia()[2] == block.getSize()[0])

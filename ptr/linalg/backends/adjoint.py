"""A second KSP like the user's, for the transposed matrix.

Most preconditioners cannot be applied transposed. Multigrid and a Schur complement raise an error
that leaves them unusable, and BoomerAMG returns nonsense.
"""

import ctypes

from petsc4py import PETSc

from ptr.runtime.conversion import is_stored
from ptr.runtime.library import INTEGER, call
from ptr.runtime.resources import Owner

# Exact factors serve both sides, and only its author can transpose a PC made of callbacks.
_TWO_SIDED = ("lu", "cholesky", "svd", "jacobi", "none", "mat", "shell", "python")


def needs_twin(ksp: PETSc.KSP) -> bool:
    with Owner() as owner:
        matrices = list(map(owner.keep, ksp.getOperators()))
        return owner.keep(ksp.getPC()).getType() not in _TWO_SIDED and all(map(is_stored, matrices))


class Twin(Owner):
    """It has the original's options, its types, and its levels or fields. Collective.

    Attributes:
        ksp: The solver, for the values that the original's matrices have now.
    """

    def __init__(self, original: PETSc.KSP) -> None:
        original.setUp()
        self.ksp = self.keep(PETSc.KSP().create(original.getComm()))
        self.ksp.setOptionsPrefix(original.getOptionsPrefix())
        self.ksp.setType(original.getType())
        self.ksp.setTolerances(*original.getTolerances())
        theirs, ours = self.keep(original.getPC()), self.keep(self.ksp.getPC())
        ours.setType(theirs.getType())
        self._transpose(original, self.ksp)
        if theirs.getType() == "mg":
            self._copy_levels(theirs, ours)
        if theirs.getType() == "fieldsplit":
            call("PCFieldSplitGetType", theirs, ctypes.byref(kind := ctypes.c_int()))
            ours.setFieldSplitType(kind.value)
        self.ksp.setFromOptions()
        if theirs.getType() == "fieldsplit":
            self._copy_fields(theirs, ours)

    def _transpose(self, source: PETSc.KSP, target: PETSc.KSP) -> None:
        matrix, basis = map(self.keep, source.getOperators())
        turned = []
        for one in (matrix, basis)[: 1 + (basis != matrix)]:
            turned.append(self.keep(one.transpose(PETSc.Mat())))
            if modes := self.keep(one.getNearNullSpace()):
                turned[-1].setNearNullSpace(modes)
        target.setOperators(*turned)

    def _copy_levels(self, theirs: PETSc.PC, ours: PETSc.PC) -> None:
        ours.setMGLevels(theirs.getMGLevels())
        for level in range(theirs.getMGLevels() - 1):
            ours.setMGInterpolation(level + 1, self.keep(theirs.getMGInterpolation(level + 1)))
            self._transpose(*(self.keep(pc.getMGSmoother(level)) for pc in (theirs, ours)))

    def _copy_fields(self, theirs: PETSc.PC, ours: PETSc.PC) -> None:
        """PETSc ignores these if options have defined the fields already."""
        for number, inner in enumerate(map(self.keep, theirs.getFieldSplitSubKSP())):
            name = inner.getOptionsPrefix().rpartition("fieldsplit_")[2].removesuffix("_")
            rows = ctypes.c_void_p()
            call("PCFieldSplitGetISByIndex", theirs, INTEGER(number), ctypes.byref(rows))
            call("PCFieldSplitSetIS", ours, name.encode(), rows)

"""Solves with the transpose, for a KSP or PC that somebody else has configured.

Most preconditioners cannot be applied transposed. Multigrid and a Schur complement raise an error
that leaves them unusable, BoomerAMG returns nonsense, and SuperLU_DIST ignores the request. So a
twin is built on the transposed matrices, from the original's options and all that its getters show.
"""

import ctypes
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from ptr.runtime.conversion import is_stored
from ptr.runtime.database import defaults
from ptr.runtime.library import (
    ADDRESS,
    ENUM,
    FLAG,
    INTEGER,
    REAL,
    call,
    get,
    has_function,
    library,
    reference,
)
from ptr.runtime.resources import Owner

SchurPre = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # renamed
_FACTORS = ("lu", "cholesky", "ilu", "icc")
_TRANSPOSING_PACKAGES = ("petsc", "mumps", "umfpack", "klu", "superlu", "mkl_pardiso")
_TWO_SIDED = ("cholesky", "svd", "jacobi", "none", "mat")
# These need nothing but a stored matrix and their settings. Others may hold data of their author's.
_ALGEBRAIC = (
    *_FACTORS,
    *("sor", "eisenstat", "pbjacobi", "vpbjacobi", "bjacobi", "asm", "gasm", "redundant"),
    *("gamg", "ml", "hmg", "hypre", "fieldsplit", "composite", "ksp", "telescope"),
)
_NEEDING_NO_ENTRIES = ("mg", "lsc")
_AUXILIARY_SPACE = (b"ams", b"ads")  # hypre's, which hold a discrete gradient or curl
_MUMPS_WORKSPACE = {"mat_mumps_icntl_14": 200}  # percent above its estimate, for delayed pivots
_NO_GALERKIN = 3  # PC_MG_GALERKIN_NONE

# For each type of PC, the getters that have a setter of the same name, with their value's C type.
_FACTOR_SETTINGS = {
    "PCFactorGetMatSolverType": ctypes.c_char_p,
    "PCFactorGetShiftType": ENUM,
    "PCFactorGetShiftAmount": REAL,
    "PCFactorGetZeroPivot": REAL,
}
_SETTINGS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("lu", "cholesky"), _FACTOR_SETTINGS),
    **dict.fromkeys(("ilu", "icc"), _FACTOR_SETTINGS | {"PCFactorGetLevels": INTEGER}),
    "sor": {"PCSORGetOmega": REAL, "PCSORGetSymmetric": ENUM},
    "asm": {"PCASMGetType": ENUM, "PCASMGetLocalType": ENUM},
    "hypre": {"PCHYPREGetType": ctypes.c_char_p},
    "gamg": {"PCGAMGGetType": ctypes.c_char_p},
    "mg": {"PCMGGetType": ENUM},
    "composite": {"PCCompositeGetType": ENUM},
    "fieldsplit": {
        "PCFieldSplitGetType": ENUM,
        "PCFieldSplitGetDiagUseAmat": FLAG,
        "PCFieldSplitGetOffDiagUseAmat": FLAG,
    },
}
_RESTARTED = ("gmres", "fgmres", "lgmres")
_ONE_INNER_SOLVER = {"ksp": "PCKSPGetKSP", "redundant": "PCRedundantGetKSP"}
_BLOCK_SOLVERS = {"bjacobi": "PCBJacobiGetSubKSP", "asm": "PCASMGetSubKSP"}


def is_two_sided(pc: PETSc.PC) -> bool:
    """Whether a PC that is set up is known to apply its transpose rightly."""
    kind = pc.getType()
    if kind in ("lu", "ilu"):
        return pc.getFactorSolverType() in _TRANSPOSING_PACKAGES
    if kind == "redundant":
        with Owner() as owner:
            inner = owner.keep(_inner_solvers(pc)[0])
            return inner.getType() == "preonly" and is_two_sided(owner.keep(inner.getPC()))
    if kind == "python":
        return getattr(pc.getPythonContext(), "applyTranspose", None) is not None
    if kind == "shell":
        return bool(get("PCApplyTransposeExists", pc, FLAG)[0])
    return kind in _TWO_SIDED


def swap_diagonal_scaling(ksp: PETSc.KSP, scales: bool) -> bool:
    """Returns the old `-ksp_diagonal_scale`, which overwrites a matrix that others multiply by."""
    if not has_function("KSPGetDiagonalScale"):  # PETSc 3.26 removed it
        return False
    (before,) = get("KSPGetDiagonalScale", ksp, FLAG)
    call("KSPSetDiagonalScale", ksp, FLAG(scales))
    return bool(before)


class _Borrowed:
    """The context of a PC that applies another."""

    def __init__(self, apply: Callable[[PETSc.Vec, PETSc.Vec], object]) -> None:
        self._apply = apply

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(b, x)


class Twin(Owner):
    """For the values that the original's matrices have now. Every call is collective.

    A part that is two-sided is borrowed from the original, and not built again.

    Attributes:
        ksp: The solver for the transpose. For a PC, it applies the twin once.
        untransposed: The types of any parts that could be neither borrowed transposed nor built
            again. They are applied as they are, which only a Krylov method around them corrects.
    """

    def __init__(self, original: PETSc.KSP | PETSc.PC) -> None:
        self.untransposed: list[str] = []
        self._transposes: dict[int, PETSc.Mat] = {}
        self.ksp = self.keep(PETSc.KSP().create(original.getComm()))
        self.ksp.setOptionsPrefix(original.getOptionsPrefix())
        original.setUp()
        self._set_operators(original, self.ksp)
        if isinstance(original, PETSc.KSP):
            self._copy_ksp(original, self.ksp)
        else:
            self.ksp.setType("preonly")
            self._copy_pc(original, self.keep(self.ksp.getPC()))

    def _transposed(self, matrix: PETSc.Mat) -> PETSc.Mat:
        if matrix.handle not in self._transposes:
            stored = is_stored(matrix)
            made = matrix.transpose(PETSc.Mat()) if stored else PETSc.Mat().createTranspose(matrix)
            self._transposes[matrix.handle] = self.keep(made)
            self._copy_null_spaces(matrix, made)
        return self._transposes[matrix.handle]

    def _copy_null_spaces(self, theirs: PETSc.Mat, ours: PETSc.Mat) -> None:
        for read, write in (
            (theirs.getNearNullSpace, ours.setNearNullSpace),
            (theirs.getNullSpace, ours.setTransposeNullSpace),
            (theirs.getTransposeNullSpace, ours.setNullSpace),
        ):
            if space := self.keep(read()):
                write(space)

    def _operators(self, solver: PETSc.KSP | PETSc.PC) -> list[PETSc.Mat]:
        return list(map(self.keep, solver.getOperators()))

    def _set_operators(self, theirs: PETSc.KSP | PETSc.PC, ours: PETSc.KSP) -> None:
        ours.setOperators(*map(self._transposed, self._operators(theirs)))

    def _copy_ksp(self, theirs: PETSc.KSP, ours: PETSc.KSP) -> None:
        """The options come first, since the original's state shows what has overridden them."""
        kind = theirs.getType() or "gmres"
        kind = "fgmres" if kind == "python" else kind
        ours.setType(kind)
        call("KSPSetSkipPCSetFromOptions", ours, FLAG(True))
        ours.setFromOptions()
        ours.setType(kind)
        ours.setTolerances(*theirs.getTolerances())
        swap_diagonal_scaling(ours, False)
        if kind == theirs.getType():
            ours.setPCSide(theirs.getPCSide())
            ours.setNormType(theirs.getNormType())
            if theirs.getNormType() == PETSc.KSP.NormType.NONE:
                call("KSPSetConvergenceTest", ours, library().KSPConvergedSkip, None, None)
            if kind in _RESTARTED:
                _copy_settings(theirs, ours, {"KSPGMRESGetRestart": INTEGER})
        self._copy_pc(self.keep(theirs.getPC()), self.keep(ours.getPC()))

    def _copy_pc(self, theirs: PETSc.PC, ours: PETSc.PC) -> None:
        theirs.setUp()
        kind, two_sided = theirs.getType(), is_two_sided(theirs)
        if two_sided or not self._can_build(theirs):
            self.untransposed += [] if two_sided else [kind]
            ours.setType("python")
            ours.setPythonContext(_Borrowed(theirs.applyTranspose if two_sided else theirs.apply))
            return
        settings = {"PCGetUseAmat": FLAG} | _SETTINGS.get(kind, {})
        ours.setType(kind)
        if kind == "lu" and PETSc.Sys.hasExternalPackage("mumps"):
            _factor_by_mumps(ours)
            return
        if kind == "mg":
            ours.setMGLevels(theirs.getMGLevels())
        _copy_settings(theirs, ours, settings)  # they decide which options are read
        ours.setFromOptions()
        ours.setType(kind)
        _copy_settings(theirs, ours, settings)
        if kind == "mg":
            self._copy_levels(theirs, ours)
        elif kind == "fieldsplit":
            self._copy_fields(theirs, ours)
        elif kind == "composite":
            self._copy_members(theirs, ours)
        elif kind in _BLOCK_SOLVERS or kind in _ONE_INNER_SOLVER:
            self._copy_blocks(theirs, ours)

    def _can_build(self, pc: PETSc.PC) -> bool:
        kind = pc.getType()
        if kind == "hypre" and get("PCHYPREGetType", pc, ctypes.c_char_p)[0] in _AUXILIARY_SPACE:
            return False
        return kind in _NEEDING_NO_ENTRIES or (
            kind in _ALGEBRAIC and is_stored(self._operators(pc)[1])
        )

    def _copy_levels(self, theirs: PETSc.PC, ours: PETSc.PC) -> None:
        """The coarse operators are the original's, transposed, so the two transfers swap."""
        ours.setMGLevels(theirs.getMGLevels())
        call("PCMGSetGalerkin", ours, ENUM(_NO_GALERKIN))
        for level in range(theirs.getMGLevels()):
            if level:
                ours.setMGInterpolation(level, self.keep(theirs.getMGRestriction(level)))
                ours.setMGRestriction(level, self.keep(theirs.getMGInterpolation(level)))
            smoothers = [self.keep(pc.getMGSmoother(level)) for pc in (theirs, ours)]
            self._set_operators(*smoothers)
            self._copy_ksp(*smoothers)

    def _copy_fields(self, theirs: PETSc.PC, ours: PETSc.PC) -> None:
        (how,) = get("PCFieldSplitGetType", theirs, ENUM)
        solvers = list(map(self.keep, theirs.getFieldSplitSubKSP()))
        numbered = list(enumerate(solvers))
        # A sweep that suits a lower triangle must run backwards on its transpose.
        backwards = how == PETSc.PC.CompositeType.MULTIPLICATIVE
        for number, solver in reversed(numbered) if backwards else numbered:
            name = solver.getOptionsPrefix().rpartition("fieldsplit_")[2].removesuffix("_")
            (rows,) = get("PCFieldSplitGetISByIndex", theirs, INTEGER(number), ADDRESS)
            # PETSc ignores this if options have defined the fields already.
            call("PCFieldSplitSetIS", ours, name.encode(), ADDRESS(rows))
        if how == PETSc.PC.CompositeType.SCHUR:
            source = self._operators(solvers[1])[1]
            if is_stored(source):
                ours.setFieldSplitSchurPreType(SchurPre.USER, self._transposed(source))
            else:
                ours.setFieldSplitSchurPreType(SchurPre.SELF)
        ours.setUp()
        twins = {one.getOptionsPrefix(): self.keep(one) for one in ours.getFieldSplitSubKSP()}
        for solver in solvers:
            twin = twins[solver.getOptionsPrefix()]
            matrix, source = self._operators(solver)
            if matrix.getType() == "schurcomplement":
                self._copy_null_spaces(matrix, self._operators(twin)[0])
            else:
                twin.setOperators(self._transposed(matrix), self._transposed(source))
            self._copy_ksp(solver, twin)

    def _copy_members(self, theirs: PETSc.PC, ours: PETSc.PC) -> None:
        (count,), (made,) = (get("PCCompositeGetNumberPC", pc, INTEGER) for pc in (theirs, ours))
        for _ in range(made, count):
            call("PCCompositeAddPCType", ours, b"none")
        for number in range(count):
            member, twin = (self.keep(pc.getCompositePC(number)) for pc in (theirs, ours))
            twin.setOperators(*map(self._transposed, self._operators(member)))
            self._copy_pc(member, twin)

    def _copy_blocks(self, theirs: PETSc.PC, ours: PETSc.PC) -> None:
        if theirs.getType() == "asm":  # the subdomains have their overlap already
            count, wide, narrow = get("PCASMGetLocalSubdomains", theirs, INTEGER, ADDRESS, ADDRESS)
            call("PCASMSetLocalSubdomains", ours, INTEGER(count), ADDRESS(wide), ADDRESS(narrow))
            ours.setASMOverlap(0)
        elif theirs.getType() == "bjacobi":
            total, _ = get("PCBJacobiGetTotalBlocks", theirs, INTEGER, ADDRESS)
            count, lengths = get("PCBJacobiGetLocalBlocks", theirs, INTEGER, ADDRESS)
            if total < theirs.getComm().getSize():  # ranks share blocks
                call("PCBJacobiSetTotalBlocks", ours, INTEGER(total), None)
            else:
                call("PCBJacobiSetLocalBlocks", ours, INTEGER(count), ADDRESS(lengths))
        ours.setUp()
        solvers, twins = (list(map(self.keep, _inner_solvers(pc))) for pc in (theirs, ours))
        for solver, twin in zip(solvers, twins, strict=True):
            self._copy_ksp(solver, twin)


def _copy_settings(theirs: PETSc.Object, ours: PETSc.Object, getters: dict[str, Any]) -> None:
    for getter, kind in getters.items():
        (value,) = get(getter, theirs, kind)
        if value is not None:
            call(getter.replace("Get", "Set"), ours, kind(value))


def _factor_by_mumps(pc: PETSc.PC) -> None:
    """Exact factors are all alike, and in PETSc 3.18 a second SuperLU_DIST corrupts the memory."""
    pc.setFactorSolverType("mumps")
    with defaults(pc.getOptionsPrefix() or "", _MUMPS_WORKSPACE):
        pc.setUp()


def _inner_solvers(pc: PETSc.PC) -> list[PETSc.KSP]:
    """New references to this rank's."""
    if getter := _ONE_INNER_SOLVER.get(pc.getType()):
        addresses = get(getter, pc, ADDRESS)
    else:
        count, first = get(_BLOCK_SOLVERS[pc.getType()], pc, INTEGER, None, ADDRESS)
        addresses = ctypes.cast(first, ctypes.POINTER(ADDRESS))[:count]
    return [reference(pc, address, PETSc.KSP) for address in addresses]

"""Making KSPs with ptr's defaults, which the options database overrides."""

from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

from ptr.runtime.database import defaults
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run

Settings = Mapping[str, Any]

WORKSPACE = 100  # percent above MUMPS's estimate, which leaves out delayed pivots
ZERO_PIVOT = "1e-100"  # PETSc's default is absolute, and takes a small row for a singular one

# Two to three times as fast on 3D Laplacians as BoomerAMG's defaults or GAMG's.
_BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "agg_nl": 1,
    "P_max": 4,
    "relax_type_down": "SOR/Jacobi",
    "relax_type_up": "backward-SOR/Jacobi",
    "no_CF": True,
}


def multigrid(run: Run) -> Settings:
    if run.has("hypre"):
        return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _BOOMERAMG.items()}
    return {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}


def factorisation(run: Run, kind: str, ordering: str = "nd") -> Settings:
    """By MUMPS. Without it, every rank factors the whole matrix, which suits small problems."""
    if run.has("mumps"):
        settings = {
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": WORKSPACE,
        }
        return {"ksp_type": "preonly"} | settings
    settings = {"pc_type": kind, "pc_factor_mat_ordering_type": ordering}
    settings["pc_factor_zeropivot"] = ZERO_PIVOT
    if run.comm.size > 1:
        settings = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in settings.items()}
    return {"ksp_type": "preonly"} | settings


class _Function:
    def __init__(self, apply: Callable[[PETSc.Vec, PETSc.Vec], object]) -> None:
        self._apply = apply

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(b, x)


class Krylov(Owner):
    """One KSP, which counts its iterations and books its time."""

    def __init__(
        self,
        run: Run,
        prefix: str,
        settings: Settings,
        *,
        comm: PETSc.Comm | None = None,
        preconditioner: Callable[[PETSc.Vec, PETSc.Vec], object] | None = None,
    ) -> None:
        self._run, self._prefix, self._settings = run, run.prefix + prefix, settings
        self.ksp = self.keep(PETSc.KSP().create(run.comm if comm is None else comm))
        self.ksp.setOptionsPrefix(self._prefix)
        self.pc = self.keep(self.ksp.getPC())
        self._configured = False
        self._fixed_tolerance = PETSc.Options(self._prefix).hasName("ksp_rtol")
        if preconditioner is not None and not overridden(run, prefix):
            self.pc.setType("python")
            self.pc.setPythonContext(_Function(preconditioner))

    def set_up(self, matrix: PETSc.Mat, source: PETSc.Mat | None = None) -> None:
        """Builds the preconditioner, from `source` if it is given."""
        self.ksp.setOperators(matrix, source or matrix)
        with self._run.timing("factorisation"):
            if self._configured:
                self.ksp.setUp()
                return
            # Inner solvers read their options only when they are set up.
            with defaults(self._prefix, self._settings):
                self.ksp.setFromOptions()
                self.ksp.setUp()
                self.ksp.setUpOnBlocks()
            self._configured = True

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool = False) -> bool:
        """Tells whether it converged."""
        if not self._fixed_tolerance:
            self.ksp.setTolerances(rtol=rtol)
        with self._run.timing("linear solves"):
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(b, x)
        if self.ksp.getType() != "preonly":
            self._run.count("linear", self.ksp.getIterationNumber())
        return bool(self.ksp.getConvergedReason() > 0)

    def describe(self) -> str:
        """Such as `cg + hypre` or `cholesky by mumps`."""
        kind = str(self.pc.getType())
        if kind in ("lu", "cholesky"):
            kind += f" by {self.pc.getFactorSolverType()}"
        return kind if self.ksp.getType() == "preonly" else f"{self.ksp.getType()} + {kind}"


def overridden(run: Run, prefix: str) -> bool:
    """Whether the user chose this solver's preconditioner."""
    return bool(PETSc.Options(run.prefix + prefix).hasName("pc_type"))

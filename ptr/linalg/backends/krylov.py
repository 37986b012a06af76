"""Making KSPs with ptr's defaults, which the options database overrides."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ptr.linalg.backends import mumps
from ptr.linalg.backends.watching import checks_residual, watched
from ptr.runtime.database import defaults
from ptr.runtime.matrices import is_assembled
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import comm_of

Settings = Mapping[str, Any]

_FACTORISATIONS = ("lu", "cholesky")
_WORKSPACE = "mat_mumps_icntl_14"
_FIRST_WORKSPACE = 100  # percent above MUMPS's estimate, which leaves out delayed pivots
_WORKSPACE_GROWTH, _MOST_WORKSPACE = 4, 1e6  # at most seven more factorisations
_INNER_ACCURACY = 1e-7  # the outer method takes an inner one for a fixed linear operator
_KKT_SOLVER = ("pc_type", "ksp_type", "pc_factor_mat_solver_type")
ZERO_PIVOT = "1e-100"  # PETSc's default is absolute, and takes a small row for a singular one

# Two to three times as fast on 3D Laplacians as BoomerAMG's defaults or GAMG's.
_BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "agg_nl": 1,
    "P_max": 4,
    "no_CF": True,
}
_SMOOTHERS = {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi"}


# On many ranks, a coarse level's few rows each reach most of them. Thinner and fewer levels save up
# to a quarter of the messages, and cost up to a tenth more cycles.
_MANY_RANKS, _FEW_MESSAGES = 16, {"truncfactor": 0.3, "max_coarse_size": 150}


def multigrid(run: Run, prefix: str, comm: MPI.Intracomm | None = None) -> Settings:
    if run.has("hypre"):
        # PETSc reads the smoothers for each direction last, so ours would undo the user's.
        both = is_given(run, prefix, "pc_hypre_boomeramg_relax_type_all")
        ours = _BOOMERAMG if both else _BOOMERAMG | _SMOOTHERS
        ours = ours | _FEW_MESSAGES if (comm or run.comm).size >= _MANY_RANKS else ours
        return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in ours.items()}
    return {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}


def factorisation(run: Run, kind: str, ordering: str = "nd") -> Settings:
    """By MUMPS. Without it, every rank factors the whole matrix, which suits small problems."""
    if run.has("mumps"):
        settings = {
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
            _WORKSPACE: _FIRST_WORKSPACE,
        }
        return {"ksp_type": "preonly"} | settings
    return own_factorisation(run, kind, ordering)


def own_factorisation(run: Run, kind: str, ordering: str = "nd") -> Settings:
    """By PETSc, of the whole matrix on every rank. It does not pivot, and its solves are quick."""
    settings = {"pc_type": kind, "pc_factor_mat_ordering_type": ordering}
    settings |= {"pc_factor_zeropivot": ZERO_PIVOT, "pc_factor_mat_solver_type": "petsc"}
    if run.comm.size > 1:
        settings = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in settings.items()}
    return {"ksp_type": "preonly"} | settings


class _Function:
    def __init__(self, apply: Callable[[PETSc.Vec, PETSc.Vec], object]) -> None:
        self._apply = apply

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(b, x)


class Krylov(Owner):
    """One KSP, which counts its iterations and books its time.

    `set_up` and `solve` raise `MumpsFailure` on all of its ranks.

    Attributes:
        ksp, pc: PETSc's objects, which `set_up` may replace.
        reason: Why the last solve ended, the same on all of its ranks.
    """

    def __init__(
        self,
        run: Run,
        prefix: str,
        settings: Settings,
        *,
        comm: PETSc.Comm | None = None,
        preconditioner: Callable[[PETSc.Vec, PETSc.Vec], object] | None = None,
        splits: Sequence[tuple[str, PETSc.IS]] = (),
    ) -> None:
        """`splits` are the fields, in case the PC is `fieldsplit`."""
        self._splits = splits
        self._run, self._prefix, self._settings = run, run.prefix + prefix, dict(settings)
        self._comm = run.comm if comm is None else comm
        self._fixed_tolerance = is_given(run, prefix, "ksp_rtol")
        self._fixed_workspace = is_given(run, prefix, _WORKSPACE)
        self._function = None if overridden(run, prefix) else preconditioner
        self._objects = self.keep(Owner())
        self.reason = 0
        self._create()

    def _create(self) -> None:
        self._objects.destroy()
        self.ksp = self._objects.keep(PETSc.KSP().create(self._comm))
        self.ksp.setOptionsPrefix(self._prefix)
        self.pc = self._objects.keep(self.ksp.getPC())
        self._configured = False
        if self._function is not None:
            self.pc.setType("python")
            self.pc.setPythonContext(_Function(self._function))

    def reconfigure(self, settings: Settings) -> None:
        """Changes some of the defaults, for the next `set_up`."""
        self._settings |= settings
        self._create()

    def set_up(
        self, matrix: PETSc.Mat, source: PETSc.Mat | None = None, *, lasting: bool = False
    ) -> None:
        """Builds the preconditioner, from `source` if it is given.

        A `lasting` one stays until the next call, however the matrix changes.
        """
        if self.ksp.getComm().getSize() == self._run.comm.size:
            self._run.limits.check()
        if lasting:
            self.pc.setReusePreconditioner(False)
        if self._configured and self.mumps_info(mumps.STATUS) < 0:
            self._create()  # PETSc never calls a MUMPS instance again once it has failed
        with self._run.timing("factorisation"), self._run.limits.shielded():
            self._build(matrix, source or matrix)
            while self.mumps_info(mumps.STATUS) in mumps.OUT_OF_WORKSPACE:
                workspace = self._settings.get(_WORKSPACE, _FIRST_WORKSPACE)
                if self._fixed_workspace or workspace >= _MOST_WORKSPACE:
                    break
                self.reconfigure({_WORKSPACE: _WORKSPACE_GROWTH * workspace})
                self._build(matrix, source or matrix)
        self._check_mumps()
        if lasting:
            self.pc.setReusePreconditioner(True)

    def _build(self, matrix: PETSc.Mat, source: PETSc.Mat) -> None:
        self.ksp.setOperators(matrix, source)
        if self._configured:
            self.ksp.setUp()
            return
        settings = self._settings
        if settings.get("pc_factor_mat_solver_type") == "mumps" and is_assembled(source):
            settings = settings | mumps.ordering(source)
        # Inner solvers read their options only when they are set up.
        with defaults(self._prefix, settings):
            self.ksp.setFromOptions()
            if self._splits and self.pc.getType() == "fieldsplit":
                self.pc.setFieldSplitIS(*self._splits)
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        self._configured = True

    @property
    def by_mumps(self) -> bool:
        return self.pc.getType() in _FACTORISATIONS and self.pc.getFactorSolverType() == "mumps"

    def mumps_info(self, place: int) -> int:
        """INFOG(place) after `set_up`, which all ranks share. It is zero for other solvers."""
        if not self.by_mumps:
            return 0
        with Owner() as owner:
            return int(owner.keep(self.pc.getFactorMatrix()).getMumpsInfog(place))

    def _check_mumps(self) -> None:
        status = self.mumps_info(mumps.STATUS)
        if status < 0 and status not in mumps.SINGULAR:
            raise mumps.MumpsFailure(status, self._prefix)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool = False) -> bool:
        """Tells whether it converged."""
        if not self._fixed_tolerance:
            self.ksp.setTolerances(rtol=rtol)
        with self._run.timing("linear solves"), watched(self._run, self.ksp):
            try:
                (self.ksp.solveTranspose if transposed else self.ksp.solve)(b, x)
            except PETSc.Error:
                self._check_mumps()
                raise
            if self.ksp.getType() != "preonly":
                self._run.count("linear", self.ksp.getIterationNumber())
        self.reason = self.ksp.getConvergedReason()
        # Without a norm, only the rank whose block is singular learns of it. Ours have no blocks.
        if not self.checks_residual and self._function is None and not self.by_mumps:
            self.reason = comm_of(self.ksp).allreduce(self.reason, MPI.MIN)
        return self.reason > 0

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool = False) -> None:
        """As a part of another solver's preconditioner, which judges the result."""
        if self.ksp.getType() == "preonly":
            with self._run.limits.shielded():
                (self.ksp.solveTranspose if transposed else self.ksp.solve)(b, x)
        else:
            self.solve(b, x, _INNER_ACCURACY, transposed=transposed)

    @property
    def checks_residual(self) -> bool:
        """Whether a poor preconditioner costs iterations, instead of spoiling the solution."""
        return checks_residual(self.ksp)

    def describe(self) -> str:
        """Such as `cg + hypre` or `cholesky by mumps`."""
        kind = str(self.pc.getType())
        if kind in _FACTORISATIONS:
            kind += f" by {self.pc.getFactorSolverType()}"
        return kind if self.ksp.getType() == "preonly" else f"{self.ksp.getType()} + {kind}"


def is_given(run: Run, prefix: str, option: str) -> bool:
    """Whether the user set this option of a solver."""
    return bool(PETSc.Options(run.prefix + prefix).hasName(option))


def is_kkt_solver_given(run: Run) -> bool:
    """Whether the user chose how to solve with a general KKT matrix."""
    return any(is_given(run, "kkt_", option) for option in _KKT_SOLVER)


def chosen(run: Run, prefix: str, option: str, default: str) -> str:
    """The value that an option of a solver will have."""
    return str(PETSc.Options(run.prefix + prefix).getString(option, default))


def overridden(run: Run, prefix: str) -> bool:
    """Whether the user chose this solver's preconditioner."""
    return is_given(run, prefix, "pc_type")

"""The KKT factorisation for any sparsity: MUMPS's LDL', which pivots."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends import mumps
from ptr.linalg.backends.definite import has_definite_block
from ptr.linalg.backends.factors import Diagonals, Factors, Inertia
from ptr.linalg.backends.krylov import Krylov, chosen, factorisation
from ptr.linalg.backends.static import perturbations
from ptr.linalg.growth import Growth
from ptr.model.nlp import Nlp
from ptr.runtime.conversion import WholeRows
from ptr.runtime.entries import Entries
from ptr.runtime.matrices import Pattern, pattern_key
from ptr.runtime.run import Run
from ptr.runtime.sparsity import stored_values
from ptr.runtime.vectors import anywhere, plain

# Waltz, Morales, Nocedal and Orban, section 3.7.
_FIRST_PIVOT_TOLERANCE, _LAST_PIVOT_TOLERANCE = 1e-8, 0.1
_PIVOT_TOLERANCE_GROWTH = 100  # each rise costs a factorisation, so there are only four
# MUMPS's ICNTL. Scaling (8) must follow the values, which vary widely, and the analysis must not
# look at them (6 and 12), as it serves every point.
_FOR_INERTIA = {13: 1, 24: 1}
_CONTROLS = _FOR_INERTIA | {8: 8, 6: 0, 12: 1}
_SOLVE_ACCURACY = 1e-10  # if the user puts a Krylov method around the factors


def _why_no_inertia(run: Run) -> str | None:
    """Any KSP may surround the factors. ScaLAPACK, which ICNTL(13) turns on, counts no pivots."""
    if not run.has("mumps"):
        return "this PETSc has no MUMPS"
    needed = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    needed |= {f"mat_mumps_icntl_{k}": str(v) for k, v in _FOR_INERTIA.items()}
    for option, value in needed.items():
        if (given := chosen(run, "kkt_", option, value)) != value:
            return f"-{run.prefix}kkt_{option} {given} gives no inertia"
    return None


class GeneralFactors(Factors):
    """Without MUMPS there is no inertia, so both diagonal blocks must be definite.

    Attributes:
        no_inertia: Why it gives no inertia, if it gives none.
    """

    def __init__(self, nlp: Nlp, *, definite: bool, essential: bool) -> None:
        """See `KktSolver` for the arguments."""
        self._nlp, self._run, self._definite, self._essential = nlp, nlp.run, definite, essential
        self.no_inertia = _why_no_inertia(nlp.run)
        self._failure: int | None = None  # its code alone: the exception would keep frames alive
        self._n = nlp.variables.getLocalSize()
        size = self._n + nlp.rows.getLocalSize()
        self._b = self.keep(plain((size, None), nlp.run.comm))
        self._x = self.new_vector(self._b)
        self._whole = self.keep(WholeRows())
        self._key: object = None
        self._pattern: Pattern | None = None
        self._solver: Krylov | None = None
        self._pivot_tolerance = _FIRST_PIVOT_TOLERANCE
        self._ordering: dict[str, int] = {}

    def adapt(self, graph: Growth) -> None:
        """A grid is first factored without pivoting. Call it before `factor`."""
        if graph.is_grid and self._solver is None and not self.no_inertia:
            self._pivot_tolerance = 0.0
            self._ordering = {} if graph.is_solid else mumps.FOR_PLANES

    @property
    def obstacle(self) -> str | None:
        """Why it cannot find an inertia, if it cannot."""
        failed = self._failure and f"MUMPS failed with INFOG(1) = {self._failure}"
        return self.no_inertia or failed or None

    def load(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        jacobian = self._whole.of(jacobian)
        self._blocks, transposed = (hessian, jacobian), jacobian.transpose(PETSc.Mat())
        blocks = [jacobian, transposed] + ([hessian] if hessian else [])
        key = [pattern_key(block) for block in blocks if block is not transposed]
        if key != self._key:
            self._key = key
            self._build(blocks)
        self._values = np.concatenate([stored_values(block) for block in blocks])
        transposed.destroy()

    def _build(self, blocks: list[PETSc.Mat]) -> None:
        """Each rank's variables come first, then its rows."""
        variables = np.array(self._nlp.variables.getOwnershipRanges(), dtype=np.int64)
        constraints = np.array(self._nlp.rows.getOwnershipRanges(), dtype=np.int64)
        rows, columns = [], []
        for number, block in enumerate(blocks):
            entries = Entries(block)
            local, reached = entries.rows, entries.names[entries.columns]
            rows.append(local + (self._n if number == 0 else 0))
            if number == 1:
                columns.append(reached + variables[np.searchsorted(constraints, reached, "right")])
            else:
                owners = np.searchsorted(variables, reached, "right") - 1
                columns.append(reached + constraints[owners])
        rows.append(np.arange(self._b.getLocalSize()))
        columns.append(np.arange(*self._b.getOwnershipRange()))
        self.release(self._solver)
        self.release(self._pattern)
        sizes = (self._b.getSizes(), self._b.getSizes())
        pattern = Pattern(self._run.comm, sizes, np.concatenate(rows), np.concatenate(columns))
        self._solver, self._pattern = None, self.keep(pattern)

    def factor(self, diagonals: Diagonals) -> Inertia:
        assert self._pattern is not None
        n, diagonal = self._n, np.empty(self._b.getLocalSize())
        diagonal[:n], diagonal[n:] = diagonals.shift, -diagonals.regularisation
        if not self._pivot_tolerance:
            diagonal += np.concatenate(perturbations(*self._blocks, diagonals.shift))
        self._matrix = self._pattern.fill(np.concatenate([self._values, diagonal]))
        if diagonals.masked:
            mask, parts = np.empty(len(diagonal)), (diagonals.free, diagonals.active)
            mask[:n], mask[n:] = (1.0 if part is None else part for part in parts)
            self._x.array[:] = mask
            self._matrix.diagonalScale(self._x, self._x)
            self._x.array[:] = np.concatenate([1 - mask[:n], mask[n:] - 1])
            self._matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._decompose()
        return self._inertia(diagonals.regularisation)

    def _decompose(self) -> None:
        if self._failure is not None:
            return
        if self._solver is None:
            settings = dict(factorisation(self._run, "cholesky"))
            if self._run.has("mumps"):
                settings |= {f"mat_mumps_icntl_{k}": v for k, v in _CONTROLS.items()}
                settings |= {"mat_mumps_cntl_1": self._pivot_tolerance, **self._ordering}
            self._solver = self.keep(Krylov(self._run, "kkt_", settings))
        with self._watching():
            self._solver.set_up(self._matrix)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Gives MUMPS up at its first failure, as a shift would not cure that."""
        try:
            yield
        except mumps.MumpsFailure as failure:
            self.release(self._solver)
            self._solver, self._failure = None, failure.code
            if self._essential:
                raise
            self._run.note(f"the KKT matrix is no longer factored: {failure}")

    def _inertia(self, regularisation: float) -> Inertia:
        solver, m = self._solver, self._nlp.m
        if solver is None:
            return Inertia.UNKNOWN
        if solver.mumps_info(mumps.STATUS) in mumps.SINGULAR:
            return Inertia.SINGULAR
        if self.no_inertia:  # but that of a quasi-definite matrix is known
            definite = self._definite or has_definite_block(self._matrix, self._n)
            doubtful = not definite or (m > 0 and regularisation <= 0)
            return Inertia.UNKNOWN if anywhere(self._run.comm, doubtful) else Inertia.RIGHT
        negative, zero = map(solver.mumps_info, (mumps.NEGATIVE_PIVOTS, mumps.NULL_PIVOTS))
        return Inertia.of(negative, zero, m)

    def solve(
        self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec, *, rough: bool = False
    ) -> bool:
        solved, n = False, self._n
        if self._solver is not None:
            self._b.array[:n], self._b.array[n:] = top.array_r, bottom.array_r
            with self._watching():
                solved = self._solver.solve(self._b, self._x, _SOLVE_ACCURACY)
            d.array[:], y.array[:] = self._x.array_r[:n], self._x.array_r[n:]
        return solved

    def tighten(self) -> bool:
        solver = self._solver
        if solver is None or not solver.by_mumps or self._pivot_tolerance >= _LAST_PIVOT_TOLERANCE:
            return False
        raised = _PIVOT_TOLERANCE_GROWTH * self._pivot_tolerance
        self._pivot_tolerance = min(raised or _FIRST_PIVOT_TOLERANCE, _LAST_PIVOT_TOLERANCE)
        solver.reconfigure({"mat_mumps_cntl_1": self._pivot_tolerance})
        return True

    def describe(self) -> str:
        return (
            "LDL'" if self._solver is None else self._solver.describe().replace("cholesky", "LDL'")
        )

    def solvers(self) -> list[PETSc.KSP]:
        return [] if self._solver is None else [self._solver.ksp]

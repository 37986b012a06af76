"""Back ends on the normal equations J J', the papers' A'A."""

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backend import Breakdown
from ptr.linalg.krylov import Krylov, Settings, factorisation, overridden
from ptr.linalg.projection import Projection
from ptr.linalg.substructure import Substructured, interface_rows
from ptr.model.nlp import Nlp
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import (
    block_pattern,
    is_assembled,
    local_entries,
    pattern_key,
    shell,
    stored,
)
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import anywhere, comm_of, sums

_LARGEST_REDUNDANT = 200_000


class _Normal(Projection):
    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self._rhs, self._solution = self.like(nlp.rows), self.like(nlp.rows)
        self._key: tuple[int, int] | None = None
        self._parts = self.keep(Owner())
        self._solver: Krylov

    def _assemble(self) -> bool:
        """Forms J J'. A new pattern discards all that was built on the old, and returns True."""
        key = pattern_key(self.jacobian)
        fresh, self._key = key != self._key, key
        with self.run.timing("factorisation"):
            if fresh:
                self._parts.destroy()
                self._transposed = self._parts.keep(self.jacobian.transpose(PETSc.Mat()))
                self._product = self._parts.keep(self.jacobian.matMult(self._transposed))
                self._product.setOption(PETSc.Mat.Option.SPD, True)
            else:
                self.jacobian.transpose(self._transposed)
                self.jacobian.matMult(self._transposed, self._product)
        return fresh

    def _solve(self, b: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        if not self._solver.solve(b, y, rtol):
            self.fail(f"the solve with J J' ended for reason {self._solver.ksp.reason}")

    def _shortest(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        self._solve(c, self._solution, rtol)
        self.jacobian.multTranspose(self._solution, step)

    def _fit(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        self.jacobian.mult(residual, self._rhs)
        self._solve(self._rhs, y, min(rtol, 1e-8))

    def solvers(self) -> list[PETSc.KSP]:
        return [self._solver.ksp]


class Cholesky(_Normal):
    """Substructured where J J' is banded and the ranks share few rows, else by MUMPS."""

    name = "cholesky"

    def _factor(self) -> None:
        if pattern_key(self.jacobian) != self._key and _has_empty_rows(self.jacobian):
            raise Breakdown("the Jacobian has an empty row")
        if self._assemble():
            self._choose()
        if self._substructured is not None:
            with self.run.timing("factorisation"):
                self._substructured.factor(self._product)
        self._solver.set_up(self._product)
        how = "substructured" if self._substructured else self._solver.describe()
        self.name = f"cholesky (J J', {how})"

    def _choose(self) -> None:
        run, keep = self.run, self._parts.keep
        self._substructured: Substructured | None = None
        interface = None if overridden(run, "normal_") else interface_rows(self._product, run)
        if interface is not None:
            self._substructured = keep(Substructured(run, interface, self.nlp.rows))
            settings, solve = {"ksp_type": "preonly"}, self._substructured.solve
            self._solver = keep(Krylov(run, "normal_", settings, preconditioner=solve))
            return
        if not run.has("mumps") and run.comm.size > 1 and self.nlp.m > _LARGEST_REDUNDANT:
            self.fail("this PETSc has no MUMPS")
        self._solver = keep(Krylov(run, "normal_", factorisation(run, "cholesky")))


class ConjugateGradients(_Normal):
    """Needs only products with J and J'.

    An assembled J J' is preconditioned by incomplete Cholesky on each rank, or by its diagonal
    where dense columns would fill it in. A shell is not preconditioned.
    """

    name = "cg"

    def _factor(self) -> None:
        settings = {"ksp_type": "cg", "ksp_max_it": min(10 * self.nlp.m + 100, 20_000)}
        jacobian, chosen = self.jacobian, overridden(self.run, "normal_")
        if chosen and not is_assembled(jacobian):
            raise InputError("a preconditioner for J J' needs an assembled Jacobian")
        sparse = is_assembled(jacobian) and (chosen or not has_dense_columns(jacobian))
        if sparse and not _has_empty_rows(jacobian):
            if self._assemble():
                blocks = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
                self._solver = self._parts.keep(Krylov(self.run, "normal_", settings | blocks))
        else:
            self._implicit(settings)
        self._solver.set_up(self._product)
        self.name = f"cg (J J', {self._solver.describe()})"

    def _implicit(self, settings: Settings) -> None:
        rows, keep = self.nlp.rows, self._parts.keep
        if self._key != (-1, -1):
            self._key = (-1, -1)
            self._parts.destroy()
            between = self._parts.like(self.nlp.variables)
            self._diagonal = self._parts.like(rows)

            def product(y: PETSc.Vec, out: PETSc.Vec) -> None:
                self.jacobian.multTranspose(y, between)
                self.jacobian.mult(between, out)

            def jacobi(b: PETSc.Vec, out: PETSc.Vec) -> None:
                out.pointwiseDivide(b, self._diagonal)

            self._product = keep(shell(rows, rows, product))
            self._solver = keep(Krylov(self.run, "normal_", settings, preconditioner=jacobi))
        self._diagonal.set(1.0)
        if is_assembled(self.jacobian):
            places, _, values = local_entries(self.jacobian)
            squares = np.bincount(places, values**2, rows.getLocalSize())
            self._diagonal.array[:] = np.where(squares > 0, squares, 1.0)


def _has_empty_rows(jacobian: PETSc.Mat) -> bool:
    """They leave J J' without a diagonal entry, which PETSc's factorisations take for an error."""
    first = jacobian.getOwnershipRange()[0]
    suspects = np.flatnonzero(np.diff(block_pattern(jacobian)[0]) == 0)
    empty = any(len(jacobian.getRow(first + row)[0]) == 0 for row in suspects)
    return anywhere(comm_of(jacobian), empty)


def has_dense_columns(jacobian: PETSc.Mat) -> bool:
    """Whether J J' would take far more work than J, judged from each rank's own rows."""
    columns = block_pattern(jacobian)[1]
    if stored(jacobian) > 1.01 * len(columns):
        columns = jacobian.getValuesCSR()[1]
    counts = np.bincount(columns - columns.min()) if len(columns) else np.zeros(1)
    work, entries = sums(comm_of(jacobian), [counts @ counts, len(columns)])
    return bool(work > 50 * entries)

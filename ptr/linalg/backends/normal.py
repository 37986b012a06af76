"""Back ends on the normal equations J J', the papers' A'A."""

from abc import abstractmethod

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.base import Breakdown
from ptr.linalg.backends.krylov import Krylov, Settings, factorisation, overridden
from ptr.linalg.backends.projection import Projection
from ptr.linalg.backends.substructure import Substructured
from ptr.model.nlp import Nlp
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import (
    Product,
    is_assembled,
    local_entries,
    pattern_key,
    shell,
)
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import column_lengths, row_lengths
from ptr.runtime.vectors import anywhere, comm_of, sums

_DENSE_WORK = 50  # products for each entry of J, above which the augmented system is cheaper
_FIT_ACCURACY = 1e-8  # J J' squares the condition number, so a loose solve is no projection
_CG_PER_ROW, _SPARE_CG, _MOST_CG = 10, 100, 20_000  # rounding delays CG far beyond m iterations


class _Normal(Projection):
    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self._rows = self.new_vector(nlp.rows)
        self._key: object = None
        self._parts = self.keep(Owner())
        self._solver: Krylov

    def _factor(self) -> None:
        key = is_assembled(self.jacobian) and pattern_key(self.jacobian)
        with self.run.timing("factorisation"):
            if key != self._key:
                self._parts.destroy()
                self._key, self._transposed = key, None
                self._analyse()
            elif self._transposed is not None:
                self.jacobian.transpose(self._transposed)
                self.jacobian.matMult(self._transposed, self._product)
            self._refresh()
        self._solver.set_up(self._product)

    @abstractmethod
    def _analyse(self) -> None:
        """For a new pattern: calls `_explicit` or `_implicit`."""

    @abstractmethod
    def _refresh(self) -> None:
        """For new values."""

    def _explicit(self, settings: Settings) -> None:
        keep = self._parts.keep
        self._transposed = keep(self.jacobian.transpose(PETSc.Mat()))
        self._product = keep(self.jacobian.matMult(self._transposed))
        self._product.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = keep(Krylov(self.run, "normal_", settings))

    def _implicit(self, settings: Settings, preconditioner: Product) -> None:
        keep, between = self._parts.keep, self._parts.new_vector(self.nlp.variables)

        def product(y: PETSc.Vec, out: PETSc.Vec) -> None:
            self.jacobian.multTranspose(y, between)
            self.jacobian.mult(between, out)

        self._product = keep(shell(self._rows, self._rows, product))
        self._solver = keep(Krylov(self.run, "normal_", settings, preconditioner=preconditioner))

    def _solve(self, b: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        if not self._solver.solve(b, y, rtol):
            self.fail(f"the solve with J J' ended for reason {self._solver.reason}")

    def _shortest(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        self._solve(c, self._rows, rtol)
        self.jacobian.multTranspose(self._rows, step)

    def _fit(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        self.jacobian.mult(residual, self._rows)
        self._solve(self._rows, y, min(rtol, _FIT_ACCURACY))

    def solvers(self) -> list[PETSc.KSP]:
        return [self._solver.ksp]


class Cholesky(_Normal):
    """Substructured where J J' is banded and the ranks share few rows, else by MUMPS."""

    _substructured: Substructured | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        if self._key is None:
            return "cholesky"
        how = "substructured" if self._substructured else self._solver.describe()
        return f"cholesky (J J', {how})"

    def _analyse(self) -> None:
        run = self.run
        self._substructured = self._parts.keep(Substructured(run))
        if not overridden(run, "normal_") and self._substructured.analyse(self.jacobian):
            self._implicit({"ksp_type": "preonly"}, self._substructured.solve)
            return
        self._parts.destroy()
        self._substructured = None
        if _has_empty_rows(self.jacobian):
            raise Breakdown("the Jacobian has an empty row")
        large = self.nlp.m > run.thresholds.redundant_factorisation
        if not run.has("mumps") and run.comm.size > 1 and large:
            self.fail("this PETSc has no MUMPS")
        self._explicit(factorisation(run, "cholesky"))

    def _refresh(self) -> None:
        if self._substructured is not None:
            self._substructured.factor()


class ConjugateGradients(_Normal):
    """Needs only products with J and J'.

    An assembled J J' is preconditioned by incomplete Cholesky on each rank, or by its diagonal
    where dense columns would fill it in. A shell is not preconditioned.
    """

    @property
    def name(self) -> str:  # type: ignore[override]
        if self._key is None:
            return "cg"
        implicit = "cg + jacobi" if self._key else "cg"
        return f"cg (J J', {self._solver.describe() if self._transposed else implicit})"

    def _analyse(self) -> None:
        limit = min(_CG_PER_ROW * self.nlp.m + _SPARE_CG, _MOST_CG)
        settings = {"ksp_type": "cg", "ksp_max_it": limit}
        jacobian, chosen = self.jacobian, overridden(self.run, "normal_")
        sparse = is_assembled(jacobian) and (chosen or not has_dense_columns(jacobian))
        if sparse and not _has_empty_rows(jacobian):
            self._explicit(settings | {"pc_type": "bjacobi", "sub_pc_type": "icc"})
        elif chosen:
            raise InputError("a preconditioner for J J' needs an assembled J without empty rows")
        else:
            self._diagonal = self._parts.new_vector(self._rows)
            self._diagonal.set(1.0)
            self._implicit(settings, lambda b, out: out.pointwiseDivide(b, self._diagonal))

    def _refresh(self) -> None:
        if self._transposed is None and is_assembled(self.jacobian):
            places, _, values = local_entries(self.jacobian)
            squares = np.bincount(places, values**2, self._rows.getLocalSize())
            self._diagonal.array[:] = np.where(squares > 0, squares, 1.0)


def _has_empty_rows(jacobian: PETSc.Mat) -> bool:
    """They leave J J' without a diagonal entry, which PETSc's factorisations take for an error."""
    return anywhere(comm_of(jacobian), row_lengths(jacobian) == 0)


def has_dense_columns(jacobian: PETSc.Mat) -> bool:
    """Whether J J' would take far more work than J. Collective."""
    lengths = column_lengths(jacobian)
    work, entries = sums(comm_of(jacobian), [lengths @ lengths, lengths.sum()])
    return bool(work > _DENSE_WORK * entries)

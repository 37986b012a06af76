"""Back ends on a basis B of J = [B N]: Lalee, Nocedal and Plantenga, section 4.3."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.base import Backend, Breakdown
from ptr.linalg.backends.block import Factored, Iterated
from ptr.linalg.backends.krylov import Krylov, overridden
from ptr.linalg.backends.metric import mass_solver
from ptr.linalg.backends.pivoting import choose_basis
from ptr.linalg.basis_change import BasisChange
from ptr.model.nlp import Nlp
from ptr.runtime.archive import Archive
from ptr.runtime.matrices import Product, is_assembled, pattern_key, shell
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import mark_private
from ptr.runtime.vectors import Array, anywhere, gather

_GRAM_ACCURACY = 1e-4  # Z'Z only preconditions, but CG needs much the same operator each time
_PRODUCT_ACCURACY = 1e-10  # of the solves inside a product with Z'Z, which CG takes for exact
_PRECONDITIONER_ACCURACY = 1e-8  # of a solve that CG takes for a fixed linear operator
_GRAM_ITERATIONS = 20  # the projection is an exact inverse, so more would only chase rounding
_SPARE_ITERATIONS = 10  # beyond 2 n, with the user's preconditioner: rounding delays CG's end


def is_square(nlp: Nlp) -> bool:
    """Whether every rank has as many variables as rows. Collective."""
    differs = nlp.variables.getSizes() != nlp.rows.getSizes()
    return nlp.n == nlp.m and not anywhere(nlp.run.comm, differs)


@dataclass
class _Memory:
    chosen: bool


@dataclass(frozen=True)
class _Orthogonal:
    """A basis's null space, preconditioned by Z'Z."""

    reduce: Callable[[PETSc.Vec, float], PETSc.Vec]
    expand: Callable[[PETSc.Vec, float], None]


class Basis(Backend):
    """The step is (-inv(B) c, 0), multipliers are one solve with B', and Z = [-inv(B) N; I].

    The basis is the problem's states, or all variables if n = m, or else chosen by pivoting.
    Vectors of the reduced space are kept at full length, with zeros in the basis.

    G is the diagonal that was offered, or else the controls' block of the metric.

    Attributes:
        change: The rule by which a chosen basis is replaced.
    """

    def __init__(self, nlp: Nlp, *, iterative: bool, projection: Backend | None = None) -> None:
        """`projection` is a back end that projects, which preconditions solves with Z'Z."""
        super().__init__(nlp)
        self._kind = "multigrid" if iterative else "lu"
        self._solver = self.keep(Iterated(nlp) if iterative else Factored(nlp, "nd"))
        self._b, self._y = self.new_vector(nlp.rows), self.new_vector(nlp.rows)
        self._parts = self.keep(Owner())
        self._whole = nlp.states is None and is_square(nlp) and (iterative or nlp.run.has("mumps"))
        self._chosen = not self._whole and nlp.states is None
        self._columns: PETSc.IS | None = None
        self.change = BasisChange(nlp.run.options.basis_change)
        self._diagonal: PETSc.Vec | None = None
        self._gram: Krylov | None = None
        self._controls: Krylov | None = None
        self._projection = projection
        if not self._whole:
            self._reduced, self._work = (
                self.new_vector(nlp.variables),
                self.new_vector(nlp.variables),
            )
        if nlp.states is not None:
            self._select(nlp.states + nlp.variables.getOwnershipRange()[0])

    @property
    def name(self) -> str:  # type: ignore[override]
        where = "J" if self._whole else "a chosen basis" if self._chosen else "the states"
        return f"{self._kind} ({', '.join([where, *self._solver.describe()])})"

    def _select(self, columns: Array) -> None:
        self._parts.destroy()
        keep, nlp = self._parts.keep, self.nlp
        self._columns = keep(PETSc.IS().createGeneral(columns.astype(PETSc.IntType), self.run.comm))
        self._pick = keep(PETSc.Scatter().create(nlp.variables, self._columns, self._y, None))
        self._rows = keep(PETSc.IS().createStride(*_extent(nlp.rows), 1, self.run.comm))
        self._nonbasic = self._parts.new_vector(nlp.variables)
        self._nonbasic.set(1.0)
        self._y.zeroEntries()
        self._place(self._y, self._nonbasic)
        self._block: PETSc.Mat | None = None
        self._key: tuple[int, int] | None = None
        self._controls = None
        self.change.reset()

    def prepare(self, jacobian: PETSc.Mat) -> None:
        self.jacobian = jacobian
        if self._chosen and (self._columns is None or self.change.due):
            self._choose()
        with self.run.timing("factorisation"):
            self._solver.prepare(jacobian if self._whole else self._extract())

    def distrust(self) -> None:
        """Has a chosen basis replaced at the next point, whatever the rule."""
        if self._chosen:
            self._columns = None

    def _choose(self) -> None:
        with self.run.timing("factorisation"):
            columns = choose_basis(self.jacobian)
        if columns is None:
            raise Breakdown("the Jacobian is rank deficient")
        self.run.count("bases")
        self._select(columns)

    def _extract(self) -> PETSc.Mat:
        if not is_assembled(self.jacobian):
            if self._block is None:
                self._block = self._parts.keep(shell(self._b, self._b, *self._shell_products()))
            return self._block
        key = pattern_key(self.jacobian)
        if key == self._key and not self._chosen:
            return self.jacobian.createSubMatrix(self._rows, self._columns, self._block)
        self._parts.release(self._block)
        self._key = key
        block = self.jacobian.createSubMatrix(self._rows, self._columns)
        self._block = self._parts.keep(mark_private(block))
        return self._block

    def _shell_products(self) -> tuple[Product, Product]:
        full = self._parts.new_vector(self.nlp.variables)

        def forward(v: PETSc.Vec, out: PETSc.Vec) -> None:
            full.zeroEntries()
            self._place(v, full)
            self.jacobian.mult(full, out)

        def backward(y: PETSc.Vec, out: PETSc.Vec) -> None:
            self.jacobian.multTranspose(y, full)
            self._pick.scatter(full, out)

        return forward, backward

    def _place(self, basic: PETSc.Vec, full: PETSc.Vec) -> None:
        self._pick.scatter(basic, full, mode=PETSc.ScatterMode.REVERSE)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool = False) -> None:
        """x = -inv(B) b."""
        solved = self._solver.solve(b, x, rtol, transposed=transposed)
        if self._chosen and not (solved and math.isfinite(x.norm())):
            raise Breakdown("the basis has become singular")
        if not solved:
            self.fail("the solve with the basis did not converge")
            if not math.isfinite(x.norm()):
                x.zeroEntries()
        x.scale(-1.0)
        if self._chosen and (length := x.norm()) > 0:
            self.change.record_solve(b.norm() / length)

    def newton(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        self._solve(c, step if self._whole else self._y, rtol)
        if not self._whole:
            step.zeroEntries()
            self._place(self._y, step)

    def multipliers(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        if self._whole:
            self._solve(residual, self._y, rtol, transposed=True)
        else:
            self._pick.scatter(residual, self._b)
            self._solve(self._b, self._y, rtol, transposed=True)
        self.jacobian.multTransposeAdd(self._y, residual, residual)
        y.axpy(1.0, self._y)

    def _transposed_basis(self, vector: PETSc.Vec, rtol: float) -> None:
        """Z' vector, in place."""
        self._pick.scatter(vector, self._b)
        self._solve(self._b, self._y, rtol, transposed=True)
        self.jacobian.multTranspose(self._y, self._work)
        vector.axpy(1.0, self._work)
        vector.pointwiseMult(vector, self._nonbasic)

    def orthogonal(self) -> _Orthogonal:
        """The null space with G = Z'Z, as in Algorithm 4.1."""

        def reduce(residual: PETSc.Vec, rtol: float) -> PETSc.Vec:
            self._transposed_basis(residual, rtol)
            self._gram = self._gram or self._make_gram()
            self._gram.solve(residual, self._reduced, min(rtol, _GRAM_ACCURACY))
            return self._reduced

        return _Orthogonal(self.reduce if self._whole else reduce, self.expand)

    def reduce(self, residual: PETSc.Vec, rtol: float, y: PETSc.Vec | None = None) -> PETSc.Vec:
        if self._whole:
            if y is not None:
                self.multipliers(residual, y, rtol)
            residual.zeroEntries()
            return residual
        self._transposed_basis(residual, rtol)
        if y is not None:
            y.axpy(1.0, self._y)
        if self._diagonal is not None:
            self._reduced.pointwiseDivide(residual, self._diagonal)
        elif self.nlp.metric is not None:
            self._controls = self._controls or self._make_control_metric(self.nlp.metric)
            self._controls.solve(residual, self._reduced, _PRECONDITIONER_ACCURACY)
        else:
            residual.copy(self._reduced)
        return self._reduced

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        if not self._whole:
            self.jacobian.mult(reduced, self._b)
            self._solve(self._b, self._y, rtol)
            self._place(self._y, reduced)

    def precondition(self, diagonal: PETSc.Vec | None) -> None:
        self._diagonal = diagonal

    def _make_gram(self) -> Krylov:
        """Z'Z is only ever multiplied by, so CG solves with it."""

        def product(u: PETSc.Vec, out: PETSc.Vec) -> None:
            u.copy(out)
            self.expand(out, _PRODUCT_ACCURACY)
            self._transposed_basis(out, _PRODUCT_ACCURACY)

        def inverse(r: PETSc.Vec, out: PETSc.Vec) -> None:
            """Z inv(Z'Z) Z' is the orthogonal projection (section 6), so that gives inv(Z'Z)."""
            assert self._projection is not None
            r.copy(out)
            out.pointwiseMult(
                self._projection.reduce(out, _PRECONDITIONER_ACCURACY), self._nonbasic
            )

        chosen = overridden(self.run, "basis_")
        limit = 2 * self.nlp.n + _SPARE_ITERATIONS if chosen else _GRAM_ITERATIONS
        settings = {"ksp_type": "cg", "ksp_max_it": limit}
        solver = self.keep(Krylov(self.run, "basis_", settings, preconditioner=inverse))
        solver.set_up(self.keep(shell(self._work, self._work, product)))
        return solver

    def _make_control_metric(self, metric: PETSc.Mat) -> Krylov:
        """The metric without the states' rows and columns."""
        keep = self._parts.keep
        if is_assembled(metric):
            block = keep(metric.duplicate(copy=True))
            block.diagonalScale(self._nonbasic, self._nonbasic)
            self._work.array[:] = np.logical_not(self._nonbasic.array_r)
            block.setDiagonal(self._work, PETSc.InsertMode.ADD_VALUES)
        else:

            def product(u: PETSc.Vec, out: PETSc.Vec) -> None:
                metric.mult(u, out)
                out.pointwiseMult(out, self._nonbasic)

            block = keep(shell(self._work, self._work, product))
        return keep(mass_solver(self.nlp, block))

    def persist(self, archive: Archive) -> None:
        """A chosen basis is stored as each basic variable's row number, counted from one."""
        if not self._chosen:
            return
        memory = _Memory(self._columns is not None)
        archive.fields("basis", memory)
        if memory.chosen:
            self._work.zeroEntries()
            if not archive.loading:
                self._y.array[:] = 1 + np.arange(*self._y.getOwnershipRange())
                self._place(self._y, self._work)
            archive.variables("basis.rows", self._work.array)
            if archive.loading:
                columns = np.argsort(gather(self._work))[-self.nlp.m :]
                self._select(columns[slice(*self._y.getOwnershipRange())])
        self.change.persist(archive)

    def solvers(self) -> list[PETSc.KSP]:
        return [solver.ksp for solver in self._solver.solvers()]


def _extent(vector: PETSc.Vec) -> tuple[int, int]:
    return vector.getLocalSize(), vector.getOwnershipRange()[0]

"""A twin must solve with the transpose, about as quickly as its original does with the matrix."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ptr.linalg.backends.adjoint import SchurPre, Twin
from ptr.linalg.backends.block import Factored, Iterated
from ptr.runtime.library import INTEGER, call
from ptr.runtime.matrices import shell
from ptr.runtime.resources import Owner
from support.petsc_objects import database, gather, put
from support.whole_problems import bench, make_matrix, nearest

pytestmark = pytest.mark.mpi

SIZE = 126
SECOND = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (SIZE, SIZE))
CONVECTION = (SECOND + sparse.diags([-1.0, 1], [-1, 0], (SIZE, SIZE))).tocsr()
# Each point has two velocities and then a pressure, whose diagonal is not stored.
_MOMENTUM = np.array([[1.0, 0.3, 0], [0, 1, 0], [0, 0, 0]])
_COUPLING = np.array([[0, 0, 1.0], [0, 0, 0.5], [2, -0.3, 0]])
SADDLE = sparse.csr_matrix(
    sparse.kron(CONVECTION[:42, :42] + sparse.eye(42), _MOMENTUM).toarray()
    + np.kron(np.eye(42), _COUPLING)
)
RIGHT = np.cos(np.arange(SIZE))


def needs(package):
    return pytest.mark.skipif(not PETSc.Sys.hasExternalPackage(package), reason=f"no {package}")


class Solver(Owner):
    """Configured by calls alone."""

    def __init__(self, entries, *, as_shell=False):
        self.entries, self.b = entries, self.keep(PETSc.Vec().createMPI(SIZE, bsize=3))
        self.x, self.ksp = self.new_vector(self.b), self.keep(PETSc.KSP().create())
        self.matrix = matrix = self.keep(make_matrix(entries, self.b, self.b))
        if as_shell:
            matrix = self.keep(shell(self.b, self.b, matrix.mult, matrix.multTranspose))
        self.ksp.setOperators(matrix, self.matrix)
        self.ksp.setType("fgmres")
        self.ksp.setTolerances(rtol=1e-11)
        self.ksp.setGMRESRestart(SIZE)
        self.pc = self.keep(self.ksp.getPC())
        put(RIGHT, self.b)

    def split(self, kind, *groups):
        self.pc.setType("fieldsplit")
        self.pc.setFieldSplitType(getattr(PETSc.PC.CompositeType, kind))
        own = np.arange(*self.b.getOwnershipRange(), dtype=PETSc.IntType)
        for number, group in enumerate(groups):
            rows = self.keep(PETSc.IS().createGeneral(own[np.isin(own % 3, group)]))
            self.pc.setFieldSplitIS((f"part{number}", rows))

    def inner(self):
        self.ksp.setUp()
        solvers = list(map(self.keep, self.pc.getFieldSplitSubKSP()))
        return solvers, [self.keep(solver.getPC()) for solver in solvers]

    def assert_twin_serves(self, untransposed=()):
        self.ksp.solve(self.b, self.x)
        assert gather(self.x) == pytest.approx(spsolve(self.entries, RIGHT), abs=1e-6)
        twin = self.keep(Twin(self.ksp))
        twin.ksp.solve(self.b, self.x)
        assert gather(self.x) == pytest.approx(spsolve(self.entries.T, RIGHT), abs=1e-6)
        assert twin.untransposed == list(untransposed)
        if not untransposed:
            assert twin.ksp.getIterationNumber() <= 1.3 * self.ksp.getIterationNumber() + 1


@pytest.mark.parametrize("as_shell", [False, True])
@pytest.mark.parametrize(
    "kind", ["bjacobi", "asm", "sor", "redundant", pytest.param("hypre", marks=needs("hypre"))]
)
def test_a_preconditioner_of_the_second_matrix(kind, as_shell):
    with Solver(CONVECTION, as_shell=as_shell) as solver:
        solver.pc.setType(kind)
        if kind == "asm":
            solver.pc.setASMOverlap(SIZE)
        solver.assert_twin_serves()


@needs("mumps")
def test_exact_factors():
    with Solver(CONVECTION) as solver:
        solver.ksp.setType("preonly")
        solver.pc.setType("lu")
        solver.pc.setFactorSolverType("mumps")
        solver.assert_twin_serves()


@pytest.mark.parametrize("choice", ["SELFP", "FULL", "USER", "SELF"])
def test_a_saddle_point_with_each_preconditioner_of_the_schur_complement(choice):
    with Solver(SADDLE) as solver:
        solver.split("SCHUR", (0, 1), (2,))
        mass = solver.keep(
            PETSc.Mat().createAIJ(((solver.b.getLocalSize() // 3, None),) * 2, nnz=1)
        )
        mass.assemble()
        mass.shift(-1.0)
        solver.pc.setFieldSplitSchurPreType(
            getattr(SchurPre, choice), mass if choice == "USER" else None
        )
        (_, pressure), (first, second) = solver.inner()
        first.setType("redundant")
        second.setType("none" if choice == "SELF" else "jacobi")
        pressure.setTolerances(rtol=1e-12)
        solver.assert_twin_serves()


def test_a_sweep_over_the_fields_runs_backwards():
    lower = sparse.csr_matrix(np.kron(CONVECTION[:42, :42].toarray(), np.tril(np.ones((3, 3)))))
    with Solver(lower) as solver:
        solver.split("MULTIPLICATIVE", (0,), (1,), (2,))
        for pc in solver.inner()[1]:
            pc.setType("redundant")
        solver.assert_twin_serves()
        assert solver.ksp.getIterationNumber() == 1


def test_the_solvers_of_blocks_and_of_members():
    grid = sparse.kronsum(CONVECTION[:9, :9], CONVECTION[:14, :14]).tocsr()
    with Solver(grid) as solver:
        solver.pc.setType("composite")
        solver.pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        for kind in (b"jacobi", b"asm"):
            call("PCCompositeAddPCType", solver.pc, kind)
        member = solver.keep(solver.pc.getCompositePC(1))
        member.setASMOverlap(SIZE)
        member.setOperators(solver.matrix, solver.matrix)
        member.setUp()
        for block in map(solver.keep, member.getASMSubKSP()):
            call("PCFactorSetLevels", solver.keep(block.getPC()), INTEGER(20))
        solver.assert_twin_serves()
        assert solver.ksp.getIterationNumber() == 1


class OneSided:
    def apply(self, _, b, x):
        put(spsolve(CONVECTION, gather(b)), x)


class TwoSided(OneSided):
    def applyTranspose(self, _, b, x):
        put(spsolve(CONVECTION.T, gather(b)), x)


@pytest.mark.parametrize("context", [OneSided, TwoSided])
def test_a_preconditioner_in_python_inside_another(context):
    with Solver(CONVECTION) as solver:
        solver.pc.setType("ksp")
        inner = solver.keep(solver.pc.getKSP())
        inner.setType("preonly")
        pc = solver.keep(inner.getPC())
        pc.setType("python")
        pc.setPythonContext(context())
        solver.assert_twin_serves(["python"] * (context is OneSided))


def assert_solves_transposed(made, solver):
    solver.prepare(made.matrix(CONVECTION))
    b, x = put(RIGHT, made.y()), made.x()
    assert solver.solve(b, x, 1e-10, transposed=True)
    assert gather(x) == pytest.approx(spsolve(CONVECTION.T, RIGHT), abs=1e-6)


@needs("hypre")
def test_a_one_sided_solver_that_options_choose_for_the_basis():
    with (
        bench(nearest(np.zeros(SIZE), CONVECTION)) as made,
        database(ptr_state_pc_type="hypre", ptr_state_ksp_type="fgmres"),
    ):
        assert_solves_transposed(made, made.keep(Factored(made.nlp, "nd")))


@needs("hypre")
@pytest.mark.parametrize("part", ["ksp", "pc"])
def test_a_given_boomeramg_costs_the_adjoint_few_iterations(part):
    with bench(nearest(np.zeros(SIZE), CONVECTION)) as made, Owner() as owner:
        matrix, ksp = made.matrix(CONVECTION), owner.keep(PETSc.KSP().create())
        products = owner.keep(shell(made.y(), made.y(), matrix.mult, matrix.multTranspose))
        ksp.setOperators(products, matrix)
        (pc := owner.keep(ksp.getPC())).setType("hypre")
        made.nlp.preconditioner = ksp if part == "ksp" else pc
        assert_solves_transposed(made, owner.keep(Iterated(made.nlp)))
        assert made.nlp.run.counts["linear"] < 25
